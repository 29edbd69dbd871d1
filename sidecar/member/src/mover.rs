//! Does this member's part in each step of a move of keys, a little in each tick, and reports on it.

use std::collections::BTreeMap;

use larder_engine::Cursor;
use larder_partition::{
    Adoption, Command, Operation, RequestOptions,
    moves::{Survey, Walk, export, sweep},
};
use larder_placement::{Cache, CacheId, ClusterMap, Epoch, Flow, MemberId, MoveProgress, MoveReport, PartitionId};
use larder_values::Reply;
use rustc_hash::FxHashMap;

use crate::{
    memory::Memory,
    message::RequestId,
    protocol::{copies::Copies, network::Network},
    routing::router::Router,
};

/// How many items of a cache one tick looks at, and what a visit to a partition counts for.
const STEPS: usize = 16_384;
const VISIT_STEPS: usize = 16;

/// One primary's work on one step. It starts over in each epoch of the partition.
struct Task {
    epoch: Epoch,
    /// `None` once the walk has ended.
    cursor: Option<Cursor>,
    survey: Survey,
    is_done: bool,
}

/// The member's work on one step.
#[derive(Default)]
struct Step {
    /// As [`larder_placement::Move::since`].
    since: Epoch,
    tasks: BTreeMap<PartitionId, Task>,
    /// The bytes of the items that have been sent and not answered for.
    unanswered: usize,
    has_failed: bool,
}

impl Step {
    fn progress(&self) -> MoveProgress {
        if self.has_failed {
            MoveProgress::Failed
        } else if self.unanswered == 0 && self.tasks.values().all(|task| task.is_done) {
            MoveProgress::Done
        } else {
            MoveProgress::Working
        }
    }
}

/// A request that carries items.
struct Sent {
    cache: CacheId,
    step: Epoch,
    bytes: usize,
}

#[derive(Default)]
pub struct Mover {
    steps: BTreeMap<CacheId, Step>,
    sent: FxHashMap<RequestId, Sent>,
}

impl Mover {
    pub fn is_moving(&self) -> bool {
        !self.steps.is_empty()
    }

    pub fn is_busy(&self) -> bool {
        self.steps.values().any(|step| step.progress() == MoveProgress::Working)
    }

    pub fn handle_map(&mut self, map: &ClusterMap, me: MemberId) {
        let mut before = std::mem::take(&mut self.steps);
        for cache in &map.caches {
            let Some(current) = &cache.moves.current else { continue };
            let kept = before.remove(&cache.id).filter(|step| step.since == current.since);
            let mut step = kept.unwrap_or(Step { since: current.since, ..Step::default() });
            let mut tasks = std::mem::take(&mut step.tasks);
            for (shard, partition) in cache.shards() {
                if partition.primary() == Some(me) && current.involves(shard.partition) {
                    let epoch = partition.epoch;
                    let kept = tasks.remove(&shard.partition).filter(|task| task.epoch == epoch);
                    let new = || Task { epoch, cursor: Some(Cursor(0)), survey: Survey::default(), is_done: false };
                    step.tasks.insert(shard.partition, kept.unwrap_or_else(new));
                }
            }
            self.steps.insert(cache.id, step);
        }
    }

    /// Returns whether that has finished the member's part in some step.
    pub fn work(&mut self, network: &mut Network, router: &mut Router, copies: &mut Copies) -> bool {
        let mut has_finished = false;
        let map = network.map.clone();
        for (&id, step) in &mut self.steps {
            let Some(cache) = map.cache(id).filter(|_| step.progress() == MoveProgress::Working) else { continue };
            for adoption in visit_partitions(step, cache, network, copies) {
                let bytes = adoption.weight();
                let operation = Operation { key: Default::default(), command: Command::Adopt(Box::new(adoption)) };
                let request = router.submit(network, id, operation, RequestOptions::NONE);
                self.sent.insert(request, Sent { cache: id, step: step.since, bytes });
                step.unanswered += bytes;
            }
            has_finished |= step.progress() == MoveProgress::Done;
        }
        network.report_due |= has_finished;
        has_finished
    }

    /// Gives the reply back, unless it is to a request of the mover's.
    #[inline]
    pub fn pass(&mut self, network: &mut Network, id: RequestId, reply: Reply) -> Option<Reply> {
        let Some(sent) = (!self.sent.is_empty()).then(|| self.sent.remove(&id)).flatten() else { return Some(reply) };
        if let Some(step) = self.steps.get_mut(&sent.cache).filter(|step| step.since == sent.step) {
            step.unanswered -= sent.bytes;
            step.has_failed |= reply != Reply::Flag(true);
            network.report_due |= step.progress() != MoveProgress::Working;
        }
        None
    }

    pub fn reports(&self, map: &ClusterMap, memory: &Memory, copies: &Copies) -> Vec<MoveReport> {
        let mut reports = Vec::new();
        for cache in &map.caches {
            let Some((step, current)) = self.steps.get(&cache.id).zip(cache.moves.current.as_ref()) else { continue };
            let mut report = MoveReport {
                cache: cache.id,
                progress: step.progress(),
                room: memory.room_for(cache, current.prefix.as_bytes(), disk_room(cache, copies)) as u64,
                slice_bytes: 2 * copies.shared.config.window as u64,
                ..MoveReport::default()
            };
            if report.progress == MoveProgress::Done {
                add_surveys(&mut report, cache, step);
            }
            reports.push(report);
        }
        reports
    }
}

/// Goes on with each task. Returns the items that are to be sent.
fn visit_partitions(step: &mut Step, cache: &Cache, network: &mut Network, copies: &mut Copies) -> Vec<Adoption> {
    let mut adoptions = Vec::new();
    let Some(current) = &cache.moves.current else { return adoptions };
    let map = network.map.clone();
    let config = &copies.shared.config;
    // What arrives at once is set aside from the receiver's budget, so a wider window would have items evicted.
    let batch_bytes = config.chunk;
    let window = 2 * batch_bytes;
    let mut unanswered = step.unanswered;
    let mut steps = STEPS;
    for (&partition, task) in step.tasks.iter_mut().filter(|(_, task)| !task.is_done) {
        if steps == 0 || unanswered >= window {
            break;
        }
        let shard = cache.shard(partition);
        let Some((primary, mut context)) = copies.as_primary(network, &map, shard) else { continue };
        if let Some(cursor) = task.cursor.filter(|_| primary.has_room(&context)) {
            let mut batches = BTreeMap::new();
            let walk = match &current.slice {
                Some(slice) => export(
                    &mut context.write_context(),
                    (current, slice),
                    cursor,
                    &mut steps,
                    batch_bytes,
                    &mut batches,
                ),
                None => sweep(&mut context.write_context(), current, cursor, &mut steps, &mut task.survey),
            };
            match walk {
                Walk::At(cursor) => task.cursor = Some(cursor),
                Walk::Blocked => {}
                Walk::Ended => task.cursor = None,
            }
            for (partition, items) in batches {
                let adoption = Adoption { partition, slice: current.since, items };
                unanswered += adoption.weight();
                adoptions.push(adoption);
            }
            steps = steps.saturating_sub(VISIT_STEPS);
        }
        // A stray that a failover brought back would be taken for the key when its slice next comes here.
        let is_swept = primary.followers.commit.min(context.ledger.log.applied) >= task.survey.swept_to;
        task.is_done = task.cursor.is_none() && is_swept;
        if !is_swept {
            copies.touch(shard);
        }
    }
    adoptions
}

/// What the disk can take of the cache, well short of where the coldest items leave it.
fn disk_room(cache: &Cache, copies: &Copies) -> usize {
    let quota = cache.settings.offload.as_ref().and_then(|offload| offload.disk).unwrap_or(0);
    let used: usize = copies.of_cache(cache.id).map(|(_, copy)| copy.ledger.log.contents.tiers.on_disk).sum();
    (quota.min(copies.shared.config.disk) as usize / 8 * 7).saturating_sub(used)
}

fn add_surveys(report: &mut MoveReport, cache: &Cache, step: &Step) {
    let mut flows = BTreeMap::<MemberId, Flow>::new();
    for (source, task) in &step.tasks {
        for (destination, &bytes) in &task.survey.bytes {
            report.bytes += bytes;
            for member in cache.partitions[source.index()].holders() {
                flows.entry(member).or_default().leaving += bytes;
            }
            for member in cache.partitions[destination.index()].holders() {
                flows.entry(member).or_default().arriving += bytes;
            }
        }
        report.largest = report.largest.max(task.survey.largest);
        report.runtime_region = report.runtime_region.take().or_else(|| task.survey.runtime_region.clone());
    }
    report.flows = flows.into_iter().map(|(member, flow)| Flow { member, ..flow }).collect();
}
