//! A TierPolicy's status, from what members say of its stores.

use larder_crds::TierPolicyStatus;
use larder_placement::StoreReport;

use super::{Verdict, WARMING_UP, common, unless};
use crate::resolve::problem;

const NOT_TRIED: &str = "NotTried";

/// `reports` are those of the members, by name, on the caches that use the policy.
pub fn of_policy(resolved: Verdict, reports: &[(String, StoreReport)]) -> TierPolicyStatus {
    of_policy_with(resolved, &[], reports)
}

/// `idle` speaks of its settings that do nothing.
pub fn of_policy_with(resolved: Verdict, idle: &[String], reports: &[(String, StoreReport)]) -> TierPolicyStatus {
    // The verdict on the first member that has something to say.
    let first = |reason: &'static str, lead: &str, says: fn(&StoreReport) -> Option<&String>| {
        let found =
            reports.iter().find_map(|(member, report)| Some((member, says(report).filter(|it| !it.is_empty())?)));
        found.map_or(Ok(()), |(member, why)| Err(problem(reason, format!("{lead}. {member} says: {why}"))))
    };
    let is_set_up = first("SetUpIncomplete", "The store is not set up for Larder", |report| {
        report.outcome.as_ref()?.as_ref().err().filter(|_| report.is_set_up_wrong)
    });
    let answers = first("StoreFailing", "The store is failing", |report| report.outcome.as_ref()?.as_ref().err());
    let answers = is_set_up.and(answers);
    let is_tried = unless(reports.iter().all(|(_, report)| report.outcome.is_none()), NOT_TRIED, || {
        "No member uses the store yet. Name the policy in a NamedCache that has pods.".into()
    });
    let rejection = reports.iter().find(|(_, report)| report.rejected > 0).map_or(Ok(()), |(member, report)| {
        let message = format!(
            "The store has refused changes. The log of {member} has their keys. The last reason: {}",
            report.rejection
        );
        Err(problem("ChangesRejected", message))
    });
    let flows = first("ChangesWaiting", "The store is putting some changes off", |report| {
        (report.waiting > 0).then_some(&report.wait_reason)
    });
    let follows = first("NotListening", "Changes to the table are not heard, so every read goes to it", |report| {
        Some(&report.deafness)
    });
    let figures =
        |figure: fn(&StoreReport) -> u64| reports.iter().map(move |(_, report)| figure(report).min(1 << 40) as i64);
    let (warming, warmed): (i64, i64) = (figures(|it| it.warming).sum(), figures(|it| it.warmed).sum());
    let is_warm = unless(warming > 0, WARMING_UP, || {
        format!("Warming up. {warming} partitions are being filled from the store, and {warmed} items are loaded.")
    });
    let unsaved: i64 = figures(|it| it.unsaved).sum();
    let is_filled = unless(unsaved > 0, "StoringMemory", || {
        format!("Storing what was in memory before the store was added. {unsaved} items are left.")
    });
    TierPolicyStatus {
        common: common([
            ("Ready", "Resolved", resolved.and(answers.clone())),
            ("Reachable", "Answering", answers.and(is_tried)),
            ("Accepted", "NothingRejected", rejection),
            ("Flowing", "NothingWaiting", flows),
            ("Following", "AsAsked", follows),
            (
                "Maintained",
                "InOrder",
                first("NeedsAttention", "The store needs attention", |report| Some(&report.warning)),
            ),
            ("Effective", "AllApply", unless(!idle.is_empty(), "SettingsIgnored", || idle.join(" "))),
            ("Warm", "NothingToLoad", is_warm),
            ("Filled", "NothingLeft", is_filled),
        ]),
        partitions_warming: Some(warming),
        items_warmed: Some(warmed),
        items_unsaved: Some(unsaved),
        backlog: Some(figures(|report| report.backlog).sum()),
        oldest_dirty_seconds: figures(|report| report.oldest.as_secs()).max().or(Some(0)),
        rejected: Some(figures(|report| report.rejected).sum()),
    }
}

/// What a person should know of it.
pub fn troubles(status: &TierPolicyStatus) -> Vec<String> {
    let failing = status.common.conditions.iter().filter(|it| it.status == "False" && it.reason != NOT_TRIED);
    let mut messages = Vec::from_iter(failing.map(|condition| condition.message.clone()));
    messages.dedup();
    messages
}
