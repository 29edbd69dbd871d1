//! Writes statuses, Events and the pods' annotation. Nothing is written unless it differs.

use std::{
    collections::BTreeMap,
    fmt::Debug,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use k8s_openapi::{NamespaceResourceScope, api::core::v1::Pod};
use kube::{
    Api, Client, Resource, ResourceExt,
    api::{Patch, PatchParams},
    runtime::events::{self, Event, EventType, Recorder},
};
use larder_crds::{Common, SCALE_UNIT_ANNOTATION};
use larder_placement::ClusterMap;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::json;

use crate::{
    kubernetes::{MANAGER, api::in_time},
    status,
};

/// The API server's limit for an Event's note, in bytes.
const MAX_NOTE: usize = 1024;

pub struct Writer {
    pub client: Client,
    recorder: Recorder,
    has_failed: AtomicBool,
}

impl Writer {
    pub fn new(client: Client, pod: String) -> Self {
        let reporter = events::Reporter { controller: MANAGER.into(), instance: Some(pod) };
        Self { recorder: Recorder::new(client.clone(), reporter), client, has_failed: false.into() }
    }

    /// Whether a write has failed since the last call.
    pub fn take_failure(&self) -> bool {
        self.has_failed.swap(false, Relaxed)
    }

    /// Returns why it failed. A resource that is gone, or was just written by someone else, is no failure: the next
    /// round puts it right.
    pub async fn attempt<T>(&self, what: &str, write: impl Future<Output = kube::Result<T>>) -> Option<kube::Error> {
        match in_time(write).await.err()? {
            kube::Error::Api(status) if [404, 409].contains(&status.code) => None,
            error => {
                self.has_failed.store(true, Relaxed);
                tracing::warn!(%error, "cannot write {what}");
                Some(error)
            }
        }
    }

    pub async fn warn(&self, resource: &impl Resource<DynamicType = ()>, reason: &str, note: &str) {
        let event = Event {
            type_: EventType::Warning,
            reason: reason.into(),
            note: Some(note[..note.floor_char_boundary(MAX_NOTE)].into()),
            action: "Reconcile".into(),
            secondary: None,
        };
        self.attempt("an Event", self.recorder.publish(&event, &resource.object_ref(&()))).await;
    }

    pub async fn annotate(&self, pods: &[Arc<Pod>], map: &ClusterMap) {
        let units: BTreeMap<&str, _> =
            map.members.iter().filter(|m| m.is_live()).map(|m| (m.uid.as_str(), &m.position.unit)).collect();
        for pod in pods {
            let unit = pod.metadata.uid.as_deref().and_then(|uid| units.get(uid)).map(ToString::to_string);
            if unit.is_some() && unit.as_ref() != pod.annotations().get(SCALE_UNIT_ANNOTATION) {
                let patch =
                    Patch::Merge(json!({"metadata": {"uid": pod.uid(), "annotations": {SCALE_UNIT_ANNOTATION: unit}}}));
                let api = Api::<Pod>::namespaced(self.client.clone(), &pod.namespace().unwrap_or_default());
                self.attempt(
                    "a pod's annotation",
                    api.patch_metadata(&pod.name_any(), &PatchParams::default(), &patch),
                )
                .await;
            }
        }
    }

    pub async fn status<K, S>(&self, resource: &K, mut old: Option<S>, mut status: S, common: fn(&mut S) -> &mut Common)
    where
        K: Resource<DynamicType = (), Scope = NamespaceResourceScope> + Clone + Debug + DeserializeOwned,
        S: PartialEq + Serialize,
    {
        status::stamp(common(&mut status), old.as_mut().map(|old| &*common(old)), resource.meta().generation);
        let held = old.as_mut().map(|old| common(old).conditions.clone()).unwrap_or_default();
        for alarm in status::alarms(&common(&mut status).conditions, &held) {
            self.warn(resource, &alarm.reason, &alarm.message).await;
        }
        if old.as_ref() != Some(&status) {
            let patch =
                Patch::Apply(json!({"apiVersion": K::api_version(&()), "kind": K::kind(&()), "status": status}));
            let api = Api::<K>::namespaced(self.client.clone(), &resource.namespace().unwrap_or_default());
            self.attempt(
                "a status",
                api.patch_status(&resource.name_any(), &PatchParams::apply(MANAGER).force(), &patch),
            )
            .await;
        }
    }
}
