//! Keeps the certificate authority in a Secret, renews its certificate, and has the API server trust it.
//!
//! A renewal keeps the key. Members trust that, whatever the dates of the certificate that they were started with.

use std::{collections::BTreeMap, time::Duration};

use anyhow::Context;
use k8s_openapi::{
    ByteString,
    api::{admissionregistration::v1::MutatingWebhookConfiguration, core::v1::Secret},
    jiff::Timestamp,
};
use kube::{
    Api, Client, ResourceExt,
    api::{ObjectMeta, PostParams},
};

use super::{Options, api::in_time};
use crate::authority::Authority;

const CHECK: Duration = Duration::from_secs(10);
/// On the Secret: when the certificate is to be renewed, in Unix seconds. It may have been made with another lifetime.
const RENEW_AT: &str = "larder.dev/renew-at";

fn pem<'a>(secret: &'a Secret, key: &str) -> anyhow::Result<&'a str> {
    let found = secret.data.as_ref().and_then(|data| str::from_utf8(&data.get(key)?.0).ok());
    found.with_context(|| format!("the Secret {} lacks {key}", secret.name_any()))
}

/// The authority as the Secret has it, after making or renewing it if that is due.
pub async fn authority(client: &Client, options: &Options) -> anyhow::Result<Authority> {
    let (secrets, name) =
        (Api::<Secret>::namespaced(client.clone(), &options.namespace), format!("{}-authority", options.name));
    loop {
        let (found, now) = (
            in_time(secrets.get_opt(&name)).await.with_context(|| format!("cannot read the Secret {name}"))?,
            Timestamp::now().as_second(),
        );
        let next = now + options.authority_lifetime.as_secs() as i64 / 3 + 1;
        let due = |secret: &Secret| secret.annotations().get(RENEW_AT)?.parse::<i64>().ok();
        if let Some(secret) = found.as_ref().filter(|it| due(it).is_some_and(|due| now < due && due <= next)) {
            return Ok(Authority::load(
                pem(secret, "tls.crt")?,
                pem(secret, "tls.key")?,
                options.certificate_lifetime,
            )?);
        }
        let (certificate, key) =
            Authority::issue(found.as_ref().map(|it| pem(it, "tls.key")).transpose()?, options.authority_lifetime)?;
        let mut secret = Secret {
            metadata: found
                .as_ref()
                .map_or(ObjectMeta { name: Some(name.clone()), ..ObjectMeta::default() }, |it| it.metadata.clone()),
            type_: Some("kubernetes.io/tls".into()),
            string_data: Some(BTreeMap::from([("tls.crt".into(), certificate), ("tls.key".into(), key)])),
            ..Secret::default()
        };
        secret.annotations_mut().insert(RENEW_AT.into(), next.to_string());
        let post = PostParams::default();
        match if found.is_some() {
            in_time(secrets.replace(&name, &post, &secret)).await
        } else {
            in_time(secrets.create(&post, &secret)).await
        } {
            // Another replica was first.
            Err(kube::Error::Api(status)) if status.code == 409 => {}
            written => _ = written.with_context(|| format!("cannot write the Secret {name}"))?,
        }
    }
}

pub async fn trust(client: &Client, options: &Options, authority: &Authority) -> anyhow::Result<()> {
    let configurations = Api::<MutatingWebhookConfiguration>::all(client.clone());
    let bundle = Some(ByteString(authority.certificate_pem.clone().into_bytes()));
    loop {
        // Helm makes the configuration after the Deployment.
        if let Some(mut configuration) =
            in_time(configurations.get_opt(&options.name)).await.context("cannot read the webhook's configuration")?
        {
            let webhooks = configuration.webhooks.get_or_insert_default();
            if webhooks.iter().all(|webhook| webhook.client_config.ca_bundle == bundle) {
                return Ok(());
            }
            webhooks.iter_mut().for_each(|webhook| webhook.client_config.ca_bundle.clone_from(&bundle));
            match in_time(configurations.replace(&options.name, &PostParams::default(), &configuration)).await {
                Err(kube::Error::Api(status)) if status.code == 409 => {}
                replaced => return replaced.map(drop).context("cannot update the webhook's configuration"),
            }
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}

/// Applying the chart again may clear the bundle. `own` is the authority that this replica signs with.
pub async fn keep_trusted(client: &Client, options: &Options, own: &Authority) -> anyhow::Result<()> {
    loop {
        tokio::time::sleep(CHECK.min(options.authority_lifetime / 10)).await;
        match authority(client, options).await {
            Ok(stored) => {
                anyhow::ensure!(
                    stored.has_the_key_of(own),
                    "the authority has been replaced; starting again with the new one"
                );
                trust(client, options, &stored).await.unwrap_or_else(|error| tracing::warn!("{error:#}"));
            }
            Err(error) => tracing::warn!("{error:#}"),
        }
    }
}
