//! A member whose memory limit changes while it runs.

use larder_e2e::{
    dev::{Dev, Member, cache, resource},
    wait_until,
};

const MIB: usize = 1 << 20;

fn resize(dev: &Dev, member: &Member, mebibytes: usize) {
    std::fs::write(dev.path(&format!("state/memory/{}", member.name)), (mebibytes * MIB).to_string()).unwrap();
}

#[test]
fn budget_and_share_follow_the_limit() {
    let resources = resource("CacheCluster", "shop", "memory: 128Mi") + &cache("sessions", "copies: 1, partitions: 40");
    let dev = Dev::start(&resources, &["--members", "2"]);
    let member = dev.members().remove(0);
    let budget = || member.metric("larder_budget_bytes") as usize;
    resize(&dev, &member, 384);
    wait_until("a larger budget and share", || budget() > 200 * MIB && member.metric("larder_copies{") >= 29.0);
    resize(&dev, &member, 128);
    wait_until("a smaller budget and share", || budget() < 100 * MIB && member.metric("larder_copies{") <= 21.0);
}

#[test]
fn a_member_shrunk_below_its_items_keeps_them() {
    let dev = Dev::start(&cache("sessions", "copies: 1, partitions: 16, eviction: None"), &["--members", "2"]);
    let member = dev.members().remove(0);
    let mut connection = member.connect();
    let value = |number: usize| vec![number as u8; 100 << 10];
    for number in 0..800 {
        redis::cmd("SET").arg(number).arg(value(number)).exec(&mut connection).unwrap();
    }
    let held = member.metric("larder_item_bytes");
    resize(&dev, &member, 64);
    wait_until("the budget to fall below what was held", || member.metric("larder_budget_bytes") < held);
    wait_until("copies to move away", || member.metric("larder_item_bytes") < member.metric("larder_budget_bytes"));
    for number in 0..800 {
        assert!(redis::cmd("GET").arg(number).query::<Vec<u8>>(&mut connection).unwrap() == value(number), "{number}");
    }
}
