//! Keeps the certificate authority in a Secret, and has the API server trust it for the webhook.

use std::{collections::BTreeMap, time::Duration};

use anyhow::Context;
use k8s_openapi::{
    ByteString,
    api::{admissionregistration::v1::MutatingWebhookConfiguration, core::v1::Secret},
};
use kube::{
    Api, Client,
    api::{ObjectMeta, PostParams},
};

use super::Options;
use crate::authority::Authority;

const CHECK: Duration = Duration::from_secs(10);

pub async fn authority(client: &Client, options: &Options) -> anyhow::Result<Authority> {
    let (secrets, name) =
        (Api::<Secret>::namespaced(client.clone(), &options.namespace), format!("{}-authority", options.name));
    if secrets.get_opt(&name).await.with_context(|| format!("cannot read the Secret {name}"))?.is_none() {
        let (certificate, key) = Authority::generate()?;
        let secret = Secret {
            metadata: ObjectMeta { name: Some(name.clone()), ..ObjectMeta::default() },
            type_: Some("kubernetes.io/tls".into()),
            string_data: Some(BTreeMap::from([("tls.crt".into(), certificate), ("tls.key".into(), key)])),
            ..Secret::default()
        };
        match secrets.create(&PostParams::default(), &secret).await {
            // Another replica was first.
            Err(kube::Error::Api(status)) if status.code == 409 => {}
            created => _ = created.with_context(|| format!("cannot create the Secret {name}"))?,
        }
    }
    let data = secrets.get(&name).await?.data.unwrap_or_default();
    let pem = |key: &str| str::from_utf8(&data.get(key)?.0).ok();
    let (certificate, key) =
        pem("tls.crt").zip(pem("tls.key")).with_context(|| format!("the Secret {name} lacks tls.crt or tls.key"))?;
    Ok(Authority::load(certificate, key)?)
}

pub async fn trust(client: &Client, options: &Options, authority: &Authority) -> anyhow::Result<()> {
    let configurations = Api::<MutatingWebhookConfiguration>::all(client.clone());
    let bundle = Some(ByteString(authority.certificate_pem.clone().into_bytes()));
    loop {
        // Helm makes the configuration after the Deployment.
        if let Some(mut configuration) =
            configurations.get_opt(&options.name).await.context("cannot read the webhook's configuration")?
        {
            let webhooks = configuration.webhooks.get_or_insert_default();
            if webhooks.iter().all(|webhook| webhook.client_config.ca_bundle == bundle) {
                return Ok(());
            }
            webhooks.iter_mut().for_each(|webhook| webhook.client_config.ca_bundle.clone_from(&bundle));
            match configurations.replace(&options.name, &PostParams::default(), &configuration).await {
                Err(kube::Error::Api(status)) if status.code == 409 => {}
                replaced => return replaced.map(drop).context("cannot update the webhook's configuration"),
            }
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

/// Applying the chart again may clear the bundle.
pub async fn keep_trusted(client: &Client, options: &Options, authority: &Authority) {
    loop {
        tokio::time::sleep(CHECK).await;
        if let Err(error) = trust(client, options, authority).await {
            tracing::warn!("{error:#}");
        }
    }
}
