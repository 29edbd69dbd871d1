//! The sidecar's share of a pod's resources. It leaves the pod in the quality-of-service class that it had.

use larder_crds::Quantity;
use serde_json::Value;

use super::edit::{Edit, containers};

/// The sidecar's request and limit in a Guaranteed pod, in place of one core, which the static CPU manager would pin.
const GUARANTEED_CPU: &str = "500m";
const KINDS: [&str; 2] = ["cpu", "memory"];

/// In thousandths of a core or of a byte.
pub fn millis(quantity: &str) -> Option<u64> {
    if let Some(millis) = quantity.strip_suffix('m') {
        return millis.parse().ok();
    }
    let plain = quantity.parse::<f64>().ok().filter(|number| number.is_finite() && *number >= 0.0);
    plain
        .map(|number| (number * 1000.0).round() as u64)
        .or_else(|| Quantity(quantity.into()).parse()?.checked_mul(1000))
}

fn amount(resources: &Value, bound: &str, kind: &str) -> Option<u64> {
    millis(resources[bound][kind].as_str()?)
}

/// A request that is left out is the limit.
fn is_guaranteed(resources: &Value) -> bool {
    KINDS.iter().all(|kind| {
        let (limit, request) = (amount(resources, "limits", kind), amount(resources, "requests", kind));
        limit > Some(0) && (request.is_none() || request == limit)
    })
}

/// `cpu` is what the pod asks for as the sidecar's request and limit.
pub fn fit(edit: &mut Edit, sidecar: &mut Value, cpu: Option<&str>) {
    let whole = &edit.pod["spec"]["resources"];
    let has_own =
        ["requests", "limits"].iter().any(|bound| KINDS.iter().any(|kind| amount(whole, bound, kind).is_some()));
    let guaranteed = if has_own {
        is_guaranteed(whole)
    } else {
        containers(edit.pod).map(|(_, it)| is_guaranteed(&it["resources"])).min() == Some(true)
    };
    let limit = sidecar["resources"]["limits"]["cpu"]
        .as_str()
        .filter(|&cores| cores != "1")
        .unwrap_or(GUARANTEED_CPU)
        .to_owned();
    if let Some(cpu) = cpu.or(guaranteed.then_some(&limit)) {
        sidecar["resources"]["requests"]["cpu"] = cpu.into();
        sidecar["resources"]["limits"]["cpu"] = cpu.into();
    }
    // Newer API servers fill in the pod's own request only after admission: with its containers' sum, or if they ask
    // for nothing with its limit. The sidecar's request must not change which.
    let pod = edit.pod;
    let given = |bound: &str, kind: &str| {
        let is_summed = containers(pod).any(|(_, it)| amount(&it["resources"], "requests", kind).is_some());
        amount(whole, bound, kind).or(amount(whole, "limits", kind).filter(|_| !is_summed))
    };
    // Resources of the pod as a whole were reckoned without the sidecar.
    let mut grown = whole.clone();
    for (bound, kind) in ["requests", "limits"].into_iter().flat_map(|bound| KINDS.map(|kind| (bound, kind))) {
        if let Some((before, more)) = given(bound, kind).zip(amount(&sidecar["resources"], bound, kind)) {
            grown[bound][kind] = format!("{}m", before.saturating_add(more)).into();
        }
    }
    if grown != *whole {
        edit.set("/spec/resources", grown);
    }
}
