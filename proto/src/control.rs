//! The control stream's messages.

use std::{collections::BTreeMap, fmt, time::Duration};

use larder_placement::{self as placement, CacheId, Epoch, Load, MemberId, PartitionId, Shard, Time};

tonic::include_proto!("larder.control.v1");

/// The largest message on the stream. A stored map is limited to 1 MiB by the API server.
pub const MAX_MESSAGE: usize = 8 << 20;

/// The metadata in which a member names the replicas that it has a stream to.
pub const ATTENDS: &str = "larder-attends";

impl fmt::Debug for Hello {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Hello").field("address", &self.address).finish_non_exhaustive()
    }
}

impl fmt::Debug for Postgres {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Postgres").field("table", &self.table).finish_non_exhaustive()
    }
}

impl fmt::Debug for ObjectStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ObjectStore").field("url", &self.url).finish_non_exhaustive()
    }
}

impl fmt::Debug for Http {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Http").field("url", &self.url).finish_non_exhaustive()
    }
}

impl From<placement::StoreReport> for StoreReport {
    fn from(report: placement::StoreReport) -> Self {
        Self {
            cache: report.cache.0,
            failure: report.outcome.map(|outcome| outcome.err().unwrap_or_default()),
            backlog: report.backlog,
            oldest_millis: report.oldest.as_millis() as u64,
            rejected: report.rejected,
            rejection: report.rejection,
            is_set_up_wrong: report.is_set_up_wrong,
            waiting: report.waiting,
            wait_reason: report.wait_reason,
            warning: report.warning,
            deafness: report.deafness,
            warming: report.warming,
            warmed: report.warmed,
            unsaved: report.unsaved,
        }
    }
}

impl From<StoreReport> for placement::StoreReport {
    fn from(report: StoreReport) -> Self {
        // These end up in a status. The longest have the SQL that makes a table.
        let short = |text: String| text.chars().take(2000).collect::<String>();
        Self {
            cache: CacheId(report.cache),
            outcome: report.failure.map(|failure| if failure.is_empty() { Ok(()) } else { Err(short(failure)) }),
            backlog: report.backlog,
            oldest: Duration::from_millis(report.oldest_millis),
            rejected: report.rejected,
            rejection: short(report.rejection),
            is_set_up_wrong: report.is_set_up_wrong,
            waiting: report.waiting,
            wait_reason: short(report.wait_reason),
            warning: short(report.warning),
            deafness: short(report.deafness),
            warming: report.warming,
            warmed: report.warmed,
            unsaved: report.unsaved,
        }
    }
}

impl From<placement::Vacancy> for Vacancy {
    fn from(vacancy: placement::Vacancy) -> Self {
        Self { cache: vacancy.cache.0, epoch: vacancy.epoch.0, empty: vacancy.empty.0.into() }
    }
}

impl From<Vacancy> for placement::Vacancy {
    fn from(vacancy: Vacancy) -> Self {
        let empty = placement::BuiltInSet(vacancy.empty as u16);
        Self { cache: CacheId(vacancy.cache), epoch: Epoch(vacancy.epoch), empty }
    }
}

impl From<placement::Span> for Span {
    fn from(placement::Span { cache, prefixes, per_minute }: placement::Span) -> Self {
        Self { cache: cache.0, prefixes, per_minute }
    }
}

impl From<Span> for placement::Span {
    fn from(Span { cache, prefixes, per_minute }: Span) -> Self {
        // These end up in a status.
        let short = |prefix: &String| prefix.chars().filter(char::is_ascii_graphic).take(64).collect();
        Self { cache: CacheId(cache), prefixes: prefixes.iter().take(3).map(short).collect(), per_minute }
    }
}

impl From<placement::Heat> for Heat {
    fn from(placement::Heat { served, partitions, keys }: placement::Heat) -> Self {
        let partition = |placement::BusyPartition { shard, reads, writes }| BusyPartition {
            cache: shard.cache.0,
            partition: shard.partition.0.into(),
            reads,
            writes,
        };
        let key = |placement::BusyKey { shard, key, requests }| BusyKey {
            cache: shard.cache.0,
            partition: shard.partition.0.into(),
            key,
            requests,
        };
        Self {
            served,
            partitions: partitions.into_iter().map(partition).collect(),
            keys: keys.into_iter().map(key).collect(),
        }
    }
}

impl From<Heat> for placement::Heat {
    fn from(Heat { served, partitions, keys }: Heat) -> Self {
        let shard =
            |cache, number: u32| Some(Shard { cache: CacheId(cache), partition: PartitionId(number.try_into().ok()?) });
        let partition = |BusyPartition { cache, partition, reads, writes }| {
            Some(placement::BusyPartition { shard: shard(cache, partition)?, reads, writes })
        };
        // These end up in a status.
        let key = |BusyKey { cache, partition, key, requests }| {
            let key = key.chars().filter(|it| !it.is_control()).take(128).collect();
            Some(placement::BusyKey { shard: shard(cache, partition)?, key, requests })
        };
        Self {
            served,
            partitions: partitions.into_iter().filter_map(partition).take(Self::MAX_PARTITIONS).collect(),
            keys: keys.into_iter().filter_map(key).take(Self::MAX_KEYS).collect(),
        }
    }
}

impl Report {
    pub fn new(report: placement::Report, sent: Time) -> Self {
        let mut unsettled: BTreeMap<u64, Vec<u32>> = BTreeMap::new();
        for shard in report.unsettled {
            unsettled.entry(shard.cache.0).or_default().push(shard.partition.0.into());
        }
        Self {
            sent: sent.0,
            epoch: report.epoch.0,
            unsettled: unsettled.into_iter().map(|(cache, partitions)| Partitions { cache, partitions }).collect(),
            moves: report.moves.into_iter().map(Into::into).collect(),
            silent: report.silent.iter().map(|member| member.0).collect(),
            refused: report.refused.iter().map(|member| member.0).collect(),
            heard: report.heard.iter().map(|member| member.0).collect(),
            leader_silence_millis: report.leader_silence.as_millis() as u64,
            dirty: report.dirty,
            bytes: report.bytes,
            holdings: report.holdings.map(Into::into),
            leaving: report.leaving,
            memory: report.load.memory,
            cpu: report.load.cpu,
            protocol: report.protocol.0,
            requests_per_second: report.load.requests_per_second,
            latency_micros: report.load.latency.as_micros() as u64,
            stores: report.stores.into_iter().map(Into::into).collect(),
            spans: report.spans.into_iter().map(Into::into).collect(),
            vacancies: report.vacancies.into_iter().map(Into::into).collect(),
            heat: report.heat.map(Into::into),
        }
    }
}

impl From<Report> for placement::Report {
    fn from(report: Report) -> Self {
        let shards = |Partitions { cache, partitions }| {
            let numbers = partitions.into_iter().filter_map(|number| u16::try_from(number).ok());
            numbers.map(move |number| Shard { cache: CacheId(cache), partition: PartitionId(number) })
        };
        let sane = |figure: f64| if figure.is_finite() { figure.max(0.0) } else { 0.0 };
        Self {
            epoch: Epoch(report.epoch),
            protocol: placement::Protocol(report.protocol),
            unsettled: report.unsettled.into_iter().flat_map(shards).collect(),
            moves: report.moves.into_iter().map(Into::into).collect(),
            silent: report.silent.into_iter().map(MemberId).collect(),
            refused: report.refused.into_iter().map(MemberId).collect(),
            heard: report.heard.into_iter().map(MemberId).collect(),
            leader_silence: Duration::from_millis(report.leader_silence_millis),
            dirty: report.dirty,
            bytes: report.bytes,
            holdings: report.holdings.map(Into::into),
            leaving: report.leaving,
            stores: report.stores.into_iter().map(Into::into).collect(),
            spans: report.spans.into_iter().take(16).map(Into::into).collect(),
            vacancies: report.vacancies.into_iter().map(Into::into).collect(),
            heat: report.heat.map(Into::into),
            load: Load {
                memory: sane(report.memory),
                cpu: sane(report.cpu),
                requests_per_second: sane(report.requests_per_second),
                latency: Duration::from_micros(report.latency_micros),
            },
        }
    }
}
