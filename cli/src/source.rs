//! Where a running cluster's map comes from.

use std::path::PathBuf;

use anyhow::{Context, bail};
use k8s_openapi::api::core::v1::ConfigMap;
use kube::{
    Api, Client, Config, ResourceExt,
    api::ListParams,
    config::{KubeConfigOptions, Kubeconfig},
};
use larder_operator::kubernetes::{MAP_KEY, map_name};
use larder_placement::{ClusterMap, stored};

use crate::dev::Folder;

#[derive(clap::Args)]
pub struct Source {
    /// Ask the `larder dev` that runs in this folder, not Kubernetes
    #[arg(long, conflicts_with_all = ["cluster", "namespace", "context", "kubeconfig"])]
    state_dir: Option<PathBuf>,
    /// Which Larder cluster, if the namespace has several
    #[arg(long)]
    cluster: Option<String>,
    #[arg(short, long)]
    namespace: Option<String>,
    /// The kubeconfig context
    #[arg(long)]
    context: Option<String>,
    #[arg(long)]
    kubeconfig: Option<PathBuf>,
}

impl Source {
    pub async fn map(&self) -> anyhow::Result<ClusterMap> {
        let bytes = match &self.state_dir {
            Some(path) => Folder::running(path)?.read_map()?,
            None => self.read_config_map().await?,
        };
        Ok(stored::decode(&bytes)?)
    }

    async fn read_config_map(&self) -> anyhow::Result<Vec<u8>> {
        let options = KubeConfigOptions { context: self.context.clone(), ..KubeConfigOptions::default() };
        let file = self.kubeconfig.as_ref().map_or_else(Kubeconfig::read, Kubeconfig::read_from);
        let config = Config::from_custom_kubeconfig(
            file.context("for `larder dev` give --state-dir; for Kubernetes")?,
            &options,
        )
        .await?;
        let namespace = self.namespace.clone().unwrap_or_else(|| config.default_namespace.clone());
        let api = Api::<ConfigMap>::namespaced(Client::try_from(config)?, &namespace);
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
