//! `larder import`. Each key is dumped at the source and restored through a sidecar, so each is copied as it was at
//! one moment.

use std::{io::IsTerminal, time::Duration};

use anyhow::{Context, bail};
use indicatif::{ProgressBar, ProgressStyle};
use larder_values::{MAX_COLLECTION, dump};
use redis::{Connection, Pipeline, RedisResult, Value};

const TIMEOUT: Duration = Duration::from_secs(60);
/// How many keys are copied together, and how many commands are sent together for one large key.
const KEYS: usize = 200;
const COMMANDS: usize = 64;
/// A longer dump is taken apart here, so that no member has to stop for it.
const LONGEST_RESTORED: usize = 256 << 10;
const MAX_FAILURES_SHOWN: u64 = 20;

#[derive(clap::Args)]
pub struct Args {
    /// The Redis and its database, as redis://[USER:PASSWORD@]HOST:PORT/DB, or rediss:// for TLS
    #[arg(long, env = "LARDER_IMPORT_FROM", hide_env_values = true, value_name = "URL")]
    from: String,
    /// A sidecar's Redis port, with the cache's redisDatabase
    #[arg(long, default_value = "redis://127.0.0.1:6379/0", value_name = "URL")]
    to: String,
    /// Only the keys that match this pattern
    #[arg(long = "match", default_value = "*", value_name = "PATTERN")]
    pattern: String,
    /// Overwrite keys that the cache has already
    #[arg(long)]
    replace: bool,
}

struct Dumped {
    key: Vec<u8>,
    payload: Vec<u8>,
    /// In Unix milliseconds by the source's clock, or 0 for never. A TTL would grow by the time that the copying takes.
    expires_at: u64,
}

struct Import {
    target: Connection,
    replace: bool,
    bar: ProgressBar,
    copied: u64,
    kept: u64,
    failed: u64,
}

/// No error has the URL, which may hold a password.
fn connect(url: &str, flag: &str) -> anyhow::Result<Connection> {
    let url = if url.contains("://") { url.into() } else { format!("redis://{url}") };
    let client =
        redis::Client::open(url).ok().with_context(|| format!("--{flag} is not a URL such as redis://host:6379/0"))?;
    let address = client.get_connection_info().addr().to_string();
    let connection = client
        .get_connection_with_timeout(TIMEOUT)
        .with_context(|| format!("cannot connect to {address} (--{flag})"))?;
    connection.set_read_timeout(Some(TIMEOUT))?;
    Ok(connection)
}

/// Each command's own outcome. The outer error is the connection's.
fn send(pipeline: &mut Pipeline, connection: &mut Connection) -> RedisResult<Vec<RedisResult<Value>>> {
    if pipeline.is_empty() { Ok(Vec::new()) } else { pipeline.ignore_errors().query(connection) }
}

impl Import {
    fn note(&mut self, key: &[u8], outcome: Result<bool, String>) {
        match outcome {
            Ok(true) => self.copied += 1,
            Ok(false) => self.kept += 1,
            Err(why) => {
                self.failed += 1;
                if self.failed <= MAX_FAILURES_SHOWN {
                    let (key, why) = (key[..key.len().min(200)].escape_ascii(), why.escape_debug());
                    self.bar.suspend(|| eprintln!("larder: \"{key}\" was not copied: {why}"));
                }
            }
        }
    }

    fn dump(&mut self, source: &mut Connection, keys: Vec<Vec<u8>>) -> anyhow::Result<Vec<Dumped>> {
        let (mut pipeline, mut dumped) = (redis::pipe(), Vec::new());
        keys.iter().for_each(|key| _ = pipeline.cmd("DUMP").arg(key).cmd("TIME").cmd("PTTL").arg(key));
        let mut replies = send(&mut pipeline, source).context("cannot read from the source")?.into_iter();
        for key in keys {
            let [payload, time, ttl] = [(); 3].map(|()| replies.next().unwrap_or(Ok(Value::Nil)));
            match (payload, time, ttl) {
                (Ok(Value::BulkString(payload)), Ok(time), Ok(Value::Int(ttl @ (-1 | 1..)))) => {
                    let (seconds, micros): (u64, u64) =
                        redis::from_redis_value(time).context("the source's TIME is not one")?;
                    let expires_at = u64::try_from(ttl)
                        .map_or(0, |ttl| seconds.saturating_mul(1000).saturating_add(micros / 1000 + ttl));
                    dumped.push(Dumped { key, payload, expires_at });
                }
                (Err(error), ..) | (_, Err(error), _) | (.., Err(error)) => {
                    self.note(&key, Err(format!("the source says: {error}")))
                }
                // It has gone since it was listed.
                _ => {}
            }
        }
        Ok(dumped)
    }

    fn restore(&mut self, all: &[Dumped]) -> RedisResult<()> {
        let mut pipeline = redis::pipe();
        for Dumped { key, payload, expires_at } in all {
            pipeline.cmd("RESTORE").arg((key, expires_at, payload, "ABSTTL")).arg(self.replace.then_some("REPLACE"));
        }
        for (outcome, dumped) in send(&mut pipeline, &mut self.target)?.into_iter().zip(all) {
            let is_kept =
                |error: redis::RedisError| (error.code() == Some("BUSYKEY")).then_some(false).ok_or(error.to_string());
            self.note(&dumped.key, outcome.map(|_| true).or_else(is_kept));
        }
        Ok(())
    }

    /// Whether it has been copied, or why it could not be. Nothing is left of one that could not.
    fn rebuild(&mut self, Dumped { key, payload, expires_at }: &Dumped) -> RedisResult<Result<bool, String>> {
        if !self.replace && redis::cmd("EXISTS").arg(key).query(&mut self.target)? {
            return Ok(Ok(false));
        }
        let value = match dump::restore(payload, MAX_COLLECTION) {
            Ok(value) => value,
            Err(failure) => return Ok(Err(failure.to_string())),
        };
        let (mut pipeline, mut outcome) = (redis::pipe(), Ok(None));
        let mut flush = |pipeline: &mut Pipeline| {
            if matches!(outcome, Ok(None)) {
                outcome = send(pipeline, &mut self.target).map(|replies| replies.into_iter().find_map(Result::err));
            }
            pipeline.clear();
        };
        pipeline.cmd("DEL").arg(key);
        dump::commands(key, &value, |words| {
            pipeline.add_command(redis::Cmd::new().arg(words).clone());
            if pipeline.len() >= COMMANDS {
                flush(&mut pipeline);
            }
        });
        if *expires_at > 0 {
            pipeline.cmd("PEXPIREAT").arg(key).arg(expires_at);
        }
        flush(&mut pipeline);
        let Some(error) = outcome? else { return Ok(Ok(true)) };
        redis::cmd("DEL").arg(key).exec(&mut self.target).map(|()| Err(error.to_string()))
    }

    fn copy(&mut self, dumped: Vec<Dumped>) -> RedisResult<()> {
        let (short, long): (Vec<_>, Vec<_>) = dumped.into_iter().partition(|it| it.payload.len() <= LONGEST_RESTORED);
        self.restore(&short)?;
        long.iter().try_for_each(|it| self.rebuild(it).map(|outcome| self.note(&it.key, outcome)))
    }
}

/// Returns how many libraries of functions the source has. One older than Redis 7 knows no such command.
fn copy_functions(source: &mut Connection, target: &mut Connection) -> anyhow::Result<usize> {
    let Ok(payload) = redis::cmd("FUNCTION").arg("DUMP").query::<Vec<u8>>(source) else { return Ok(0) };
    let count = dump::restore_libraries(&payload, MAX_COLLECTION)?.len();
    if count > 0 {
        redis::cmd("FUNCTION").arg(("RESTORE", payload, "REPLACE")).exec(target)?;
    }
    Ok(count)
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let (mut source, target) = (connect(&args.from, "from")?, connect(&args.to, "to")?);
    let total: u64 = redis::cmd("DBSIZE").query(&mut source).context("cannot read from the source")?;
    let bar = if std::io::stderr().is_terminal() { ProgressBar::new(total) } else { ProgressBar::hidden() };
    let style = if args.pattern == "*" {
        "{wide_bar} {human_pos} of {human_len} keys, {eta} left"
    } else {
        "{spinner} {human_pos} keys"
    };
    bar.set_style(ProgressStyle::with_template(style)?);
    let (mut import, mut cursor) = (Import { target, replace: args.replace, bar, copied: 0, kept: 0, failed: 0 }, 0u64);
    loop {
        let keys: Vec<Vec<u8>>;
        let mut scan = redis::cmd("SCAN");
        scan.arg(cursor).arg("MATCH").arg(&args.pattern).arg("COUNT").arg(KEYS);
        (cursor, keys) = scan.query(&mut source).context("cannot list the source's keys")?;
        let (count, dumped) = (keys.len() as u64, import.dump(&mut source, keys)?);
        import.copy(dumped).with_context(|| format!("cannot write to the cache, after {} keys", import.copied))?;
        import.bar.inc(count);
        if cursor == 0 {
            break;
        }
    }
    let Import { bar, copied, kept, failed, mut target, .. } = import;
    bar.finish_and_clear();
    println!("Copied {copied} keys.");
    if kept > 0 {
        println!("{kept} were in the cache already, and stay as they are. Use --replace to overwrite them.");
    }
    match copy_functions(&mut source, &mut target).context("cannot copy the source's functions")? {
        0 => {}
        count => println!("Copied {count} libraries of functions."),
    }
    if failed > 0 {
        bail!("{failed} keys were not copied");
    }
    Ok(())
}
