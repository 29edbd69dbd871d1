//! The member's report, with the figures that only the process can measure.

use std::{sync::Arc, time::Duration};

use larder_placement::Time;
use larder_proto::control::Report;
use tokio::runtime::Handle;

use crate::{
    clock,
    core::Core,
    services::{stores::Stores, vacancy::Vacancies},
    spans::Spans,
};

struct Sample {
    at: Time,
    cpu: Duration,
    served: u64,
}

/// Averages processor use and request rate over about ten seconds.
pub struct Meter {
    spans: Arc<Spans>,
    vacancies: Arc<Vacancies>,
    last: Sample,
    cpu: f64,
    rate: f64,
}

impl Meter {
    pub fn new(spans: Arc<Spans>, vacancies: Arc<Vacancies>) -> Self {
        Self { spans, vacancies, last: Sample { at: clock::time(), cpu: clock::cpu(), served: 0 }, cpu: 0.0, rate: 0.0 }
    }

    pub fn report(&mut self, core: &Core, stores: &Stores, leader_silence: Duration) -> Report {
        let mut now = Sample { at: clock::time(), cpu: clock::cpu(), served: core.metrics.local_reads.get() };
        let mut report = core.turn(|state| {
            now.served += state.member.served();
            larder_placement::Report {
                stores: stores.reports(&state.member).into_iter().map(|(report, _)| report).collect(),
                spans: self.spans.report(),
                vacancies: self.vacancies.report(),
                leader_silence,
                leaving: core.is_leaving(),
                ..state.member.report()
            }
        });
        let at = now.at;
        report.heat = Some(core.heat.report(&core.map(), now.served, at));
        self.average(now);
        report.load.cpu = self.cpu;
        report.load.requests_per_second = self.rate;
        core.metrics.request_rate.set(self.rate as i64);
        Report::new(report, at)
    }

    fn average(&mut self, now: Sample) {
        let seconds = now.at.since(self.last.at).as_secs_f64();
        if seconds >= 1.0 {
            let weight = (seconds / 10.0).min(1.0);
            let cores = now.cpu.saturating_sub(self.last.cpu).as_secs_f64() / seconds;
            self.cpu += weight * (cores / Handle::current().metrics().num_workers() as f64 - self.cpu);
            self.rate += weight * ((now.served - self.last.served) as f64 / seconds - self.rate);
            self.last = now;
        }
    }
}
