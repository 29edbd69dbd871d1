//! The longest that a writer on a living member of `larder dev` waits, with default settings.
//!
//! Cutting links takes a firewall, so the benchmark runs itself again in a network namespace of its own.

use std::{process::Command, time::Duration};

use larder_e2e::{
    dev::{Dev, Member, cache},
    keys, run,
    workload::{Clients, now, report_median},
};
use rustix::process::Signal;

const INSIDE: &str = "LARDER_BENCH_NAMESPACE";

/// Drops every packet of the sockets that the member has, other than those of its Redis port.
fn cut_off(member: &Member) {
    let sockets = run(Command::new("ss").arg("-Htanp")).unwrap();
    let own = sockets.lines().filter(|line| line.contains(&format!("pid={},", member.pid)));
    let addresses = own.filter_map(|line| line.split_whitespace().nth(3)).filter(|&address| address != member.redis);
    let ports = addresses.filter_map(|address| address.rsplit(':').next()).collect::<Vec<_>>().join(",");
    let rules = format!("tcp sport {{ {ports} }} drop; tcp dport {{ {ports} }} drop;");
    run(Command::new("nft")
        .arg(format!("table ip cut {{ chain cut {{ type filter hook input priority 0; {rules} }}; }}")))
    .unwrap();
}

fn measure(name: &str, target: u64, fault: impl Fn(&Dev, &Member)) {
    report_median(name, Duration::from_millis(target), || {
        let dev = Dev::start(&cache("sessions", "redisDatabase: 0"), &[]);
        let members = dev.members();
        let (victim, others) = members.split_last().unwrap();
        keys::write(&mut victim.connect(), 0..100_000);
        let mut clients = Clients::start(others, true);
        let began = now();
        fault(&dev, victim);
        clients.wait_for_progress(others);
        let records = clients.finish(&others[0]);
        records.assert_flawless();
        run(Command::new("nft").arg("flush ruleset")).unwrap();
        records.longest_write(began, &victim.name)
    });
}

fn main() {
    if std::env::var_os(INSIDE).is_none() {
        let inside = Command::new("unshare")
            .args(["--map-root-user", "--net"])
            .arg(std::env::current_exe().unwrap())
            .env(INSIDE, "1")
            .status();
        return assert!(inside.unwrap().success());
    }
    run(Command::new("ip").args(["link", "set", "lo", "up"])).unwrap();
    measure("kill -9", 400, |_, victim| victim.signal(Signal::KILL));
    measure("freeze", 3000, |_, victim| victim.signal(Signal::STOP));
    measure("cut off", 3000, |_, victim| cut_off(victim));
    measure("handover", 100, |dev, _| _ = dev.ask(&["dev", "scale", "5"]).unwrap());
}
