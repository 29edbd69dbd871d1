//! The member's report, with the figures that only the process can measure.

use std::{sync::Arc, time::Duration};

use larder_placement::Time;
use larder_proto::control::Report;
use tokio::runtime::Handle;

use crate::{
    clock,
    driver::{Driver, State},
};

/// Averages processor use and request rate over about ten seconds.
pub struct Meter {
    last: (Time, Duration, u64),
    cpu: f64,
    rate: f64,
}

impl Meter {
    pub fn new() -> Self {
        Self { last: (clock::time(), clock::cpu(), 0), cpu: 0.0, rate: 0.0 }
    }

    pub fn report(&mut self, driver: &Arc<Driver>, leader_silence: Duration) -> Report {
        let (now, cpu) = (clock::time(), clock::cpu());
        let (mut report, served) = driver.turn(|State { member, .. }| {
            let stores = driver.stores.reports(member, &driver.disk).into_iter().map(|(report, _)| report).collect();
            (
                larder_placement::Report {
                    stores,
                    spans: driver.spans.report(),
                    vacancies: driver.vacancies.report(),
                    leader_silence,
                    ..member.report()
                },
                member.served(),
            )
        });
        let served = served + driver.metrics.local_reads.get();
        report.heat = Some(driver.heat.report(&driver.map(), served, now));
        let seconds = now.since(self.last.0).as_secs_f64();
        if seconds >= 1.0 {
            let weight = (seconds / 10.0).min(1.0);
            let cores = cpu.saturating_sub(self.last.1).as_secs_f64() / seconds;
            self.cpu += weight * (cores / Handle::current().metrics().num_workers() as f64 - self.cpu);
            self.rate += weight * ((served - self.last.2) as f64 / seconds - self.rate);
            self.last = (now, cpu, served);
        }
        (report.load.cpu, report.load.requests_per_second, report.leaving) = (self.cpu, self.rate, driver.is_leaving());
        driver.metrics.request_rate.set(self.rate as i64);
        Report::new(report, now)
    }
}
