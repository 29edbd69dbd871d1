//! Which peer protocol a cluster speaks as sidecars of two releases come and go.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use larder_coordinator::{Coordinator, Inputs, Pod};
use larder_placement::{ClusterMap, MemberId, Protocol, Report, Time};

struct Cluster {
    coordinator: Coordinator,
    reports: BTreeMap<u64, Report>,
}

impl Cluster {
    /// Of one member of this release.
    fn new(outgrows_first: bool) -> Self {
        let pods =
            (0..3).map(|number| (number.to_string(), Pod { labels: Some(Vec::new()), ..Pod::default() })).collect();
        let inputs = Inputs { failure_timeout: Duration::from_secs(2), pods, ..Inputs::default() };
        let mut cluster =
            Self { coordinator: Coordinator::new(ClusterMap::default(), inputs, Time(0)), reports: BTreeMap::new() };
        cluster.join(0, Some(Report { protocol: Protocol::LATEST, outgrows_first, ..Report::default() }));
        cluster
    }

    fn join(&mut self, number: u64, report: Option<Report>) {
        self.coordinator.handle_hello(MemberId(number), number.to_string(), String::new(), Time(0));
        self.reports.extend(report.map(|report| (number, report)));
    }

    /// The protocol, and whether each member may hold copies.
    fn settle(&mut self) -> (Protocol, Vec<bool>) {
        for _ in 0..10 {
            for (&number, report) in &self.reports {
                let report = Report { epoch: self.coordinator.map().epoch, ..report.clone() };
                self.coordinator.handle_report(MemberId(number), report, Time(0));
            }
            if let Some(map) = self.coordinator.propose(Time(0), 0) {
                self.coordinator.handle_stored(Arc::new(map));
            }
        }
        let map = self.coordinator.map();
        (map.protocol, map.members.iter().map(|member| member.stores()).collect())
    }
}

#[test]
fn a_member_is_not_taken_for_old_before_it_has_reported() {
    let mut cluster = Cluster::new(true);
    assert_eq!(cluster.settle(), (Protocol::LATEST, vec![true]));
    cluster.join(1, None);
    assert_eq!(cluster.settle(), (Protocol::LATEST, vec![true]));
    cluster.reports.insert(1, Report { protocol: Protocol::LATEST, ..Report::default() });
    assert_eq!(cluster.settle(), (Protocol::LATEST, vec![true, true]));
}

#[test]
fn an_old_member_holds_copies_only_once_the_cluster_has_nothing_that_it_cannot_hold() {
    let mut cluster = Cluster::new(true);
    cluster.settle();
    cluster.join(1, Some(Report::default()));
    assert_eq!(cluster.settle(), (Protocol::LATEST, vec![true, false]));
    cluster.reports.get_mut(&0).unwrap().outgrows_first = false;
    assert_eq!(cluster.settle(), (Protocol::FIRST, vec![true, true]));
}
