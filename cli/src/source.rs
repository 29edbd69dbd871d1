//! Where a running cluster's map and figures come from.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, bail};
use futures::{StreamExt, stream};
use k8s_openapi::api::core::v1::{ConfigMap, Pod};
use kube::{
    Api, Client, Config, ResourceExt,
    api::ListParams,
    config::{KubeConfigOptions, Kubeconfig},
};
use larder_crds::{CLUSTER_LABEL, CacheCluster, NamedCache, TierPolicy};
use larder_operator::{
    kubernetes::{MAP_KEY, admin_port, map_name},
    status,
};
use larder_placement::{ClusterMap, stored};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use crate::{
    figures::{AllFigures, AllRemarks, Figures, Needs, Remarks},
    folder::Folder,
};

/// How long the members have to give their figures, and how many are asked at once.
const PATIENCE: Duration = Duration::from_secs(3);
const AT_ONCE: usize = 16;

#[derive(Clone, Default, clap::Args)]
pub struct Source {
    /// Ask the `larder dev` that runs in this folder, not Kubernetes
    #[arg(long, conflicts_with_all = ["cluster", "namespace", "context", "kubeconfig", "user", "server", "impersonate"])]
    pub state_dir: Option<PathBuf>,
    /// Which Larder cluster, if the namespace has several
    #[arg(long)]
    cluster: Option<String>,
    /// The namespace
    #[arg(short, long)]
    namespace: Option<String>,
    /// The kubeconfig context
    #[arg(long)]
    context: Option<String>,
    /// The kubeconfig file
    #[arg(long)]
    kubeconfig: Option<PathBuf>,
    /// The kubeconfig user
    #[arg(long)]
    user: Option<String>,
    /// The address of the API server
    #[arg(short, long)]
    server: Option<String>,
    /// The user to impersonate
    #[arg(long = "as", value_name = "USER")]
    impersonate: Option<String>,
}

/// The whole answer of a sidecar's admin port, with its headers.
pub async fn ask_admin(address: String, path: &str) -> anyhow::Result<String> {
    let (mut stream, mut text) = (TcpStream::connect(address).await?, String::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await?;
    stream.take(4 << 20).read_to_string(&mut text).await?;
    Ok(text)
}

async fn gather(asked: Vec<(String, impl Future<Output = anyhow::Result<String>>)>) -> AllFigures {
    let mut answers = Vec::new();
    for (name, text) in asked {
        answers.push(async move { Some((name, Figures::parse(&text.await.ok()?))) });
    }
    let (mut answers, mut all) = (stream::iter(answers).buffer_unordered(AT_ONCE), AllFigures::new());
    _ = timeout(PATIENCE, async {
        while let Some(answer) = answers.next().await {
            all.extend(answer);
        }
    })
    .await;
    all
}

impl Source {
    pub fn of_folder(folder: &Folder) -> Self {
        Self { state_dir: Some(folder.0.clone()), ..Self::default() }
    }

    pub async fn map(&self) -> anyhow::Result<ClusterMap> {
        let bytes = match &self.state_dir {
            Some(path) => Folder::running(path)?.read_map()?,
            None => self.read_config_map().await?,
        };
        Ok(stored::decode(&bytes)?)
    }

    /// On Kubernetes this takes the right to list pods and to get pods/proxy. Without it there are none.
    pub async fn figures(&self, map: &ClusterMap) -> AllFigures {
        let Some(path) = &self.state_dir else { return self.proxy_figures(map).await.unwrap_or_default() };
        gather(
            Folder(path.clone())
                .read_members()
                .into_iter()
                .map(|member| (member.name, ask_admin(member.admin, "/metrics")))
                .collect(),
        )
        .await
    }

    /// On Kubernetes this takes the right to list NamedCaches, TierPolicies and CacheClusters. Without it there are none.
    pub async fn remarks(&self) -> AllRemarks {
        match &self.state_dir {
            Some(path) => Folder(path.clone()).read_remarks(),
            None => timeout(PATIENCE, self.read_policies()).await.ok().and_then(Result::ok).unwrap_or_default(),
        }
    }

    async fn read_policies(&self) -> anyhow::Result<AllRemarks> {
        let (client, all) = (self.client().await?, ListParams::default());
        let policies = Api::<TierPolicy>::default_namespaced(client.clone()).list(&all).await?.items;
        let clusters = Api::<CacheCluster>::default_namespaced(client.clone()).list(&all).await;
        let clusters = clusters.map(|list| list.items).unwrap_or_default();
        let needs = |name: &str| {
            let status = clusters.iter().find(|cluster| cluster.name_any() == name)?.status.as_ref()?;
            Some(Needs { members_needed: status.members_needed?, fewest_members: status.fewest_members? })
        };
        let of = |cache: NamedCache| {
            let policy = policies.iter().find(|policy| Some(policy.name_any()) == cache.spec.tier_policy);
            let troubles = policy.and_then(|policy| policy.status.as_ref()).map(status::troubles).unwrap_or_default();
            let needs = needs(&cache.spec.cluster);
            let (name, status) = (cache.name_any(), cache.status.unwrap_or_default());
            let (spanning, busiest) = (status.spanning.unwrap_or_default(), status.busiest.unwrap_or_default());
            (name, Remarks { troubles, spanning, busiest, needs })
        };
        Ok(Api::<NamedCache>::default_namespaced(client).list(&all).await?.into_iter().map(of).collect())
    }

    async fn client(&self) -> anyhow::Result<Client> {
        let options = KubeConfigOptions { context: self.context.clone(), user: self.user.clone(), cluster: None };
        let file = self.kubeconfig.as_ref().map_or_else(Kubeconfig::read, Kubeconfig::read_from);
        let mut config = Config::from_custom_kubeconfig(
            file.context("for `larder dev` give --state-dir; for Kubernetes")?,
            &options,
        )
        .await?;
        config.default_namespace = self.namespace.clone().unwrap_or(config.default_namespace);
        config.cluster_url =
            self.server.as_ref().map_or(Ok(config.cluster_url), |url| url.parse()).context("--server")?;
        config.auth_info.impersonate = self.impersonate.clone().or(config.auth_info.impersonate);
        Ok(Client::try_from(config)?)
    }

    async fn proxy_figures(&self, map: &ClusterMap) -> anyhow::Result<AllFigures> {
        let (client, mut asked) = (self.client().await?, Vec::new());
        for pod in
            Api::<Pod>::default_namespaced(client.clone()).list(&ListParams::default().labels(CLUSTER_LABEL)).await?
        {
            let is_member =
                map.members.iter().any(|member| member.is_live() && Some(&member.uid) == pod.metadata.uid.as_ref());
            let Some(port) = admin_port(&pod).filter(|_| is_member) else { continue };
            let path = format!(
                "/api/v1/namespaces/{}/pods/{}:{port}/proxy/metrics",
                client.default_namespace(),
                pod.name_any()
            );
            let (client, request) = (client.clone(), axum::http::Request::get(path).body(Vec::new())?);
            asked.push((pod.name_any(), async move { Ok(client.request_text(request).await?) }));
        }
        Ok(gather(asked).await)
    }

    async fn read_config_map(&self) -> anyhow::Result<Vec<u8>> {
        let client = self.client().await?;
        let (namespace, api) = (client.default_namespace().to_owned(), Api::<ConfigMap>::default_namespaced(client));
        let mut maps =
            api.list(&ListParams::default().labels("app.kubernetes.io/managed-by=larder-operator")).await?.items;
        maps.retain(|map| self.cluster.as_ref().is_none_or(|cluster| map.name_any() == map_name(cluster)));
        let names: Vec<String> = maps.iter().map(|map| map.name_any().replacen(&map_name(""), "", 1)).collect();
        match (maps.pop(), maps.is_empty()) {
            (Some(map), true) => {
                Ok(map.binary_data.and_then(|mut data| data.remove(MAP_KEY)).context("the ConfigMap holds no map")?.0)
            }
            (Some(_), false) => {
                bail!("the namespace {namespace} has the clusters {}; choose one with --cluster", names.join(", "))
            }
            (None, _) => {
                bail!("the namespace {namespace} has no Larder cluster {}", self.cluster.as_deref().unwrap_or("at all"))
            }
        }
    }
}
