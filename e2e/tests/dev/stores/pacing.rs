//! The commit interval under `Behind`.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Instant,
};

use larder_e2e::{
    dev::{Dev, Member, resource},
    keys,
    servers::S3,
    wait_until,
};

use super::{catalog, flush, total};

const COMMITS: &str = "larder_store_commits_total";
const INTERVAL: &str = "larder_store_interval_seconds";

/// Some 180 of [`keys`] fill a batch.
fn start(s3: &S3, spec: &str, members: &str) -> Dev {
    // A handover to a dedicated member commits at once.
    let cluster = resource("CacheCluster", "shop", "dedicated: {maxAutomatic: 0}");
    Dev::start(
        &(cluster + &catalog(&s3.policy(spec).replace("secretRef:", "packing: {size: 64Ki}, secretRef:"))),
        &["--members", members],
    )
}

/// Keeps so many keys dirty while `work` runs.
fn while_writing(member: &Member, count: usize, work: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (stop, mut connection) = (AtomicBool::new(false), member.connect());
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !stop.load(Relaxed) {
                keys::write(&mut connection, 0..count);
                std::thread::sleep(std::time::Duration::from_millis(20));
            }
        });
        let _stop = Stop(&stop);
        work();
    });
}

/// `least` is the seconds between two commits, which a busy machine can only lengthen.
fn assert_gaps(dev: &Dev, commits: f64, least: f64) {
    let (began, before) = (Instant::now(), total(dev, COMMITS));
    wait_until("the commits", || total(dev, COMMITS) >= before + commits + 1.0);
    assert!(began.elapsed().as_secs_f64() >= commits * least, "{:?}", began.elapsed());
}

#[test]
fn full_batches_keep_the_interval_until_a_flush() {
    let s3 = S3::start();
    let (dev, began) = (start(&s3, "maxDelay: 1h, interval: {floor: 2s, ceiling: 2s}", "1"), Instant::now());
    let allowed = || began.elapsed().as_secs_f64() / 2.0 + 1.0;
    keys::write(&mut dev.members()[0].connect(), 0..20_000);
    wait_until("a few commits", || total(&dev, COMMITS) >= 3.0);
    assert!(total(&dev, COMMITS) <= allowed());
    flush(&dev);
    assert!(total(&dev, COMMITS) > 100.0 && total(&dev, COMMITS) > allowed());
}

#[test]
fn changes_gather_for_longer_while_the_store_is_slow() {
    let s3 = S3::start();
    let dev = start(&s3, "", "1");
    while_writing(&dev.members()[0], 10, || {
        assert_gaps(&dev, 2.0, 0.9);
        s3.write_millis.store(250, Relaxed);
        wait_until("the interval to grow", || total(&dev, INTERVAL) >= 0.22);
        assert_gaps(&dev, 6.0, 1.35);
        s3.write_millis.store(0, Relaxed);
        wait_until("the interval to shrink", || total(&dev, INTERVAL) < 0.15);
    });
}

#[test]
fn members_that_start_at_unequal_intervals_come_to_equal_shares() {
    let s3 = S3::start();
    s3.write_millis.store(100, Relaxed);
    let dev = start(&s3, "", "2");
    while_writing(&dev.members()[0], 4000, || {
        wait_until("the first two to back off", || dev.members().iter().all(|it| it.metric(INTERVAL) > 0.1));
        // The others begin at 10 ms.
        dev.ask(&["dev", "scale", "4"]).unwrap();
        let (members, each) =
            (dev.members(), |members: &[Member], name| Vec::from_iter(members.iter().map(|it| it.metric(name))));
        wait_until("equal intervals and equal shares", || {
            let before = each(&members, COMMITS);
            wait_until("the commits", || total(&dev, COMMITS) >= before.iter().sum::<f64>() + 60.0);
            let shares = Vec::from_iter(each(&members, COMMITS).iter().zip(before).map(|(now, before)| now - before));
            let fairness = shares.iter().sum::<f64>().powi(2) / (4.0 * shares.iter().map(|it| it * it).sum::<f64>());
            let intervals = each(&members, INTERVAL);
            println!("shares {shares:?}, intervals {intervals:.2?}");
            // Four members that each keep a store of 100 ms just busy commit every 400 ms.
            fairness >= 0.95 && intervals.iter().all(|interval| (0.2..1.0).contains(interval))
        });
    });
}

#[test]
fn tolerance_and_back_off_say_whether_a_wavering_latency_stretches_the_interval() {
    for (tuning, stretches) in [
        ("tolerance: 1, backOff: 10", true),
        ("tolerance: 10, backOff: 10", false),
        ("tolerance: 1, backOff: 0", false),
    ] {
        let s3 = S3::start();
        s3.write_millis.store(40, Relaxed);
        // Batches are full and no change is overdue, so the interval alone spaces the commits.
        let dev = start(&s3, &format!("maxDelay: 1h, interval: {{speedUp: 1, {tuning}}}"), "1");
        while_writing(&dev.members()[0], 1000, || {
            if stretches {
                wait_until("the interval to stretch", || total(&dev, INTERVAL) > 1.0);
                assert_gaps(&dev, 4.0, 0.75);
            } else {
                wait_until("many commits", || total(&dev, COMMITS) >= 40.0 && total(&dev, INTERVAL) < 0.5);
            }
        });
    }
}
