//! One folder of an object store.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt};
use object_store::{
    BackoffConfig, Certificate, ClientOptions, ObjectStore, ObjectStoreExt, RetryConfig, aws::AmazonS3Builder,
    azure::MicrosoftAzureBuilder, gcp::GoogleCloudStorageBuilder, local::LocalFileSystem, path::Path,
};

use crate::StoreError;

/// Where a bucket is and how to reach it.
#[derive(Default)]
pub struct Address {
    /// `s3://`, `gs://` or `az://`, a bucket and perhaps a folder; or `file://` and an absolute path.
    pub url: String,
    pub endpoint: Option<String>,
    pub region: Option<String>,
    /// The Azure storage account, unless the credentials name it.
    pub account: Option<String>,
    /// By object_store's names for them. With none, the pod's own identity is used.
    pub credentials: Vec<(String, String)>,
    /// More certificates to trust, in PEM.
    pub authority: String,
}

pub struct Bucket {
    store: Arc<dyn ObjectStore>,
    folder: Path,
    secrets: Vec<String>,
}

type Failed = Box<dyn std::error::Error>;

/// The three builders have the same methods and no trait in common.
macro_rules! build {
    ($builder:ident, $address:expr, $client:expr, $more:expr) => {{
        let mut builder = if $address.credentials.is_empty() { $builder::from_env() } else { $builder::new() };
        for (name, value) in $address.credentials.iter().cloned().chain($more) {
            builder = builder.with_config(name.parse()?, value);
        }
        // Timeouts, lost connections, 429 and 5xx are tried again here. The callers retry the rest.
        let backoff = BackoffConfig { max_backoff: Duration::from_secs(1), ..BackoffConfig::default() };
        let retry = RetryConfig { max_retries: 6, retry_timeout: Duration::from_secs(5), backoff };
        Arc::new(builder.with_client_options($client).with_retry(retry).build()?)
    }};
}

fn connect(address: &Address) -> Result<(Arc<dyn ObjectStore>, &str), Failed> {
    let (scheme, rest) = address.url.split_once("://").ok_or("the URL has no scheme")?;
    if scheme == "file" {
        std::fs::create_dir_all(rest)?;
        return Ok((Arc::new(LocalFileSystem::new_with_prefix(rest)?.with_fsync(true)), ""));
    }
    let (bucket, folder) = rest.split_once('/').unwrap_or((rest, ""));
    let is_plain = address.endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://"));
    let mut client = ClientOptions::new().with_allow_http(is_plain).with_pool_max_idle_per_host(8);
    for certificate in Certificate::from_pem_bundle(address.authority.as_bytes())? {
        client = client.with_root_certificate(certificate);
    }
    let options = |names: [&'static str; 3]| {
        let values = [Some(bucket.to_owned()), address.endpoint.clone(), address.region.clone()];
        names.into_iter().zip(values).filter_map(|(name, value)| Some((name.to_owned(), value?)))
    };
    let store: Arc<dyn ObjectStore> = match scheme {
        "s3" => build!(AmazonS3Builder, address, client, options(["bucket", "endpoint", "region"])),
        "gs" => build!(GoogleCloudStorageBuilder, address, client, options(["bucket", "base_url", "region"])),
        "az" => {
            let account = address.account.clone().map(|account| ("account_name".to_owned(), account));
            build!(
                MicrosoftAzureBuilder,
                address,
                client,
                options(["container_name", "endpoint", "region"]).chain(account)
            )
        }
        _ => return Err("the URL must begin with s3://, gs://, az:// or file://".into()),
    };
    Ok((store, folder))
}

/// The error's text without credentials. A signed URL has them in its query, in another encoding.
fn describe(error: &dyn std::error::Error, secrets: &[String]) -> String {
    let text = error.to_string();
    let cause = std::iter::successors(error.source(), |error| error.source()).last();
    let cause = cause.map(ToString::to_string).filter(|cause| !text.contains(cause));
    let text = cause.map_or_else(|| text.clone(), |cause| format!("{text}: {cause}"));
    let text = secrets.iter().fold(text, |text, secret| text.replace(secret, "(hidden)"));
    let words = text
        .split_whitespace()
        .map(|word| word.split_once('?').filter(|_| word.contains("://")).map_or(word, |url| url.0));
    words.collect::<Vec<_>>().join(" ").chars().take(400).collect()
}

impl Bucket {
    /// The folder `cache` beneath the address.
    pub fn open(address: &Address, cache: &str) -> Result<Self, StoreError> {
        let secrets: Vec<String> = address.credentials.iter().map(|(_, value)| value.clone()).collect();
        let (store, folder) = connect(address).map_err(|error| StoreError::Configure(describe(&*error, &secrets)))?;
        Ok(Self { store, folder: Path::from(folder).join(cache), secrets })
    }

    fn error(&self, error: &object_store::Error) -> StoreError {
        StoreError::Object(describe(error, &self.secrets))
    }

    /// For a request that follows a listing. That shows the credentials to be good, so a refusal is for lack of a right.
    fn error_after_listing(&self, error: &object_store::Error, right: &str) -> StoreError {
        match error {
            object_store::Error::PermissionDenied { .. } => {
                StoreError::SetUp(format!("the credentials need the right to {right} objects: {}", self.error(error)))
            }
            _ => self.error(error),
        }
    }

    /// Writes an object that is no archive, and removes it if it may. There are few names, so few can be left over.
    pub(super) async fn try_writing(&self) -> Result<(), StoreError> {
        let name = format!("probe-{:x}", fastrand::u8(..16));
        let written = self.store.put(&self.path(&name), "Larder may write here.".into()).await;
        written.map_err(|error| self.error_after_listing(&error, "write"))?;
        _ = self.delete(&[name]).await;
        Ok(())
    }

    fn path(&self, name: &str) -> Path {
        self.folder.clone().join(name)
    }

    /// Each object's name and size, from as many pages as there are.
    pub(super) async fn list(&self) -> Result<Vec<(String, u64)>, StoreError> {
        let listed = self.store.list_with_delimiter(Some(&self.folder)).await.map_err(|error| self.error(&error))?;
        Ok(listed.objects.iter().filter_map(|object| Some((object.location.filename()?.into(), object.size))).collect())
    }

    /// `None` if there is no such object.
    pub(super) async fn read(&self, name: &str, range: Range<u64>) -> Result<Option<Bytes>, StoreError> {
        match self.store.get_range(&self.path(name), range).await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            // Azure's 409 for a blob in its archive tier. S3 says 403 of one in Glacier.
            Err(error @ object_store::Error::AlreadyExists { .. }) => {
                Err(StoreError::SetUp(self.error(&error).to_string()))
            }
            read => read.map(Some).map_err(|error| self.error_after_listing(&error, "read")),
        }
    }

    /// `None` if there is no such object.
    pub(super) async fn read_whole(&self, name: &str) -> Result<Option<Bytes>, StoreError> {
        match async { self.store.get(&self.path(name)).await?.bytes().await }.await {
            Err(object_store::Error::NotFound { .. }) => Ok(None),
            read => read.map(Some).map_err(|error| self.error(&error)),
        }
    }

    pub(super) async fn size(&self, name: &str) -> Option<u64> {
        self.store.head(&self.path(name)).await.ok().map(|object| object.size)
    }

    pub(super) async fn write(&self, name: &str, bytes: Vec<u8>) -> Result<(), StoreError> {
        self.store.put(&self.path(name), bytes.into()).await.map(drop).map_err(|error| self.error(&error))
    }

    pub(super) async fn delete(&self, names: &[String]) -> Result<(), StoreError> {
        let paths: Vec<_> = names.iter().map(|name| Ok(self.path(name))).collect();
        let deleted = self.store.delete_stream(futures::stream::iter(paths).boxed()).map(|result| match result {
            Err(object_store::Error::NotFound { .. }) | Ok(_) => Ok(()),
            Err(error) => Err(self.error(&error)),
        });
        deleted.try_collect().await
    }
}
