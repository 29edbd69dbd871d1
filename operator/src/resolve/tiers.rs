//! From a TierPolicy and its Secrets to a cache's settings and the description of its store.

use std::{collections::BTreeMap, path::Path, time::Duration};

use k8s_openapi::api::core::v1::Secret;
use kube::ResourceExt;
use larder_crds::{
    self as crds, CREDENTIALS_LABEL, ClassWrite, NamedCache, Span, TierMode, TierPolicy, TierPolicySpec, WarmUpWhen,
    Write,
};
use larder_placement::{CacheId, CacheSettings, Class, Offload, Rule, RuleAction, StoreWrites};
use larder_proto::control::{Http, Interval, ObjectStore, Postgres, Store, Tier, Tiered, WarmUp, tier::Kind};

use super::{Problem, Resources, cache_id, hosts, problem};

type Sets = &'static [&'static [usize]];

/// For each scheme: the keys that are read from a Secret, and the sets of them that are enough. Anything less would
/// send the sidecar to the cloud's metadata address, and other options could name its files.
const CREDENTIALS: [(&str, &[&str], Sets); 3] = [
    ("s3://", &["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN"], &[&[0, 1]]),
    ("gs://", &["GOOGLE_SERVICE_ACCOUNT_KEY"], &[&[0]]),
    (
        "az://",
        &["AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT_KEY", "AZURE_STORAGE_SAS_TOKEN"],
        &[&[0, 1], &[0, 2]],
    ),
];

/// That leaves two thirds of Postgres's own default to the application.
const MAX_CONNECTIONS: u32 = 32;
/// Bounds how long another program's change to a table that is not followed stays hidden.
const ROW_TTL: Duration = Duration::from_secs(300);

fn value(secret: &Secret, key: &str) -> Option<String> {
    let plain = secret.string_data.as_ref().and_then(|data| data.get(key).cloned());
    let text = plain.or_else(|| String::from_utf8(secret.data.as_ref()?.get(key)?.0.clone()).ok())?;
    // A value that was made from a file, or with echo, ends in a newline that is no part of it.
    Some(text.trim_end_matches(['\r', '\n']).to_owned()).filter(|text| !text.is_empty())
}

fn incomplete(secret: &Secret, wanted: &str) -> Problem {
    problem("SecretIncomplete", format!("The Secret {} needs {wanted}.", secret.name_any()))
}

fn connection(secret: &Secret) -> Result<String, Problem> {
    if let Some(url) = value(secret, "url") {
        return Ok(url.trim().into());
    }
    value(secret, "host")
        .and(value(secret, "username"))
        .ok_or_else(|| incomplete(secret, "the key url, or the keys host and username"))?;
    let quote = |key| {
        let setting = if key == "username" { "user" } else { key };
        Some(format!("{setting}='{}'", value(secret, key)?.replace('\\', r"\\").replace('\'', r"\'")))
    };
    Ok(Vec::from_iter(["host", "port", "dbname", "username", "password", "sslmode"].into_iter().filter_map(quote))
        .join(" "))
}

fn credentials(secret: &Secret, url: &str) -> Result<BTreeMap<String, String>, Problem> {
    let Some((_, keys, enough)) = CREDENTIALS.iter().find(|(scheme, ..)| url.starts_with(scheme)) else {
        return Ok(BTreeMap::new());
    };
    let found = |key: &&str| Some((key.to_lowercase(), value(secret, key)?.trim().to_owned()));
    if enough.iter().any(|set| set.iter().all(|&index| found(&keys[index]).is_some())) {
        return Ok(keys.iter().filter_map(found).collect());
    }
    Err(incomplete(secret, &Vec::from_iter(enough[0].iter().map(|&index| keys[index])).join(" and ")))
}

fn apply(spec: &TierPolicySpec, settings: &mut CacheSettings) {
    settings.store = spec.writes().map(|write| match write {
        Write::Through => StoreWrites::Through,
        Write::Behind => StoreWrites::Behind,
        Write::OnOffload => StoreWrites::OnOffload,
        Write::Never => StoreWrites::Never,
    });
    let class = |crds::Class { tag, region, key_prefix, write }| {
        let write = if write == ClassWrite::Through { StoreWrites::Through } else { StoreWrites::Never };
        Class { tag, region, key_prefix, write }
    };
    settings.classes = spec.classes.iter().cloned().map(class).collect();
    settings.tiers = spec.places();
    settings.external = spec.http().is_some();
    settings.columns = spec.mapping().map(|mapping| mapping.columns.clone()).unwrap_or_default();
    let is_followed = spec.tiers.iter().any(|tier| tier.postgres.as_ref().is_some_and(|table| table.follow));
    settings.row_ttl = (spec.mapping().is_some() && !is_followed).then_some(ROW_TTL);
    settings.hierarchical = spec.mode == TierMode::Hierarchical;
    let rule = |crds::Rule { tag, region, key_prefix, action }| {
        let action = if action == crds::RuleAction::Pin { RuleAction::Pin } else { RuleAction::Archive };
        Rule { tag, region, key_prefix, action }
    };
    settings.offload = Some(Offload {
        target_usage: f64::from(spec.offload.target_usage) / 100.0,
        half_life: spec.offload.half_life.parse().unwrap_or(Offload::default().half_life),
        size_weight: spec.offload.size_weight,
        rules: spec.offload.rules.iter().cloned().map(rule).collect(),
        disk: spec.disk().and_then(|disk| disk.size.parse()),
    });
}

impl Resources {
    pub fn policy(&self, cache: &NamedCache) -> Option<&TierPolicy> {
        self.policies.iter().map(|policy| &**policy).find(|policy| Some(policy.name_any()) == cache.spec.tier_policy)
    }

    /// Gives `settings` the cache's tiers, and returns its store, if it has one, and what is wrong with that.
    pub(super) fn store(
        &self,
        cache: &NamedCache,
        settings: &mut CacheSettings,
        folder: Option<&Path>,
    ) -> Option<(Store, Option<Problem>)> {
        let name = cache.spec.tier_policy.as_ref()?;
        // A cluster that is restored elsewhere has the same names and other UIDs. Under `larder dev` it has another folder.
        let site = folder.map_or(cache_id(cache), |folder| CacheId::of(&folder.display().to_string()));
        let namespace = cache.namespace().map(|namespace| format!("{namespace}/")).unwrap_or_default();
        let owner = format!("{namespace}{} ({:016x})", cache.spec.cluster, site.0);
        let mut store = Store { cache: cache_id(cache).0, name: cache.name_any(), owner, ..Store::default() };
        let Some(policy) = self.policy(cache) else {
            settings.store = Some(StoreWrites::Unknown);
            let missing =
                problem("TierPolicyMissing", format!("There is no TierPolicy called {name} in this namespace."));
            return Some((Store { unusable: missing.message.clone(), ..store }, Some(missing)));
        };
        apply(&policy.spec, settings);
        let micros = |span: &Span| span.parse().unwrap_or_default().as_micros() as u64;
        let crds::Interval { floor, ceiling, tolerance, back_off, speed_up } = policy.spec.interval.clone();
        let (floor_micros, ceiling_micros) = (micros(&floor), micros(&ceiling));
        store.interval = Some(Interval { floor_micros, ceiling_micros, tolerance, back_off, speed_up });
        store.writes = settings.writes_store();
        // A row that is cached unasked would hide another program's change from a client that has never read it.
        let usual = if settings.has_foreign_store() { WarmUpWhen::AfterLoss } else { WarmUpWhen::Always };
        let (when, rate) = (policy.spec.warm_up.when.unwrap_or(usual), policy.spec.warm_up.rate);
        store.warm_up =
            (when != WarmUpWhen::Never).then_some(WarmUp { rate, only_after_loss: when == WarmUpWhen::AfterLoss });
        store.max_delay_millis = micros(&policy.spec.max_delay) / 1000;
        settings.store.map(|_| match self.tiers(policy, folder) {
            Ok(tiers) => (Store { tiers, ..store }, None),
            Err(problem) => (Store { unusable: problem.message.clone(), ..store }, Some(problem)),
        })
    }

    /// The policy's stores. `folder` is where a relative `file://` URL lies; without one, no directory can be a store.
    pub fn tiers(&self, policy: &TierPolicy, folder: Option<&Path>) -> Result<Vec<Tier>, Problem> {
        let kinds = policy.spec.stores().filter_map(|tier| self.kind(tier, folder).transpose());
        let mut kinds = kinds.collect::<Result<Vec<_>, _>>()?;
        if let (Some(bounds), [Kind::Postgres(table), Kind::ObjectStore(bucket)]) =
            (policy.spec.move_down(), &kinds[..])
        {
            kinds = vec![Kind::Tiered(Tiered {
                table: Some(table.clone()),
                bucket: Some(bucket.clone()),
                after_millis: bounds.after.as_ref().and_then(Span::parse).map(|after| after.as_millis() as u64),
                over_bytes: bounds.over.as_ref().and_then(|over| over.parse()),
            })];
        }
        Ok(kinds.into_iter().map(|kind| Tier { kind: Some(kind) }).collect())
    }

    fn kind(&self, tier: &crds::Tier, folder: Option<&Path>) -> Result<Option<Kind>, Problem> {
        Ok(match (&tier.postgres, &tier.object_store, &tier.http) {
            (Some(spec), ..) => Some(Kind::Postgres(self.postgres(spec)?)),
            (_, Some(spec), _) => Some(Kind::ObjectStore(self.object_store(spec, folder)?)),
            (.., Some(spec)) => Some(Kind::Http(self.http(spec)?)),
            _ => None,
        })
    }

    fn http(&self, spec: &crds::Http) -> Result<Http, Problem> {
        let (host, port) = spec.authority().unwrap_or_default();
        let port = port.unwrap_or(if spec.url.starts_with("https:") { "443" } else { "80" });
        let is_loopback = hosts::is_loopback(host);
        if !is_loopback && !hosts::is_allowed(&self.store_hosts, host, port) {
            let message = format!(
                "The host {host} is not allowed. An http tier may name loopback, and what is in the chart's \
                 allowedStoreHosts or in --allowed-store-hosts."
            );
            return Err(problem("HostNotAllowed", message));
        }
        let secret = spec.secret_ref.as_ref().map(|secret| self.secret(&secret.name)).transpose()?;
        let [token, authority] =
            ["token", "ca.crt"].map(|key| secret.and_then(|it| value(it, key)).unwrap_or_default());
        match secret.filter(|_| token.is_empty() && authority.is_empty()) {
            Some(secret) => Err(incomplete(secret, "the key token or ca.crt")),
            None => Ok(Http { url: spec.url.clone(), token, authority, is_loopback }),
        }
    }

    fn postgres(&self, spec: &crds::Postgres) -> Result<Postgres, Problem> {
        let secret = self.secret(&spec.secret_ref.name)?;
        let mut keys = spec.mapping.iter().flat_map(|mapping| mapping.key_columns()).cloned();
        Ok(Postgres {
            connection: connection(secret)?,
            authority: value(secret, "ca.crt").unwrap_or_default(),
            table: spec.table.clone(),
            schema: spec.schema.clone().unwrap_or_default(),
            key: keys.next().unwrap_or_default(),
            more_keys: keys.collect(),
            columns: spec.mapping.as_ref().map(|mapping| mapping.columns.clone()).unwrap_or_default(),
            max_connections: spec.max_connections.unwrap_or(MAX_CONNECTIONS),
            follow: spec.follow,
            listen_connection: value(secret, "listenUrl").filter(|_| spec.follow).unwrap_or_default(),
        })
    }

    fn object_store(&self, spec: &crds::ObjectStore, folder: Option<&Path>) -> Result<ObjectStore, Problem> {
        let secret = spec.secret_ref.as_ref().map(|secret| self.secret(&secret.name)).transpose()?;
        let url = match (spec.url.strip_prefix("file://"), folder) {
            (None, _) => spec.url.clone(),
            (Some(path), Some(folder)) => format!("file://{}", folder.join(path).display()),
            (Some(_), None) => {
                let message = "A file:// store works only under `larder dev`, since pods share no directory.";
                return Err(problem("StoreNotShared", message.into()));
            }
        };
        Ok(ObjectStore {
            credentials: secret.map(|secret| credentials(secret, &url)).transpose()?.unwrap_or_default(),
            authority: secret.and_then(|secret| value(secret, "ca.crt")).unwrap_or_default(),
            endpoint: spec.endpoint.clone().unwrap_or_default(),
            region: spec.region.clone().unwrap_or_default(),
            account: spec.account.clone().unwrap_or_default(),
            archive_bytes: spec.packing.size.parse().unwrap_or(4 << 20),
            url,
        })
    }

    fn secret(&self, name: &str) -> Result<&Secret, Problem> {
        let mut labelled = self.secrets.iter().filter(|secret| secret.labels().contains_key(CREDENTIALS_LABEL));
        labelled.find(|secret| secret.name_any() == name).map(|secret| &**secret).ok_or_else(|| {
            let message =
                format!("There is no Secret called {name} with the label {CREDENTIALS_LABEL} in this namespace.");
            problem("SecretMissing", message)
        })
    }
}
