//! Why a cluster's pods have not joined, or have a sidecar that a new pod would not get.

use std::{collections::BTreeSet, sync::Arc};

use k8s_openapi::{
    api::core::v1::{ContainerState, Pod},
    jiff::{SignedDuration, Timestamp},
};
use kube::ResourceExt;
use larder_placement::ClusterMap;
use larder_proto::tls;

use super::{
    inject::{AUTHORITY_VARIABLE, Injector, OPERATOR_VARIABLE},
    pods,
};
use crate::{
    resolve::{Problem, problem},
    status::Verdict,
};

/// A sidecar that has run for this long should have joined.
const SLOW_JOIN: SignedDuration = SignedDuration::from_secs(15);
const PULL_FAILURES: [&str; 4] = ["ErrImagePull", "ImagePullBackOff", "ErrImageNeverPull", "InvalidImageName"];

pub fn staying(pods: &[Arc<Pod>]) -> impl Iterator<Item = &Pod> {
    pods.iter().map(|pod| &**pod).filter(|pod| pod.metadata.deletion_timestamp.is_none() && !pods::has_finished(pod))
}

fn variable<'a>(pod: &'a Pod, name: &str) -> Option<&'a str> {
    pods::sidecar(pod)?.env.as_ref()?.iter().find(|variable| variable.name == name)?.value.as_deref()
}

/// A renewed certificate has the same key.
fn have_one_key(one: &str, other: &str) -> bool {
    let key = |pem: &str| Some(tls::roots(pem)?.roots.first()?.subject_public_key_info.to_vec());
    one == other || key(one) == key(other)
}

/// Whether every pod has a sidecar that trusts this operator.
pub fn are_ours(pods: &[Arc<Pod>], injector: &Injector) -> Verdict {
    let first_of = |is_wrong: &dyn Fn(&Pod) -> bool| {
        let names = BTreeSet::from_iter(staying(pods).filter(|pod| is_wrong(pod)).map(Pod::name_any));
        names.first().map(|first| (names.len(), first.clone()))
    };
    let is_stranded = |pod: &Pod| {
        variable(pod, AUTHORITY_VARIABLE).is_some_and(|theirs| !have_one_key(theirs, &injector.authority))
            || variable(pod, OPERATOR_VARIABLE).is_some_and(|theirs| theirs != injector.operator)
    };
    if let Some((count, pod)) = first_of(&is_stranded) {
        let message = format!(
            "{count} pods belong to an earlier installation of the operator. The sidecar of {pod} has its authority \
             or its address, and cannot fail over or hand over. Restore that installation and its Secret to keep the \
             data; or run kubectl rollout restart, which keeps only what is in a store."
        );
        return Err(problem("AuthorityReplaced", message));
    }
    first_of(&|pod| pods::sidecar(pod).is_none()).map_or(Ok(()), |(count, pod)| {
        let message = format!(
            "{count} pods have no sidecar. {pod} got its label after it was made, or was made before the operator was \
             installed; run kubectl rollout restart."
        );
        Err(problem("SidecarMissing", message))
    })
}

fn state(pod: &Pod) -> Option<&ContainerState> {
    pod.status.as_ref()?.container_statuses.as_ref()?.first()?.state.as_ref()
}

fn obstacle(pod: &Pod, injector: &Injector, now: Timestamp) -> Option<Problem> {
    let (name, state) = (pod.name_any(), state(pod)?);
    if state.waiting.as_ref().and_then(|it| it.reason.as_deref()).is_some_and(|it| PULL_FAILURES.contains(&it)) {
        let message = format!(
            "The sidecar's image cannot be pulled. {name} needs {}; name a pull secret in the chart's \
             imagePullSecrets, and create it in this namespace too.",
            injector.image
        );
        return Some(problem("ImageNotPulled", message));
    }
    (now.duration_since(state.running.as_ref()?.started_at.as_ref()?.0) >= SLOW_JOIN).then(|| {
        let message = format!(
            "Some pods have not joined. {name} does not get through to the operator at {}; a NetworkPolicy must allow \
             that and DNS. kubectl logs {name} -c larder has the error.",
            injector.operator
        );
        problem("OperatorUnreachable", message)
    })
}

/// Whether every pod that has had the time is in the map.
pub fn have_joined(pods: &[Arc<Pod>], map: &ClusterMap, injector: &Injector) -> Verdict {
    let joined: BTreeSet<&str> = map.members.iter().map(|member| member.uid.as_str()).collect();
    let absent = staying(pods).filter(|pod| pod.metadata.uid.as_deref().is_some_and(|uid| !joined.contains(uid)));
    let obstacles = absent.filter_map(|pod| obstacle(pod, injector, Timestamp::now()));
    obstacles.min_by(|a, b| a.message.cmp(&b.message)).map_or(Ok(()), Err)
}
