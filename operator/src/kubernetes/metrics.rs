//! The operator's metrics: how safe each cache is. Only the leader has any but `larder_operator_leader`.

use std::sync::Arc;

use axum::{Router, extract::State, http::header::CONTENT_TYPE, response::IntoResponse, routing::get};
use larder_coordinator::Health;
use larder_placement::{Cache, ClusterMap, MemberState};
use prometheus_client::{
    metrics::{family::Family, gauge::Gauge},
    registry::Registry,
};
use tokio::net::TcpListener;

use super::clusters::Clusters;
use crate::cluster::Summary;

type ClusterFigure = fn(&Summary) -> u32;

const CLUSTER_FIGURES: [(&str, &str, ClusterFigure); 4] = [
    ("storage_members", "Members that hold data and are not leaving, without the automatic ones", |summary| {
        let staying = summary.map.members.iter().filter(|member| member.stores() && member.state == MemberState::Up);
        let (dedicated, others): (Vec<_>, Vec<_>) = staying.partition(|member| member.dedicated);
        others.len() as u32 + (dedicated.len() as u32).saturating_sub(summary.map.reserve.automatic)
    }),
    ("automatic_members", "Dedicated members that the operator has asked for by itself", |summary| {
        summary.map.reserve.automatic
    }),
    ("members_needed", "Members that the data needs for all its copies", |summary| summary.capacity.members_needed),
    ("fewest_members", "Members that the data needs for one copy", |summary| summary.capacity.fewest_members),
];

type Figure = fn(&ClusterMap, &Cache, &Health) -> usize;

const FIGURES: [(&str, &str, Figure); 7] = [
    ("copies_wanted", "Copies that there should be", |_, _, health| health.wanted),
    ("copies_in_sync", "Copies that are in sync", |_, _, health| health.copies),
    ("partitions_moving", "Partitions that are not yet where they are planned to be", |_, _, health| health.moving),
    ("partitions_unavailable", "Partitions with no live copy", |_, _, health| health.unavailable),
    ("exceptions", "Copies that none of their probes finds", |_, _, health| health.exceptions),
    ("members", "Live members of the cache's cluster", |map, _, _| {
        map.members.iter().filter(|it| it.is_live()).count()
    }),
    (
        "zone_loss_unsurvived",
        "1 if the cache has several copies, and losing one zone could lose data",
        |map, cache, health| {
            let is_lost = |zone: usize| health.survives.is_none_or(|widest| widest > zone);
            (health.wanted > cache.partitions.len() && map.topology.level("zone").is_some_and(is_lost)).into()
        },
    ),
];

pub async fn serve(listener: TcpListener, clusters: Arc<Clusters>) -> anyhow::Result<()> {
    Ok(axum::serve(listener, Router::new().route("/metrics", get(render)).with_state(clusters)).await?)
}

async fn render(State(clusters): State<Arc<Clusters>>) -> impl IntoResponse {
    let (mut registry, summaries, leads) =
        (Registry::with_prefix("larder"), clusters.summaries(), Gauge::<i64>::default());
    leads.set(clusters.lease.is_held().into());
    registry.register("operator_leader", "1 in the replica that leads", leads);
    for (name, help, figure) in FIGURES {
        let family = Family::<Vec<(&str, String)>, Gauge>::default();
        for ((namespace, _), summary) in &summaries {
            for (cache, health) in
                summary.map.caches.iter().filter_map(|cache| Some((cache, summary.health.get(&cache.id)?)))
            {
                // Prometheus gives `namespace` to the operator's own.
                let labels = vec![("cache_namespace", namespace.clone()), ("cache", cache.name.clone())];
                family.get_or_create(&labels).set(figure(&summary.map, cache, health) as i64);
            }
        }
        registry.register(format!("cache_{name}"), help, family);
    }
    for (name, help, figure) in CLUSTER_FIGURES {
        let family = Family::<Vec<(&str, String)>, Gauge>::default();
        for ((namespace, cluster), summary) in &summaries {
            let labels = vec![("cache_namespace", namespace.clone()), ("cache_cluster", cluster.clone())];
            family.get_or_create(&labels).set(figure(summary).into());
        }
        registry.register(format!("cluster_{name}"), help, family);
    }
    let mut text = String::new();
    _ = prometheus_client::encoding::text::encode(&mut text, &registry);
    ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], text)
}
