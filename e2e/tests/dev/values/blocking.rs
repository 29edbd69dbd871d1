//! Clients that wait for an element.

use std::{
    sync::{
        Mutex,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    thread,
};

use larder_e2e::{dev::Member, wait_until};
use rustix::process::Signal;

use super::{ordinary, to, wait_blocked};

#[test]
fn each_blocking_command_is_woken_by_a_write_through_another_member() {
    let dev = ordinary();
    let members = dev.members();
    assert_eq!(members[0].say("XGROUP CREATE grouped group $ MKSTREAM"), "OK");
    let cases = [
        ("BLPOP none a 0", "RPUSH a x", "*2 'a' 'x'"),
        ("BRPOP b none 0", "RPUSH b x y", "*2 'b' 'y'"),
        ("BLMOVE c elsewhere LEFT RIGHT 0", "RPUSH c x", "'x'"),
        ("BRPOPLPUSH {d}1 {d}2 0", "RPUSH {d}1 x", "'x'"),
        ("BLMPOP 0 2 none e LEFT COUNT 2", "RPUSH e x y z", "*2 'e' *2 'x' 'y'"),
        ("BZPOPMIN none f 0", "ZADD f 1 x 2 y", "*3 'f' 'x' '1'"),
        ("BZPOPMAX g 0", "ZADD g 1 x 2 y", "*3 'g' 'y' '2'"),
        ("BZMPOP 0 1 h MIN", "ZADD h 1 x", "*2 'h' *1 *2 'x' '1'"),
        ("XREAD BLOCK 0 STREAMS i 0", "XADD i 1-1 f v", "*1 *2 'i' *1 *2 '1-1' *2 'f' 'v'"),
        (
            "XREADGROUP GROUP group me BLOCK 0 STREAMS grouped >",
            "XADD grouped 1-1 f v",
            "*1 *2 'grouped' *1 *2 '1-1' *2 'f' 'v'",
        ),
        ("BLPOP j 0", "RENAME elsewhere j", "*2 'j' 'x'"),
    ];
    for (number, (waiting, writing, reply)) in cases.into_iter().enumerate() {
        let (member, mut waiter) = (&members[number % 6], to(&members[number % 6]));
        waiter.begin(waiting);
        wait_blocked(member, 1);
        assert!(!to(&members[(number + 1) % 6]).say(writing).starts_with('-'), "{writing}");
        assert_eq!(waiter.receive().to_string(), reply, "{waiting}");
    }
    assert_eq!(to(&members[0]).say("BLPOP none other 0.05"), "*-1");
}

#[test]
fn the_first_to_wait_is_served_first_and_one_that_has_gone_takes_nothing() {
    let dev = ordinary();
    let members = dev.members();
    let mut waiters = Vec::from_iter((1..=4).map(|count| {
        let mut waiter = to(&members[0]);
        waiter.begin("BLPOP queue 0");
        wait_blocked(&members[0], count);
        waiter
    }));
    drop(waiters.remove(1));
    wait_blocked(&members[0], 3);
    assert_eq!(to(&members[1]).say("RPUSH queue a b c d"), ":4");
    let served = Vec::from_iter(waiters.iter_mut().map(|waiter| waiter.receive().1[1].0.clone()));
    assert_eq!(served, ["'a'", "'b'", "'c'"]);
    assert_eq!(to(&members[2]).say("LRANGE queue 0 -1"), "*1 'd'");

    let id = waiters[0].say("CLIENT ID");
    waiters[0].begin("BLPOP empty 0");
    wait_blocked(&members[0], 1);
    assert_eq!(waiters[1].say(&format!("CLIENT UNBLOCK {} ERROR", &id[1..])), ":1");
    assert!(waiters[0].receive().0.starts_with("-UNBLOCKED"));
}

const QUEUES: usize = 24;

/// Even queues are lists, and odd ones are streams with a group.
fn consume(member: &Member, queue: usize, taken: &Mutex<Vec<usize>>) {
    let mut connection = to(member);
    loop {
        connection.begin(&if queue.is_multiple_of(2) {
            format!("BLPOP queue:{queue} 0")
        } else {
            format!("XREADGROUP GROUP group {} COUNT 1 BLOCK 0 STREAMS queue:{queue} >", member.name)
        });
        let reply = connection.receive().to_string();
        match reply.rsplit('\'').nth(1).unwrap_or_else(|| panic!("{reply}")) {
            "end" => return,
            element => taken.lock().unwrap().push(element.parse().unwrap()),
        }
    }
}

fn pushing(queue: usize, element: &str) -> String {
    if queue.is_multiple_of(2) {
        format!("RPUSH queue:{queue} {element}")
    } else {
        format!("XADD queue:{queue} * f {element}")
    }
}

#[test]
fn members_that_die_freeze_and_leave_under_blocked_consumers_lose_and_repeat_nothing() {
    let dev = ordinary();
    let staying = &dev.members()[..2];
    let mut producer = to(&staying[0]);
    for queue in (1..QUEUES).step_by(2) {
        assert_eq!(producer.say(&format!("XGROUP CREATE queue:{queue} group $ MKSTREAM")), "+OK");
    }
    let (taken, pushed, is_done) = (Mutex::new(Vec::new()), AtomicUsize::new(0), AtomicBool::new(false));
    thread::scope(|scope| {
        for (member, queue) in staying.iter().flat_map(|member| (0..QUEUES).map(move |queue| (member, queue))) {
            let taken = &taken;
            scope.spawn(move || consume(member, queue, taken));
        }
        let producing = scope.spawn(|| {
            while !is_done.load(Relaxed) {
                let number = pushed.load(Relaxed);
                let reply = producer.say(&pushing(number % QUEUES, &number.to_string()));
                assert!(!reply.starts_with('-'), "{reply}");
                pushed.fetch_add(1, Relaxed);
            }
            (0..2 * QUEUES).for_each(|queue| _ = producer.say(&pushing(queue % QUEUES, "end")));
        });
        let progress = || {
            let before = taken.lock().unwrap().len();
            wait_until("more to be taken", || taken.lock().unwrap().len() > before + 200 || producing.is_finished());
        };
        for signal in [Signal::KILL, Signal::TERM, Signal::STOP, Signal::KILL] {
            progress();
            let member = dev.members().remove(2);
            assert!(staying.iter().all(|other| other.pid != member.pid));
            member.signal(signal);
            progress();
            if signal == Signal::STOP {
                member.signal(Signal::KILL);
            }
            dev.wait_healed(5);
            dev.ask(&["dev", "scale", "6"]).unwrap();
        }
        is_done.store(true, Relaxed);
    });
    let mut taken = taken.into_inner().unwrap();
    taken.sort_unstable();
    assert!(taken.iter().copied().eq(0..pushed.load(Relaxed)), "{} were taken of {pushed:?}", taken.len());
}
