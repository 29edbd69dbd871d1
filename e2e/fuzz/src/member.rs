//! The targets that run commands, on a member that is a cluster by itself.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use larder_member::{Config, Member, Output};
use larder_partition::{Now, Operation};
use larder_placement::{self as placement, Cache, CacheId, ClusterMap, Epoch, MemberId, Partition, Time, Topology};
use larder_redis::{
    COMMANDS, Frame, Interpreter, Keys, Plan, Protocol, Run, lookup,
    script::{block_on, registry::Library},
};
use larder_values::Reply;

const ME: MemberId = MemberId(1);
const CACHE: CacheId = CacheId(1);
const NOW: Now = Now { time: Time(1), unix_millis: 1_800_000_000_000 };
/// Small limits are soon reached, and keep each run short.
const LIMIT: usize = 64 << 10;
const WORK: Duration = Duration::from_millis(20);

struct Alone(Member);

impl Alone {
    fn new() -> Self {
        let mut members = [placement::Member { id: ME, ..Default::default() }];
        Topology::default().assign(members.iter_mut().map(|member| &mut member.position));
        let partition = Partition { epoch: Epoch(1), in_sync: [ME][..].into(), ..Partition::default() };
        let mut member = Member::new(ME, Config { max_value: LIMIT, max_collection: LIMIT, ..Config::default() }, NOW);
        member.handle_map(Arc::new(ClusterMap {
            epoch: Epoch(1),
            protocol: placement::Protocol::LATEST,
            members: members.into(),
            caches: vec![Cache { id: CACHE, partitions: vec![partition], ..Cache::default() }],
            ..ClusterMap::default()
        }));
        member.handle_standing(NOW.time);
        Self(member)
    }

    /// Returns whether the reply is no error.
    fn say(&mut self, words: &[Bytes]) -> bool {
        let mut run = Run::new(Interpreter { memory: 16 * LIMIT }, Protocol::Resp3, NOW.unix_millis, WORK);
        let plan = run.plan(words);
        if let Ok(Plan::Script { source, .. }) = &plan {
            source.is_confined();
        }
        block_on(run.command(plan, self)).is_ok() && !run.finish().replies[0].starts_with(b"-")
    }
}

impl Keys for Alone {
    async fn run(&mut self, _: Option<i64>, operation: Operation) -> Result<Reply, Frame> {
        self.0.submit(CACHE, operation);
        let reply = |output| if let Output::Reply(_, reply) = output { Some(reply) } else { None };
        Ok(std::iter::from_fn(|| self.0.poll()).filter_map(reply).last().expect("nothing here has to wait"))
    }

    fn limit(&self) -> usize {
        LIMIT
    }
}

fn split(text: &[u8], by: u8) -> impl Iterator<Item = Bytes> {
    text.split(move |&byte| byte == by).filter(|part| !part.is_empty()).map(Bytes::copy_from_slice)
}

/// One command a line. A name of one byte stands for the command at that place in the table.
pub fn commands(input: &[u8]) -> bool {
    let (mut member, mut is_valid) = (Alone::new(), true);
    for mut words in split(input, b'\n').map(|line| Vec::from_iter(split(&line, b' '))) {
        let Some(name) = words.first_mut() else { continue };
        if let [place] = name[..] {
            let planned = COMMANDS.iter().filter(|spec| spec.is_planned());
            *name = planned.cycle().nth(place.into()).expect("the table is not empty").name.into();
        }
        is_valid &= lookup(&words).is_ok_and(|spec| spec.is_planned()) && member.say(&words);
    }
    is_valid
}

fn eval(source: &[u8], args: impl Iterator<Item = Bytes>) -> bool {
    let words = ["eval".into(), Bytes::copy_from_slice(source), "1".into(), "k".into()];
    Alone::new().say(&Vec::from_iter(words.into_iter().chain(args)))
}

/// The source of a script or of a library.
pub fn script(input: &[u8]) -> bool {
    _ = Library::load(input);
    eval(input, ["7".into()].into_iter())
}

pub const LIBRARIES_SAMPLE: &[u8] =
    b"{\"a\":[1.5e3,null,\"\\u00e9\"]}\n\x82\xa1a\x92\x01\xc3\x02\xcb@\x09!\xfbTD-\x18\n>!4Hc2sB\n\x00\x01abc\x00\x01\n(%a+)%b()[^%d]-$";

/// The lines are JSON, MessagePack, a format of `struct` with its bytes, and a pattern. What is read is written again.
pub fn libraries(input: &[u8]) -> bool {
    const SOURCE: &str = "
        local is_valid = true
        for _, try in ipairs({
            function() return cmsgpack.pack(cjson.decode(cjson.encode(cjson.decode(ARGV[1])))) end,
            function() return cjson.encode({cmsgpack.unpack(cmsgpack.pack(cmsgpack.unpack(ARGV[2])))}) end,
            function() return struct.pack(ARGV[3], struct.unpack(ARGV[3], ARGV[4])), pcall(struct.size, ARGV[3]) end,
            function() return string.gsub(ARGV[1], ARGV[5], '%0') end,
        }) do
            is_valid = pcall(try) and is_valid
        end
        return is_valid or redis.error_reply('not valid')";
    eval(SOURCE.as_bytes(), split(input, b'\n'))
}
