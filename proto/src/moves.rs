//! A member's report on a move of keys, to and from the wire.

use larder_placement::{self as placement, CacheId, MemberId, MoveProgress};

use crate::control::{Flow, MoveReport};

impl From<placement::MoveReport> for MoveReport {
    fn from(report: placement::MoveReport) -> Self {
        let flow = |placement::Flow { member, arriving, leaving }| Flow { member: member.0, arriving, leaving };
        Self {
            cache: report.cache.0,
            is_done: report.progress == MoveProgress::Done,
            has_failed: report.progress == MoveProgress::Failed,
            room: report.room,
            slice_bytes: report.slice_bytes,
            flows: report.flows.into_iter().map(flow).collect(),
            bytes: report.bytes,
            largest: report.largest,
            runtime_region: report.runtime_region,
        }
    }
}

impl From<MoveReport> for placement::MoveReport {
    fn from(report: MoveReport) -> Self {
        let flow = |Flow { member, arriving, leaving }| placement::Flow { member: MemberId(member), arriving, leaving };
        let progress = match (report.has_failed, report.is_done) {
            (true, _) => MoveProgress::Failed,
            (false, true) => MoveProgress::Done,
            (false, false) => MoveProgress::Working,
        };
        Self {
            cache: CacheId(report.cache),
            progress,
            room: report.room,
            slice_bytes: report.slice_bytes,
            flows: report.flows.into_iter().map(flow).collect(),
            bytes: report.bytes,
            largest: report.largest,
            runtime_region: report.runtime_region.map(|name| name.chars().take(200).collect()),
        }
    }
}
