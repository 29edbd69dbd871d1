//! One keyspace: transactions, scripts and tracking wherever the keys lie.

mod faults;
mod lua;
mod programs;
mod registry;
mod tracking;
mod transactions;

use larder_e2e::resp::Raw;

/// The reply to the `EXEC`.
fn exec(raw: &mut Raw, commands: &[impl ToString]) -> String {
    let all = ["MULTI".into()].into_iter().chain(commands.iter().map(ToString::to_string)).chain(["EXEC".into()]);
    raw.begin_all(&Vec::from_iter(all));
    (0..commands.len() + 2).map(|_| raw.receive()).last().unwrap().to_string()
}

fn eval(raw: &mut Raw, script: &str, keys: &[&str]) -> String {
    raw.ask(&[&["EVAL", script, &keys.len().to_string()], keys].concat()).to_string()
}

/// Those that stand in quotes in a reply.
fn numbers(reply: &str) -> Vec<i64> {
    reply.split('\'').filter_map(|part| part.parse().ok()).collect()
}
