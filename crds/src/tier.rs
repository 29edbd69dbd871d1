//! Where each of a TierPolicy's tiers lies.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Quantity, Span};

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "[has(self.disk), has(self.postgres), has(self.objectStore), has(self.http)].exists_one(given, given)",
     "message": "give exactly one of disk, postgres and objectStore, or else http"},
    {"rule": "!has(self.moveDown) || has(self.postgres)", "fieldPath": ".moveDown", "message": "is for postgres"},
]))]
pub struct Tier {
    /// Each member's own volume: more room, and no durability.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk: Option<Disk>,
    /// A table that Larder creates and owns, or with `mapping` one of yours.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub postgres: Option<Postgres>,
    /// Items packed into archives.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub object_store: Option<ObjectStore>,
    /// An application that loads and commits items itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http: Option<Http>,
    /// For `postgres` before `objectStore`: writes go to the table alone, and old rows move to the bucket. Without
    /// it, each store is given every change. It can be added and changed, but not taken away.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub move_down: Option<MoveDown>,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.after) || has(self.over)", "message": "give after, over or both"},
    {"rule": "!has(self.after) || duration(self.after) >= duration('1s')", "fieldPath": ".after", "message": "must be at least 1s"},
]))]
pub struct MoveDown {
    /// A row moves when it has not been written or read for this long.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<Span>,
    /// The oldest rows move while a cache's keys and values, with 100 bytes a row, come to more than this.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub over: Option<Quantity>,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Http {
    /// Calls go to `/load`, `/commit` and `/recent` beneath it. The host is `localhost`, a loopback address, or one of
    /// the chart's `allowedStoreHosts`.
    #[schemars(length(max = 1024), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^https?://([-a-z0-9.]+|\\\\[[0-9a-f:]+\\\\])(:[0-9]{1,5})?(/[-a-zA-Z0-9._~/]*)?$')",
         "message": "must be an http:// or https:// address, without credentials or a query"},
    ]))]
    pub url: String,
    /// A Secret in this namespace with the label `larder.dev/credentials`. Its `token` is sent as a bearer token, and
    /// its `ca.crt` is what an https:// server is verified by.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
}

impl Http {
    /// The host and the port as they are written. `None` unless the URL is in the one form that every parser reads alike.
    pub fn authority(&self) -> Option<(&str, Option<&str>)> {
        let is_made_of = |text: &str, range: std::ops::RangeInclusive<u8>, marks: &[u8]| {
            !text.is_empty() && text.bytes().all(|it| it.is_ascii_digit() || range.contains(&it) || marks.contains(&it))
        };
        let rest = self.url.strip_prefix("http://").or(self.url.strip_prefix("https://"))?;
        let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
        let port = authority.rsplit_once(':').filter(|_| !authority.ends_with(']'));
        let (host, port) = port.map_or((authority, None), |(host, port)| (host, Some(port)));
        let is_host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
            Some(address) => is_made_of(address, b'a'..=b'f', b":"),
            None => is_made_of(host, b'a'..=b'z', b"-."),
        };
        let is_port = port.is_none_or(|port| port.len() <= 5 && is_made_of(port, b'0'..=b'9', b""));
        let is_path = path.is_empty() || is_made_of(&path.to_ascii_lowercase(), b'a'..=b'z', b"-._~/");
        (is_host && is_port && is_path && self.url.len() <= 1024).then_some((host, port))
    }
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!isQuantity(self.size) || !quantity(self.size).isLessThan(quantity('1Mi'))",
     "fieldPath": ".size", "message": "must be at least 1Mi"},
]))]
pub struct Disk {
    /// What each cache may take in each member. A pod's volume is sized when the pod is made.
    pub size: Quantity,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(self.follow) || !self.follow || has(self.mapping)", "fieldPath": ".follow", "message": "needs a mapping"},
]))]
pub struct Postgres {
    /// A Secret in this namespace with the label `larder.dev/credentials`. It has the key `url`, or the keys `host`,
    /// `port`, `dbname`, `username` and `password`, as CloudNativePG's app Secret does. With `ca.crt`, the server's
    /// certificate is verified.
    pub secret_ref: SecretRef,
    /// The table's name, used exactly as written. Several caches may share one that Larder owns.
    #[schemars(length(min = 1, max = 63))]
    pub table: String,
    /// The table's schema, if the search path should not decide.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63))]
    pub schema: Option<String>,
    /// The table is yours, and each row reads as a hash.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mapping: Option<Mapping>,
    /// A row that another program changes shows within a second. The table needs the trigger that `larder trigger`
    /// prints. Behind a pooler in transaction mode, the Secret needs a `listenUrl` that goes past it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub follow: bool,
    /// The most connections that all members of a cluster together open with this Secret. Where policies share a
    /// Secret, the lowest counts. The default is 32.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(range(min = 2, max = 10000))]
    pub max_connections: Option<u32>,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "has(self.key) != has(self.keys)", "fieldPath": ".key", "message": "give exactly one of key and keys"},
    {"rule": "!(has(self.key) && self.key in self.columns) && !(has(self.keys) && self.keys.exists(key, key in self.columns))",
     "fieldPath": ".columns", "message": "must not have the key"},
    {"rule": "!has(self.keys) || self.keys.all(key, self.keys.exists_one(other, other == key))",
     "fieldPath": ".keys", "message": "has a name twice"},
]))]
pub struct Mapping {
    /// The column whose value, as text, is the item's key. It must be unique.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    #[schemars(length(min = 1, max = 63))]
    pub key: String,
    /// In place of `key`, the columns of a composite key. The item's key is their values with `:` between them, and
    /// with `\` before any `:` or `\` in a value.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(length(min = 1, max = 16), inner(length(min = 1, max = 63)))]
    pub keys: Vec<String>,
    /// The columns that are the hash's fields. One that is NULL is left out.
    #[schemars(length(min = 1, max = 63), inner(length(min = 1, max = 63)), extend("x-kubernetes-list-type" = "set"))]
    pub columns: Vec<String>,
}

impl Mapping {
    pub fn key_columns(&self) -> &[String] {
        if self.keys.is_empty() { std::slice::from_ref(&self.key) } else { &self.keys }
    }
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
pub struct SecretRef {
    /// The Secret's name.
    #[schemars(length(min = 1, max = 253))]
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!has(self.account) || (self.url.startsWith('az://') && !has(self.secretRef))",
     "fieldPath": ".account", "message": "is for az:// without a secretRef"},
]))]
pub struct ObjectStore {
    /// `s3://BUCKET/FOLDER`, `gs://BUCKET/FOLDER` or `az://CONTAINER/FOLDER`. `file://PATH` is a directory, for
    /// `larder dev`, under whose state folder a relative path lies.
    #[schemars(length(max = 1024), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^((s3|gs|az)://[^/]|file://.)')", "message": "must begin with s3://, gs://, az:// or file://"},
    ]))]
    pub url: String,
    /// The service's address, if it is not the cloud's own, as for MinIO.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 1024), extend("x-kubernetes-validations" = [
        {"rule": "self.matches('^https?://[-a-zA-Z0-9.:/_\\\\[\\\\]]+$')", "message": "must be an http:// or https:// address"},
    ]))]
    pub endpoint: Option<String>,
    /// The region of an S3 bucket, if not us-east-1.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(min = 1, max = 63), pattern("^[-a-z0-9]+$"))]
    pub region: Option<String>,
    /// The Azure storage account, for `az://` without a Secret, as with workload identity.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schemars(length(max = 24), pattern("^[a-z0-9]{3,24}$"))]
    pub account: Option<String>,
    /// A Secret in this namespace with the label `larder.dev/credentials`. It has `AWS_ACCESS_KEY_ID` and
    /// `AWS_SECRET_ACCESS_KEY`; or `GOOGLE_SERVICE_ACCOUNT_KEY`; or `AZURE_STORAGE_ACCOUNT_NAME` and
    /// `AZURE_STORAGE_ACCOUNT_KEY`. Without one, the pod's own cloud identity is used.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub secret_ref: Option<SecretRef>,
    /// How items are packed.
    #[serde(default)]
    pub packing: Packing,
}

#[derive(Clone, Debug, PartialEq, JsonSchema, Serialize, Deserialize)]
#[serde(default)]
#[schemars(extend("x-kubernetes-validations" = [
    {"rule": "!isQuantity(self.size) || (!quantity(self.size).isLessThan(quantity('64Ki')) && \
        !quantity(self.size).isGreaterThan(quantity('64Mi')))",
     "fieldPath": ".size", "message": "must be from 64Ki to 64Mi"},
]))]
pub struct Packing {
    /// The items in one archive, before compression. It is held to 1/64 of the member's memory.
    pub size: Quantity,
}

impl Default for Packing {
    fn default() -> Self {
        Self { size: Quantity("4Mi".into()) }
    }
}
