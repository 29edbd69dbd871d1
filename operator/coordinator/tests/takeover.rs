//! What a replica makes of the streams that it has had while another led.

use std::{sync::Arc, time::Duration};

use larder_coordinator::{Coordinator, Inputs, Pod};
use larder_placement::{ClusterMap, Epoch, MemberId, MemberState, Report, Time};

const FIRST_RUN: MemberId = MemberId(1);
const SECOND_RUN: MemberId = MemberId(2);
const NOW: Time = Time(0);

fn replica() -> Coordinator {
    let pods = [("pod".to_owned(), Pod { labels: Some(Vec::new()), ..Pod::default() })].into();
    Coordinator::new(
        ClusterMap::default(),
        Inputs { failure_timeout: Duration::from_secs(2), pods, ..Inputs::default() },
        NOW,
    )
}

fn hear(replica: &mut Coordinator, id: MemberId, epoch: Epoch) {
    replica.handle_hello(id, "pod".into(), String::new(), NOW);
    replica.handle_report(id, Report { epoch, ..Report::default() }, NOW);
}

fn admit(leader: &mut Coordinator, id: MemberId) -> Arc<ClusterMap> {
    hear(leader, id, leader.map().epoch);
    let map = Arc::new(leader.propose(NOW, 0).unwrap());
    leader.handle_stored(map.clone());
    map
}

#[test]
fn the_stream_of_a_sidecars_earlier_run_does_not_end_its_present_one() {
    let (mut leader, mut standby) = (replica(), replica());
    hear(&mut standby, FIRST_RUN, admit(&mut leader, FIRST_RUN).epoch);
    let map = admit(&mut leader, SECOND_RUN);
    assert_eq!(Vec::from_iter(map.members.iter().map(|it| (it.id, it.state))), [(SECOND_RUN, MemberState::Up)]);
    standby.take_over(ClusterMap::clone(&map), NOW);
    assert_eq!(standby.propose(NOW, 0), None);
}

#[test]
fn a_leader_learns_from_the_members_that_its_predecessor_stored_one_more_map() {
    let (mut deposed, mut leader) = (replica(), replica());
    leader.take_over(ClusterMap::default(), NOW);
    let last = admit(&mut deposed, FIRST_RUN);
    hear(&mut leader, FIRST_RUN, last.epoch);
    assert!(leader.is_behind());
    leader.handle_stored(last);
    assert!(!leader.is_behind());
}
