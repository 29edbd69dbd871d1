//! Opens connections, to the host that suits.

use std::{
    sync::atomic::{AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

use futures::StreamExt;
use tokio::{task::AbortHandle, time::timeout};
use tokio_postgres::{AsyncMessage, Client, Config, Notification, error::DbError};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    settings::{self, Settings},
    tls,
};
use crate::StoreError;

/// For one host, from its name's lookup to the first answer. With several, a dead one must leave time for the next.
const TIMEOUT: Duration = Duration::from_secs(5);
const TIMEOUT_AMONG_SEVERAL: Duration = Duration::from_secs(3);
const SILENCE: Duration = Duration::from_secs(30);

/// `target_session_attrs`.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Target {
    Any,
    ReadWrite,
    ReadOnly,
    Primary,
    Standby,
    PreferStandby,
}

pub(super) struct Connector {
    /// One for each host.
    hosts: Vec<Config>,
    tls: MakeRustlsConnect,
    target: Target,
    is_shuffled: bool,
    timeout: Duration,
    /// The host that last suited.
    favourite: AtomicUsize,
}

/// An open connection. Dropping it closes it, whatever is under way.
pub(super) struct Session {
    pub client: Client,
    /// Both as they were at the start.
    pub is_standby: bool,
    pub is_read_only: bool,
    task: AbortHandle,
}

impl Drop for Session {
    fn drop(&mut self) {
        // An idle connection says goodbye by itself, which keeps an error out of the server's log.
        let task = self.task.clone();
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move {
                tokio::time::sleep(Duration::from_millis(20)).await;
                task.abort();
            });
        }
    }
}

/// The server's detail line is left out, since it quotes whole rows.
pub(super) fn reason(said: &DbError) -> String {
    said.message().chars().take(300).collect()
}

/// The error's last cause, which is where the client library puts what went wrong.
pub(super) fn explain(error: &tokio_postgres::Error) -> String {
    let chain = std::iter::successors(Some(error as &dyn std::error::Error), |error| error.source());
    match error.as_db_error() {
        Some(said) => reason(said),
        None => chain.last().map(ToString::to_string).unwrap_or_default(),
    }
}

fn refuse(option: &str, why: &str) -> StoreError {
    // Anything else may be part of a password that was not escaped.
    let is_name = option.len() <= 40 && option.bytes().all(|byte| byte.is_ascii_alphabetic() || byte == b'_');
    StoreError::Configure(format!("the Postgres option {} {why}", if is_name { option } else { "with an odd name" }))
}

fn bad_value(option: &str) -> StoreError {
    refuse(option, "has a value that is not supported")
}

/// The options that the client library is given, in its own syntax.
fn library_options(settings: &Settings) -> Result<String, StoreError> {
    let mut options = String::from("application_name=larder keepalives_idle=30");
    for (name, value) in settings.iter().filter(|(_, value)| !value.is_empty()) {
        let lower = value.to_ascii_lowercase();
        let known_as = match (&**name, &*lower) {
            ("user" | "password" | "dbname" | "options" | "application_name" | "channel_binding", _) => name,
            ("sslnegotiation" | "keepalives" | "keepalives_idle" | "keepalives_interval" | "keepalives_retries", _) => {
                name
            }
            ("keepalives_count", _) => "keepalives_retries",
            ("client_encoding", "utf8" | "utf-8" | "unicode" | "auto")
            | ("gssencmode", "disable" | "prefer")
            | ("sslcertmode", "disable" | "allow")
            | ("ssl_min_protocol_version", "tlsv1" | "tlsv1.1" | "tlsv1.2")
            | ("sslsni", "1")
            | ("sslcompression" | "fallback_application_name" | "tcp_user_timeout", _) => continue,
            ("client_encoding" | "gssencmode" | "sslcertmode" | "ssl_min_protocol_version" | "sslsni", _) => {
                return Err(bad_value(name));
            }
            _ => return Err(refuse(name, "is not supported; remove it from the Secret")),
        };
        let option = format!(" {known_as}='{}'", value.replace('\\', r"\\").replace('\'', r"\'"));
        option.parse::<Config>().map_err(|_| bad_value(name))?;
        options += &option;
    }
    Ok(options)
}

/// A copy of `common` for each host.
fn per_host(common: &Config, [hosts, addresses, ports]: [Option<String>; 3]) -> Result<Vec<Config>, StoreError> {
    let [hosts, addresses, ports] =
        [&hosts, &addresses, &ports].map(|list| Vec::from_iter(list.iter().flat_map(|it| it.split(','))));
    let count = hosts.len().max(addresses.len());
    if count == 0 {
        return Err(refuse("host", "is missing"));
    } else if ports.len() > 1 && ports.len() != count {
        return Err(refuse("port", "must have one number, or one for each host"));
    }
    let mut configs = vec![common.clone(); count];
    for (index, config) in configs.iter_mut().enumerate() {
        let address = addresses.get(index).filter(|address| !address.is_empty());
        if let Some(address) = address {
            config.hostaddr(address.parse().map_err(|_| bad_value("hostaddr"))?);
        }
        config.host(*hosts.get(index).filter(|host| !host.is_empty()).or(address).ok_or_else(|| bad_value("host"))?);
        if let Some(port) = ports.get(index).or(ports.first()).filter(|port| !port.is_empty()) {
            config.port(port.parse().map_err(|_| bad_value("port"))?);
        }
    }
    Ok(configs)
}

impl Connector {
    pub fn new(connection: &str, authority: &str) -> Result<Self, StoreError> {
        let mut settings = settings::parse(connection)?;
        let mut take = |name: &str| settings.remove(name).filter(|value| !value.is_empty());
        let (ssl_mode, tls) = tls::configure(take("sslmode").as_deref(), take("sslrootcert").as_deref(), authority)?;
        let target = match take("target_session_attrs").as_deref() {
            None | Some("any") => Target::Any,
            Some("read-write") => Target::ReadWrite,
            Some("read-only") => Target::ReadOnly,
            Some("primary") => Target::Primary,
            Some("standby") => Target::Standby,
            Some("prefer-standby") => Target::PreferStandby,
            Some(_) => return Err(bad_value("target_session_attrs")),
        };
        let is_shuffled = match take("load_balance_hosts").as_deref() {
            None | Some("disable") => false,
            Some("random") => true,
            Some(_) => return Err(bad_value("load_balance_hosts")),
        };
        let seconds = take("connect_timeout").map(|text| text.parse::<i64>()).transpose();
        let seconds = seconds.map_err(|_| bad_value("connect_timeout"))?.filter(|&seconds| seconds > 0);
        let places = ["host", "hostaddr", "port"].map(take);

        let mut common: Config = library_options(&settings)?.parse().map_err(|_| bad_value("options"))?;
        common.ssl_mode(ssl_mode).tcp_user_timeout(SILENCE);
        let hosts = per_host(&common, places)?;
        let longest = if hosts.len() > 1 { TIMEOUT_AMONG_SEVERAL } else { TIMEOUT };
        let timeout = seconds.map_or(longest, |seconds| Duration::from_secs(seconds as u64).min(longest));
        Ok(Self { hosts, tls, target, is_shuffled, timeout, favourite: AtomicUsize::new(0) })
    }

    /// With `writes` it takes no standby, whose rows may be behind what was just stored, and prefers a host that
    /// can be written.
    pub async fn connect(
        &self,
        writes: bool,
        hear: impl Fn(Notification) + Clone + Send + Sync + 'static,
    ) -> Result<Session, StoreError> {
        let count = self.hosts.len();
        let first = if self.is_shuffled { fastrand::usize(..count) } else { self.favourite.load(Relaxed) };
        let mut second_best = None;
        let mut problems = Vec::new();
        for index in (first..count).chain(0..first) {
            let opened = timeout(self.timeout, self.open(&self.hosts[index], hear.clone())).await;
            let session = match opened.map(|opened| opened.map_err(|error| explain(&error))) {
                Ok(Ok(session)) => session,
                failed => {
                    problems.push(failed.ok().and_then(Result::err).unwrap_or("it did not answer in time".into()));
                    continue;
                }
            };
            let is_standby = session.is_standby;
            let is_read_only = session.is_read_only;
            let is_allowed = match self.target {
                Target::Any | Target::PreferStandby => true,
                Target::ReadWrite => !is_read_only,
                Target::ReadOnly => is_read_only,
                Target::Primary => !is_standby,
                Target::Standby => is_standby,
            };
            let is_best = if writes { !is_read_only } else { is_standby || self.target != Target::PreferStandby };
            if writes && is_standby {
                problems.push("it is a standby, and so read-only; name the primary in the Secret".into());
            } else if !is_allowed {
                problems.push("it is not what target_session_attrs asks for".into());
            } else if is_best {
                self.favourite.store(index, Relaxed);
                return Ok(session);
            } else {
                second_best.get_or_insert(session);
            }
        }
        second_best.ok_or_else(|| StoreError::Connect(problems.join("; the next host: ")))
    }

    async fn open(
        &self,
        host: &Config,
        hear: impl Fn(Notification) + Send + 'static,
    ) -> Result<Session, tokio_postgres::Error> {
        let (client, mut connection) = host.connect(self.tls.clone()).await?;
        let task = tokio::spawn(async move {
            let mut messages = futures::stream::poll_fn(|cx| connection.poll_message(cx));
            while let Some(Ok(message)) = messages.next().await {
                if let AsyncMessage::Notification(notification) = message {
                    hear(notification);
                }
            }
        });
        let mut session = Session { client, is_standby: false, is_read_only: false, task: task.abort_handle() };
        let ask = "SELECT pg_is_in_recovery(), current_setting('transaction_read_only')::bool";
        let row = session.client.query_typed_one(ask, &[]).await?;
        (session.is_standby, session.is_read_only) = (row.try_get(0)?, row.try_get(1)?);
        Ok(session)
    }
}
