//! A job queue in which every job that was acknowledged can be traced.
//!
//! A job is a worker's name and a number. One bitmap for each worker says which of its jobs were acknowledged, and
//! another which were done, so the record of a long run stays small.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use redis::{Commands, Connection, Direction, RedisResult};

use crate::dev;

fn turn(connection: &mut Connection, worker: &str, number: usize) -> RedisResult<()> {
    connection.lpush::<_, _, ()>("jobs", format!("{worker} {number}"))?;
    connection.setbit::<_, ()>(format!("sent:{worker}"), number, true)?;
    // Taking two lets the queue catch up.
    for _ in 0..2 {
        let job: Option<String> = connection.blmove("jobs", "taken", Direction::Right, Direction::Left, 0.01)?;
        let Some((job, (from, number))) = job.as_ref().and_then(|job| Some((job, job.split_once(' ')?))) else { break };
        let done = format!("done:{from}");
        redis::pipe().atomic().setbit(done, number.parse().unwrap(), true).lrem("taken", 1, job).exec(connection)?;
    }
    Ok(())
}

/// Adds jobs and does some until `stop` is set. `address` names the database too.
pub fn work(address: &str, stop: &AtomicBool) {
    let (worker, mut connection) = (fastrand::u64(..).to_string(), None);
    for number in (0..).take_while(|_| !stop.load(Relaxed)) {
        std::thread::sleep(Duration::from_millis(50));
        connection = connection.or_else(|| dev::connect(address).ok());
        connection.take_if(|open| turn(open, &worker, number).is_err());
    }
}

/// How many jobs were acknowledged, and those of them that are neither done nor still in a list.
pub fn audit(connection: &mut Connection) -> (usize, Vec<String>) {
    let waiting: Vec<String> =
        ["jobs", "taken"].map(|list| connection.lrange::<_, Vec<_>>(list, 0, -1).unwrap()).concat();
    let (mut count, mut lost) = (0, Vec::new());
    for key in connection.keys::<_, Vec<String>>("sent:*").unwrap() {
        let worker = &key["sent:".len()..];
        let [sent, done] =
            [key.clone(), format!("done:{worker}")].map(|key| connection.get::<_, Vec<u8>>(key).unwrap());
        let has = |bits: &[u8], number: usize| bits.get(number / 8).is_some_and(|byte| byte << (number % 8) >= 128);
        let acknowledged = Vec::from_iter((0..8 * sent.len()).filter(|&number| has(&sent, number)));
        count += acknowledged.len();
        let undone = acknowledged.into_iter().filter(|&number| !has(&done, number));
        lost.extend(undone.map(|number| format!("{worker} {number}")).filter(|job| !waiting.contains(job)));
    }
    (count, lost)
}
