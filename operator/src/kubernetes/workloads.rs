//! Which workload a pod belongs to, and which revision of it.

use k8s_openapi::api::core::v1::Pod;
use kube::ResourceExt;

/// For controllers that label a pod with both: the workload's label, then the revision's. These are Knative, which
/// has a Deployment for each revision, and OpenShift's DeploymentConfig.
const NAMING_LABELS: [(&str, &str); 2] =
    [("serving.knative.dev/configuration", "serving.knative.dev/revision"), ("deploymentconfig", "deployment")];

/// The template's hash, as given by Argo Rollouts, by a Deployment, and by a StatefulSet, DaemonSet or CloneSet.
const HASH_LABELS: [&str; 3] = ["rollouts-pod-template-hash", "pod-template-hash", "controller-revision-hash"];

pub struct Revision<'a> {
    /// The same for all revisions of one workload.
    pub workload: String,
    pub name: &'a str,
}

pub fn revision(pod: &Pod) -> Option<Revision<'_>> {
    let labels = pod.labels();
    for (workload_label, revision_label) in NAMING_LABELS {
        if let (Some(workload), Some(name)) = (labels.get(workload_label), labels.get(revision_label))
            // A Deployment that was converted from a DeploymentConfig may have kept the labels as constants.
            && name.strip_prefix(workload.as_str()).is_some_and(|rest| rest.starts_with('-'))
        {
            return Some(Revision { workload: format!("{workload_label}/{workload}"), name });
        }
    }
    let hash = HASH_LABELS.into_iter().find_map(|label| labels.get(label))?;
    let owner = pod.owner_references().iter().find(|owner| owner.controller == Some(true))?;
    // A ReplicaSet has the name of its Deployment or Rollout, followed by the hash.
    let workload = owner.name.strip_suffix(hash.as_str()).unwrap_or(&owner.name);
    Some(Revision { workload: format!("{}/{workload}", owner.kind), name: hash })
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    /// The kind and name of the owner, and the labels, of a pod of that workload and revision.
    type Controller = fn(&str, u32) -> (&'static str, String, Value);

    const CONTROLLERS: [Controller; 5] = [
        |app, n| ("ReplicaSet", format!("{app}-h{n}"), json!({"pod-template-hash": format!("h{n}")})),
        |app, n| ("ReplicaSet", format!("{app}-h{n}"), json!({"rollouts-pod-template-hash": format!("h{n}")})),
        |app, n| ("StatefulSet", app.into(), json!({"controller-revision-hash": format!("{app}-h{n}")})),
        |app, n| {
            let labels = json!({"deploymentconfig": app, "deployment": format!("{app}-{n}")});
            ("ReplicationController", format!("{app}-{n}"), labels)
        },
        |app, n| {
            let labels = json!({
                "serving.knative.dev/configuration": app,
                "serving.knative.dev/revision": format!("{app}-0000{n}"),
                "pod-template-hash": format!("h{n}"),
            });
            ("ReplicaSet", format!("{app}-0000{n}-deployment-h{n}"), labels)
        },
    ];

    #[test]
    fn revisions_of_one_workload_are_recognized() {
        for controller in CONTROLLERS {
            let pods = [("shop", 1), ("shop", 2), ("blog", 1)].map(|(app, number)| {
                let (kind, name, labels) = controller(app, number);
                let owner = json!({"apiVersion": "v1", "kind": kind, "name": name, "uid": name, "controller": true});
                let pod = json!({"metadata": {"labels": labels, "ownerReferences": [owner]}});
                serde_json::from_value::<Pod>(pod).unwrap()
            });
            let [old, new, other] = pods.each_ref().map(|pod| revision(pod).unwrap());
            assert_eq!(old.workload, new.workload);
            assert_ne!(old.name, new.name);
            assert_ne!(old.workload, other.workload);
        }
    }
}
