//! Checks that a history of list appends is strictly serializable, after Elle (Kingsbury and Alvaro, 2020).
//!
//! Every number is appended once, so a read shows the order of the writes before it. That gives what must come before
//! what, and so does the clock. There is a serial order exactly if all that makes no cycle.

use std::collections::{BTreeMap, BTreeSet};

#[derive(Clone, Debug, PartialEq)]
pub enum Access {
    Read(usize, Vec<u64>),
    Append(usize, u64),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fate {
    /// With when its client was told.
    Committed(u64),
    Refused,
    /// It may take effect at any later time. Its accesses are the appends that it would make.
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Record {
    pub began: u64,
    pub fate: Fate,
    pub accesses: Vec<Access>,
}

/// For each node, those that must come after it. The first are the records, and the rest moments.
struct Graph(Vec<Vec<usize>>);

impl Graph {
    fn add(&mut self, before: usize, after: usize) {
        if before != after {
            self.0[before].push(after);
        }
    }

    /// Each record comes before the moment of its end, and after the last such moment before its start.
    fn add_time(&mut self, records: &[Record]) {
        let end = |(at, record): (usize, &Record)| {
            if let Fate::Committed(end) = record.fate { Some((end, at)) } else { None }
        };
        let mut moments = BTreeMap::new();
        for (moment, record) in BTreeSet::from_iter(records.iter().enumerate().filter_map(end)) {
            let node = self.0.len();
            self.0.push(Vec::new());
            self.add(record, node);
            moments.last_key_value().into_iter().for_each(|(_, &earlier)| self.add(earlier, node));
            moments.insert(moment, node);
        }
        for (at, record) in records.iter().enumerate() {
            moments.range(..record.began).next_back().into_iter().for_each(|(_, &node)| self.add(node, at));
        }
    }

    /// One of its cycles, backwards.
    fn cycle(&self) -> Option<Vec<usize>> {
        let mut before = vec![0; self.0.len()];
        self.0.iter().flatten().for_each(|&node| before[node] += 1);
        let mut free = Vec::from_iter((0..before.len()).filter(|&node| before[node] == 0));
        while let Some(node) = free.pop() {
            for &next in &self.0[node] {
                before[next] -= 1;
                free.extend((before[next] == 0).then_some(next));
            }
        }
        // Each node that is left comes after another such.
        let mut path = vec![before.iter().position(|&count| count > 0)?];
        loop {
            let earlier =
                (0..before.len()).find(|&node| before[node] > 0 && self.0[node].contains(&path[path.len() - 1]))?;
            if let Some(start) = path.iter().position(|&node| node == earlier) {
                return Some(path.split_off(start));
            }
            path.push(earlier);
        }
    }
}

fn reads(records: &[Record], list: usize) -> impl Iterator<Item = (usize, &Vec<u64>)> {
    records.iter().enumerate().flat_map(move |(at, record)| {
        record.accesses.iter().filter_map(move |access| match access {
            Access::Read(of, numbers) if *of == list => Some((at, numbers)),
            _ => None,
        })
    })
}

/// Whether each read of the record ends with what that has appended so far, and has nothing that it appends later.
fn sees_itself(record: &Record) -> bool {
    let appends = |accesses: &[Access], list| {
        Vec::from_iter(accesses.iter().filter_map(|it| {
            if let Access::Append(of, number) = *it
                && of == list
            {
                Some(number)
            } else {
                None
            }
        }))
    };
    record.accesses.iter().enumerate().all(|(at, access)| {
        let Access::Read(list, numbers) = access else { return true };
        numbers.ends_with(&appends(&record.accesses[..at], *list))
            && appends(&record.accesses[at..], *list).iter().all(|later| !numbers.contains(later))
    })
}

pub fn check(records: &[Record], lists: usize) -> Result<(), String> {
    if let Some(record) = records.iter().find(|record| !sees_itself(record)) {
        return Err(format!("a transaction did not see its own writes: {record:?}"));
    }
    let mut writers = BTreeMap::new();
    for (at, record) in records.iter().enumerate().filter(|(_, record)| record.fate != Fate::Refused) {
        for access in &record.accesses {
            if let Access::Append(list, number) = *access {
                writers.insert((list, number), at);
            }
        }
    }
    let longest =
        |list| reads(records, list).map(|(_, numbers)| numbers.clone()).max_by_key(Vec::len).unwrap_or_default();
    let (orders, mut graph) = (Vec::from_iter((0..lists).map(longest)), Graph(vec![Vec::new(); records.len()]));
    let mut in_order = vec![Vec::new(); lists];
    for (list, number) in orders.iter().enumerate().flat_map(|(list, order)| order.iter().map(move |&it| (list, it))) {
        let writer = writers.remove(&(list, number));
        in_order[list].push(writer.ok_or(format!("list {list} has {number} twice, or from a refused transaction"))?);
    }
    // One whose fate is unknown has committed if any of its appends was seen.
    let seen = BTreeSet::from_iter(in_order.iter().flatten().copied());
    writers.retain(|_, at| records[*at].fate != Fate::Unknown || seen.contains(at));
    for (list, (order, in_order)) in orders.iter().zip(&in_order).enumerate() {
        let unseen = Vec::from_iter(writers.range((list, 0)..(list + 1, 0)).map(|(_, &at)| at));
        let next = |length: usize| in_order.get(length..=length).unwrap_or(&unseen);
        in_order
            .iter()
            .zip(1..)
            .for_each(|(&writer, length)| next(length).iter().for_each(|&it| graph.add(writer, it)));
        for (reader, numbers) in reads(records, list) {
            if !order.starts_with(numbers) {
                return Err(format!("list {list} was read as {numbers:?} and as {order:?}"));
            }
            in_order[..numbers.len()].last().into_iter().for_each(|&writer| graph.add(writer, reader));
            next(numbers.len()).iter().for_each(|&writer| graph.add(reader, writer));
        }
    }
    graph.add_time(records);
    let Some(cycle) = graph.cycle() else { return Ok(()) };
    Err(format!(
        "each of these comes after the next: {:?}",
        Vec::from_iter(cycle.iter().filter_map(|&node| records.get(node)))
    ))
}

#[cfg(test)]
mod tests {
    use super::{Access::*, *};

    fn done(began: u64, ended: u64, accesses: &[Access]) -> Record {
        Record { began, fate: Fate::Committed(ended), accesses: accesses.into() }
    }

    #[test]
    fn write_skew_half_a_commit_and_a_stale_read_are_all_cycles() {
        let (both, unread) = ([Append(0, 1), Append(1, 2)], |list| Read(list, vec![]));
        let skew = [done(0, 9, &[unread(0), Append(1, 1)]), done(1, 8, &[unread(1), Append(0, 2)])];
        let half = [
            Record { fate: Fate::Unknown, ..done(0, 0, &both) },
            done(1, 2, &[Read(0, vec![1])]),
            done(3, 4, &[unread(1)]),
        ];
        let stale = [done(0, 1, &both), done(2, 3, &[unread(1)])];
        assert!([&skew[..], &half, &stale].iter().all(|records| check(records, 2).is_err()));
        assert_eq!(check(&[done(0, 5, &both), done(2, 3, &[unread(1)])], 2), Ok(()));
        assert_eq!(check(&half[..2], 2), Ok(()));
    }
}
