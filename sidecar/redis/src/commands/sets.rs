//! The commands on sets.

use bytes::Bytes;
use larder_partition::Command;
use larder_values::{HashCommand, Kind, Verb};
use larder_values::{
    Value,
    set::{self, Algebra},
    sorted,
};

use super::{
    Call, Spec,
    hashes::{Scanning, sampling},
    read, take, write,
};
use crate::{
    Derive, Frame, Plan, Shape,
    steps::{Derived, Reads, Taking},
    words::{at_least, lower, positive, refusal, syntax_error},
};

pub const COMMANDS: &[Spec] = &[
    write("sadd", -3, add),
    write("srem", -3, |it| members(it, HashCommand::Delete(it.rest().into()), Shape::Plain)),
    read("smembers", 2, |it| members(it, HashCommand::List { fields: true, values: false }, Shape::Set)),
    read("sismember", 3, |it| members(it, HashCommand::Get(it.rest().into()), Shape::Exists)),
    read("smismember", -3, |it| members(it, HashCommand::Get(it.rest().into()), Shape::EachExists)),
    read("scard", 2, |it| members(it, HashCommand::Count, Shape::Plain)),
    write("spop", -2, pop),
    read("srandmember", -2, sample),
    read("sscan", -3, scan),
    write("smove", 4, |it| take(Taking::SetMove { from: it.word(0), to: it.word(1), member: it.word(2) }, None))
        .keys(1, 2, 1),
    read("sunion", -2, |it| combine(it, Algebra::Union, None)).keys(1, -1, 1),
    read("sinter", -2, |it| combine(it, Algebra::Intersection, None)).keys(1, -1, 1),
    read("sdiff", -2, |it| combine(it, Algebra::Difference, None)).keys(1, -1, 1),
    write("sunionstore", -3, |it| combine(it, Algebra::Union, Some(Verb::SetUnionStore))).keys(1, -1, 1),
    write("sinterstore", -3, |it| combine(it, Algebra::Intersection, Some(Verb::SetInterStore))).keys(1, -1, 1),
    write("sdiffstore", -3, |it| combine(it, Algebra::Difference, Some(Verb::SetDiffStore))).keys(1, -1, 1),
    read("sintercard", -3, intersection_size).counted(),
];

fn members(call: Call, command: HashCommand, shape: Shape) -> Result<Plan, Frame> {
    call.one(Command::Members(command), shape)
}

fn add(call: Call) -> Result<Plan, Frame> {
    let pairs = call.rest().iter().map(|member| (member.clone(), Bytes::new())).collect();
    members(call, HashCommand::Set { pairs, replace: false }, Shape::Plain)
}

fn pop(call: Call) -> Result<Plan, Frame> {
    let (count, shape) = match call.rest() {
        [] => (1, Shape::First),
        [count] => (positive(count)?, Shape::Set),
        _ => return Err(syntax_error()),
    };
    members(call, HashCommand::Pop { count, random: fastrand::u64(..) }, shape)
}

fn sample(call: Call) -> Result<Plan, Frame> {
    let (count, _) = if call.rest().len() > 1 { Err(syntax_error()) } else { sampling(call.rest(), b"") }?;
    let command = HashCommand::Sample { count: count.unwrap_or(1), random: fastrand::u64(..), values: false };
    members(call, command, count.map_or(Shape::First, |_| Shape::Plain))
}

fn scan(call: Call) -> Result<Plan, Frame> {
    let Scanning { cursor, count, pattern, .. } = Scanning::of(call)?;
    members(
        call,
        HashCommand::Scan { cursor, count, values: false },
        Shape::Scanned { pattern, width: 1, scores: false },
    )
}

/// With a verb, the result is stored under the first key.
fn combine(call: Call, algebra: Algebra, verb: Option<Verb>) -> Result<Plan, Frame> {
    let (target, sources) = call.args.split_at(verb.is_some().into());
    let reads = match algebra {
        Algebra::Union => Reads::All,
        Algebra::Intersection => Reads::MembersOfSmallest,
        Algebra::Difference => Reads::MembersOfFirst,
    };
    Ok(Derive::plan(target.first(), sources, &[Kind::Set], reads, move |sets, limit| {
        let result = set::combine(algebra, &sets, limit)?;
        verb.map_or_else(|| Derived::listing(&result, false, limit), |verb| Ok(Derived::Store(result.clone(), verb)))
    }))
}

/// How many members the sources have in common. `options` may give a limit.
pub fn count_common(sources: &[Bytes], options: &[Bytes], kinds: &'static [Kind]) -> Result<Plan, Frame> {
    let mut most = 0;
    for option in options.chunks(2) {
        let [name, limit] = option else { return Err(syntax_error()) };
        most =
            if lower(name) == b"limit" { at_least(limit, 0, "LIMIT can't be negative") } else { Err(syntax_error()) }?;
    }
    let most = if most == 0 { usize::MAX } else { most as usize };
    let work = move |sets: Vec<Value>, _| Ok(Derived::Say(Frame::Integer(sorted::count_common(&sets, most) as i64)));
    Ok(Derive::plan(None, sources, kinds, Reads::MembersOfSmallest, work))
}

fn intersection_size(call: Call) -> Result<Plan, Frame> {
    let count = at_least(&call.args[0], 1, "numkeys should be greater than 0")?;
    let too_many = || refusal("Number of keys can't be greater than number of args");
    let (sources, options) = call.rest().split_at_checked(count as usize).ok_or_else(too_many)?;
    count_common(sources, options, &[Kind::Set])
}
