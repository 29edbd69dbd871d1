//! Judges a run by what the cache's settings promise.

use larder_placement::{ClusterMap, MemberId, Partition, Replication, StoreWrites};

use crate::{
    World,
    clients::{self, KEYS},
    history::{self, Call, Event, Seen, Verdict},
};

impl World {
    /// Notes what the map that has just been stored means for the promises.
    pub(crate) fn account(&mut self, before: &ClusterMap) {
        self.maps += 1;
        let (map, moment) = (self.map().clone(), self.clients.next_moment());
        let (Some(cache), Some(old)) = (map.caches.first(), before.caches.first()) else { return };
        self.restarts += cache.restarted_since(old);
        self.trace(|| {
            let hosts = |owners: &[MemberId]| owners.iter().map(|id| self.hosts[id]).collect::<Vec<_>>();
            let members: Vec<_> = map.members.iter().map(|member| (self.hosts[&member.id], member.state)).collect();
            let partitions: Vec<_> =
                cache.partitions.iter().map(|p| [hosts(&p.in_sync), hosts(&p.joining), hosts(&p.filling)]).collect();
            format!("map {}: {members:?}; in sync, joining and filling: {partitions:?}; {:?}", map.epoch, cache.moves)
        });
        for (now, was) in cache.partitions.iter().zip(&old.partitions) {
            self.copies_made += now.holders().filter(|&id| !was.has_holder(id)).count();
        }
        let fails_over = |(now, was): (&Partition, &Partition)| {
            was.primary().is_some_and(|primary| !map.is_live(primary) && now.primary() != Some(primary))
        };
        if cache.restarted_since(old) > 0 {
            self.transactions.lost_at.get_or_insert(moment);
        }
        if cache.settings.replication == Replication::Async
            && cache.partitions.iter().zip(&old.partitions).any(fails_over)
        {
            self.transactions.unordered_at.get_or_insert(moment);
        }
        for number in 0..KEYS {
            let key = clients::key(number);
            let partition = cache.route(&key).partition.index();
            let (now, was) = (&cache.partitions[partition], &old.partitions[partition]);
            let restarted = now.origin != was.origin && !was.in_sync.is_empty();
            self.has_moved[number] |= old.route(&key).partition.index() != partition;
            // The answers to a key's earlier writes stay in the partition that it has left.
            if restarted || (self.has_moved[number] && cache.restarted_since(old) > 0) {
                self.lost_answers[number].push(moment);
            }
            if (fails_over((now, was)) && cache.settings.replication == Replication::Async)
                || (restarted && matches!(cache.settings.store, Some(StoreWrites::Behind | StoreWrites::OnOffload)))
            {
                self.unpromised[number].get_or_insert(moment);
            } else if restarted {
                self.losses[number].push(moment);
            }
        }
    }

    /// Reads every key at every member and from the store, then judges each key's history.
    pub fn verify(&mut self) -> Result<(), String> {
        self.clients_active = false;
        let answered = |world: &Self| {
            let is_idle = |id| world.clients.unanswered(id).next().is_none() && !world.transactions.are_running(id);
            world.processes.values().all(|process| is_idle(process.id))
        };
        if !self.run_until(|world| world.is_settled() && answered(world)) {
            return Err(format!("the cluster did not settle: {:?}\n{:?}", self.health(), self.map()));
        }
        self.witnesses.violation.clone().map_or(Ok(()), Err)?;
        self.clients.excused.clear();
        self.transactions.failures.clear();
        let (errors, began) = (self.clients.errors, self.clients.next_moment());
        for process in self.processes.values_mut() {
            (0..KEYS).for_each(|number| self.clients.call(process, number, Call::Get, self.now));
            if self.has_transactions {
                self.transactions.review(process, self.setup.config.limits(), &mut self.clients, self.now);
            }
        }
        if !self.run_until(answered) || self.clients.errors > errors || !self.transactions.failures.is_empty() {
            return Err(format!("a read failed in a settled cluster: {:?}", self.transactions.failures));
        }
        self.transactions.judge()?;
        if !self.has_transactions && self.setup.settings.store.is_none() {
            let is_present =
                |events: &&Vec<Event>| matches!(events.last().and_then(|it| it.ended), Some((_, Seen::Value(Some(_)))));
            self.count_items(self.clients.events.iter().filter(is_present).count())?;
        }
        (0..KEYS).try_for_each(|number| match history::check(&self.promised(number, began)) {
            Verdict::Linearizable => Ok(()),
            verdict => {
                let key = clients::key(number);
                self.promised(number, began).iter().for_each(|event| self.trace(|| format!("{event:?}")));
                Err(format!(
                    "{verdict:?} in the history of {key:?}, of {:?}",
                    self.map().caches[0].route(&key).partition
                ))
            }
        })
    }

    /// The key's history, as far as the cache's settings promise it to be linearizable.
    fn promised(&self, number: usize, settled_at: u64) -> Vec<Event> {
        let mut events = self.clients.events[number].clone();
        let stored = self.setup.settings.store.is_some();
        if stored && self.setup.settings.store != Some(StoreWrites::OnOffload) {
            let value = self.store.value(&clients::key(number)).and_then(|item| match self.clients.register(number) {
                Some(register) => register.stored(&item),
                None => larder_values::integer(&item.0.value),
            });
            events.push(Event {
                call: Call::Get,
                began: settled_at,
                ended: Some((self.clients.moment, Seen::Value(value))),
            });
        }
        for &loss in &self.lost_answers[number] {
            // The memory of applied requests is lost with the partition, so one that spans the loss may apply twice.
            let spans = |event: &&Event| event.began < loss && event.ended.is_none_or(|(at, _)| at > loss);
            // An addition to a set may then find the element that it has added itself.
            for event in events.iter_mut().filter(|event| event.call == Call::Add && spans(&&**event)) {
                event.ended = event.ended.map(|(at, _)| (at, Seen::Flag(true)));
            }
            events.extend(
                self.clients.events[number]
                    .iter()
                    .chain(&self.clients.refused[number])
                    .filter(spans)
                    .map(|&event| Event { ended: None, ..event }),
            );
            events.extend((!stored && self.losses[number].contains(&loss)).then_some(Event {
                call: Call::Loss,
                began: loss,
                ended: Some((loss, Seen::Flag(true))),
            }));
        }
        if let Some(end) = self.unpromised[number] {
            // A later refusal, like any later answer, may come from a partition that has forgotten applying it.
            events.extend(self.clients.refused[number].iter().filter(|it| it.ended.is_some_and(|(at, _)| at >= end)));
            events.retain(|event| event.began < end);
            events.iter_mut().for_each(|event| event.ended = event.ended.filter(|&(at, _)| at < end));
        }
        events
    }
}
