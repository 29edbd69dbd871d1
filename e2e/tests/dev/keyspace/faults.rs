//! Transactions while their coordinators and their keys' members die, freeze and leave.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    thread,
};

use larder_e2e::{dev::Member, wait_until};
use rustix::process::Signal;

use super::{eval, exec, numbers};
use crate::values::{ordinary, to};

const ACCOUNTS: usize = 16;
const TOKENS: usize = 8;

/// Moves an amount and a token, and counts that. It ends with its member, or when it is told to.
fn keep_moving(member: &Member, name: usize, count: &AtomicUsize, stop: &AtomicBool) -> redis::RedisResult<()> {
    let mut connection = member.connect();
    let script = "redis.call('decrby', KEYS[1], 3) redis.call('incrby', 'account:' .. ARGV[1], 3)
        return redis.call('incr', KEYS[2])";
    while !stop.load(Relaxed) {
        let [from, to] = [(); 2].map(|()| fastrand::usize(..ACCOUNTS));
        let (account, counter) = (format!("account:{from}"), format!("count:{name}"));
        let counted: usize = match from % 2 {
            0 => redis::cmd("EVAL").arg((script, 2, account, counter, to)).query(&mut connection)?,
            _ => {
                let mut both = redis::pipe();
                both.atomic().decr(account, 5).ignore().incr(format!("account:{to}"), 5).ignore().incr(counter, 1);
                both.query::<(usize,)>(&mut connection)?.0
            }
        };
        assert_eq!(counted, count.fetch_add(1, Relaxed) + 1, "each happens once");
        redis::cmd("LMOVE")
            .arg((format!("tokens:{from}"), format!("tokens:{to}"), "LEFT", "RIGHT"))
            .exec(&mut connection)?;
    }
    Ok(())
}

#[test]
fn nothing_is_half_done_or_done_twice_and_no_lock_outlives_its_holder() {
    let dev = ordinary();
    let (members, counts, stop) = (dev.members(), [(); 6].map(|()| AtomicUsize::new(0)), AtomicBool::new(false));
    let mut raw = to(&members[0]);
    (0..TOKENS).for_each(|token| _ = raw.say(&format!("RPUSH tokens:{token} {token}")));
    let mut audit = || {
        let all = |command: &str| Vec::from_iter((0..ACCOUNTS).map(|number| command.replace('#', &number.to_string())));
        let (balances, tokens) = (exec(&mut raw, &all("GET account:#")), exec(&mut raw, &all("LRANGE tokens:# 0 -1")));
        assert!(balances.starts_with('*') && numbers(&balances).iter().sum::<i64>() == 0, "{balances}");
        assert_eq!(numbers(&tokens).len(), TOKENS, "{tokens}");
    };
    thread::scope(|scope| {
        let (counts, stop) = (&counts, &stop);
        let clients = Vec::from_iter(
            members.iter().enumerate().map(|(at, it)| scope.spawn(move || keep_moving(it, at, &counts[at], stop))),
        );
        let mut go_on = |left: usize| {
            let before = Vec::from_iter(counts[..left].iter().map(|count| count.load(Relaxed)));
            wait_until("every living client to get on", || {
                audit();
                (0..left).all(|at| clients[at].is_finished() || counts[at].load(Relaxed) >= before[at] + 10)
            });
        };
        let ended = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            for (left, signal) in [(5, Signal::KILL), (4, Signal::STOP), (3, Signal::TERM)] {
                go_on(left + 1);
                members[left].signal(signal);
                go_on(left);
                if signal == Signal::STOP {
                    members[left].signal(Signal::KILL);
                }
                dev.wait_healed(left);
            }
        }));
        stop.store(true, Relaxed);
        clients.into_iter().take(3).for_each(|client| client.join().unwrap().unwrap());
        ended.unwrap();
    });
    audit();
    wait_until("every transaction to be finished", || {
        members[..3].iter().all(|member| member.metric("larder_unfinished_transactions") == 0.0)
    });
}

#[test]
fn a_long_script_neither_holds_its_member_up_nor_fails_by_being_throttled() {
    let dev = ordinary();
    let (members, is_done) = (dev.members(), AtomicBool::new(false));
    let names = |status: serde_json::Value| {
        status["members"].as_array().unwrap().iter().map(|it| it["state"].clone()).collect::<Vec<_>>()
    };
    let busy = "redis.call('set', KEYS[1], 'before') local began = os.clock()
        while os.clock() < began + 3 do end return redis.call('set', KEYS[1], 'after')";
    thread::scope(|scope| {
        scope.spawn(|| {
            assert_eq!(eval(&mut to(&members[0]), busy, &["key"]), "+OK");
            is_done.store(true, Relaxed);
        });
        // It runs for about a third of the time, so the script takes longer than its limit by the wall's clock.
        let (mut raw, mut answered) = (to(&members[0]), 0);
        while !is_done.load(Relaxed) {
            for (signal, millis) in [(Signal::STOP, 60), (Signal::CONT, 30)] {
                members[0].signal(signal);
                thread::sleep(std::time::Duration::from_millis(millis));
            }
            assert_ne!(raw.say("GET key"), "'before'");
            answered += 1;
        }
        assert!(answered >= 10, "its member answered {answered} times meanwhile");
    });
    assert_eq!(names(dev.json(&["status"])), ["up"; 6]);
    assert!(!dev.output().contains("down"), "{}", dev.output());
}
