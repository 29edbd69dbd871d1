use std::time::Duration;

use crate::outages::{
    Fault::{Cut, CutButForTheApi, Freeze, PowerLoss},
    round,
};

#[test]
fn bundled_each_zone_goes_down_in_turn_five_times() {
    let mut waits = Vec::new();
    for (number, fault) in (1..).zip([PowerLoss, Freeze, Cut, CutButForTheApi, PowerLoss]) {
        println!("\nRound {number}");
        waits.extend(round(&format!("round-{number}"), &[fault; 3], true).iter().map(|outcome| outcome.longest_wait));
    }
    assert!(waits.iter().all(|wait| *wait < Duration::from_secs(5)), "{waits:?}");
}
