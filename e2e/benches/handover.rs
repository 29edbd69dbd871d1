//! How long six full members of `larder dev`, with default settings, take to hand everything over to dedicated members.

use std::time::{Duration, Instant};

use larder_e2e::{
    dev::{Dev, cache},
    fill, keys, wait_until,
    workload::report_median,
};

/// A pod's default grace period.
const GRACE: Duration = Duration::from_secs(30);
/// The share of the budgets that is filled. A little beyond it, the fullest member refuses writes.
const FULL: f64 = 0.95;

/// From the signal until the last of the application's members has ended.
fn hand_over(dev: &Dev) -> Duration {
    let began = Instant::now();
    let took = std::thread::scope(|scope| {
        scope.spawn(|| dev.ask(&["dev", "scale", "0"]).unwrap());
        wait_until("the members to end", || dev.members().is_empty());
        began.elapsed()
    });
    dev.ask(&["dev", "scale", "1"]).unwrap();
    took
}

fn main() {
    report_median("16 kB", GRACE, || {
        let dev = Dev::start(&cache("sessions", "redisDatabase: 0"), &[]);
        let keys = fill::to_share(&mut dev.members()[0].connect(), FULL, || dev.fullness());
        let took = hand_over(&dev);
        assert_eq!(fill::lost(&mut dev.members()[0].connect(), keys), 0);
        took
    });
    report_median("100 bytes", GRACE, || {
        let dev = Dev::start(&cache("sessions", "redisDatabase: 0"), &[]);
        let mut connection = dev.members()[0].connect();
        let mut count = 0;
        while dev.fullness() < FULL {
            keys::write(&mut connection, count..count + 20_000);
            count += 20_000;
        }
        let took = hand_over(&dev);
        keys::assert_intact(&mut dev.members()[0].connect(), 0..count);
        took
    });
}
