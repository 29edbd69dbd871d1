//! Hears of the rows that change in mapped tables, from a trigger that the user installs.

use std::{
    collections::{HashMap, HashSet},
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{sync::Notify, time::timeout};
use tokio_postgres::{Notification, types::Type};

use super::{
    Database,
    connect::{Session, explain},
    mapped::{
        key,
        sql::{Layout, Shape, read_key},
    },
    quoted,
    setup::{PATIENT, schema_of},
    transaction::{Statement, is_among},
};
use crate::{StoreError, position};

/// With more changes waiting for one table, all its rows count as changed.
const MAX_KEYS: usize = 10_000;
const MAX_BYTES: usize = 256 << 10;
const ECHO_WITHIN: Duration = Duration::from_secs(3);

/// Selects a text that changes with all that can change rows unheard: the triggers, a rewrite, a new column, and
/// partitions that come, go or are emptied. And whether the key's types have only one text form.
const INSPECT: &str = "
    SELECT (SELECT string_agg(oid || '/' || xmin::text, ' ' ORDER BY oid) FROM pg_trigger
            WHERE tgrelid = t AND tgname IN ($2, $2 || '_all') AND tgenabled IN ('O', 'A') HAVING count(*) = 2)
           || (SELECT md5(string_agg(relfilenode || '/' || relnatts, ' ' ORDER BY oid)) FROM pg_class
               WHERE oid = ANY(t::oid || ARRAY(SELECT relid::oid FROM pg_partition_tree(t)))),
           (SELECT bool_and(atttypid = ANY('{int2, int4, int8, text, varchar, uuid}'::regtype[])) FROM pg_attribute
            WHERE attrelid = t AND attname = ANY($3::name[]))
    FROM to_regclass($1) AS t";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Followed {
    /// From [`super::table_name`].
    pub table: String,
    pub keys: Vec<String>,
}

impl Followed {
    /// The name of the function, the row trigger and the channel. A new form of the payload must change it.
    fn name(&self) -> String {
        format!("larder_1_{:016x}", position(format!("{}\0{}", self.table, self.keys.join("\0")).as_bytes()))
    }

    /// What installs the trigger. The payload is the key's values as a JSON array of text, or empty for all rows.
    pub fn trigger_sql(&self) -> String {
        let name = self.name();
        let table = &self.table;
        let function = schema_of(table).map_or(name.clone(), |schema| format!("{schema}.{name}"));
        let key =
            |row: &str| Vec::from_iter(self.keys.iter().map(|key| format!("{row}.{}::text", quoted(key)))).join(", ");
        let body = format!(
            "
DECLARE
    changed text[] := '{{}}';
BEGIN
    IF TG_OP IN ('UPDATE', 'DELETE') THEN changed := changed || json_build_array({})::text; END IF;
    IF TG_OP IN ('INSERT', 'UPDATE') THEN changed := changed || json_build_array({})::text; END IF;
    IF TG_OP = 'TRUNCATE' THEN changed := ARRAY['']; END IF;
    PERFORM pg_notify('{name}', CASE WHEN octet_length(one) < 7900 THEN one ELSE '' END) FROM unnest(changed) AS one;
    RETURN NULL;
EXCEPTION WHEN undefined_column OR datatype_mismatch THEN
    -- A key column has changed. That must not fail the write.
    PERFORM pg_notify('{name}', '');
    RETURN NULL;
END
",
            key("OLD"),
            key("NEW")
        );
        // The name holds a hash of the columns' names, so none of them can hold the name.
        format!(
            "BEGIN;
CREATE OR REPLACE FUNCTION {function}() RETURNS trigger LANGUAGE plpgsql
SET datestyle = 'ISO' SET intervalstyle = 'postgres' SET extra_float_digits = 1 AS ${name}${body}${name}$;
DROP TRIGGER IF EXISTS {name} ON {table};
DROP TRIGGER IF EXISTS {name}_all ON {table};
CREATE TRIGGER {name} AFTER INSERT OR UPDATE OR DELETE ON {table} FOR EACH ROW EXECUTE FUNCTION {function}();
CREATE TRIGGER {name}_all AFTER TRUNCATE ON {table} EXECUTE FUNCTION {function}();
ALTER TABLE {table} ENABLE ALWAYS TRIGGER {name}, ENABLE ALWAYS TRIGGER {name}_all;
COMMIT;
"
        )
    }
}

/// What has happened to a table since the last look.
#[derive(Debug, PartialEq, Eq)]
pub enum News {
    Keys(Vec<Bytes>),
    /// Any row may have changed.
    All,
    /// The table's changes cannot be heard, for this reason.
    Deaf(String),
}

#[derive(Default)]
struct Heard {
    payloads: HashSet<String>,
    bytes: usize,
    is_all: bool,
}

#[derive(Default)]
struct Inbox {
    /// By reader, with the channel that it reads.
    heard: Mutex<HashMap<u64, (String, Heard)>>,
    has_echo: Notify,
}

impl Inbox {
    fn put(&self, notification: &Notification, echo: &str) {
        if notification.channel() == echo {
            return self.has_echo.notify_one();
        }
        let payload = notification.payload();
        for (_, heard) in self.heard.lock().values_mut().filter(|(channel, _)| channel == notification.channel()) {
            if payload.is_empty() || heard.payloads.len() >= MAX_KEYS || heard.bytes >= MAX_BYTES {
                *heard = Heard { is_all: true, ..Heard::default() };
            } else if !heard.is_all && heard.payloads.insert(payload.into()) {
                heard.bytes += payload.len();
            }
        }
    }
}

/// A connection of its own, outside any pool.
pub struct Listener {
    session: Session,
    echo: String,
    inbox: Arc<Inbox>,
    /// By reader, what [`INSPECT`] last gave.
    states: Mutex<HashMap<u64, String>>,
}

impl Listener {
    pub async fn connect(database: &Database) -> Result<Self, StoreError> {
        let inbox = Arc::<Inbox>::default();
        let echo = format!("larder_echo_{:016x}", fastrand::u64(..));
        let shared = inbox.clone();
        let channel = echo.clone();
        let session = database.connector().connect(true, move |heard| shared.put(&heard, &channel)).await?;
        session.client.batch_execute(&format!("LISTEN {echo}")).await?;
        Ok(Self { session, echo, inbox, states: Mutex::default() })
    }

    /// Whether it hears what is said where the rows are read. Behind a pooler in transaction mode it does not, nor on
    /// a server that has been replaced.
    pub async fn hears(&self, database: &Database) -> Result<bool, StoreError> {
        database.role(false).await?.require(12, "following a table")?;
        database.run(PATIENT, Statement::new(format!("NOTIFY {}", self.echo))).await?;
        Ok(timeout(ECHO_WITHIN, self.inbox.has_echo.notified()).await.is_ok())
    }

    /// All that was committed before this call and that `reader` has not been told. Its first answer is [`News::All`],
    /// and so is the first after it was deaf. An error ends the listener.
    pub async fn look(&self, reader: u64, followed: &Followed) -> Result<News, StoreError> {
        let name = followed.name();
        let client = &self.session.client;
        let before = self.states.lock().remove(&reader);
        if before.is_none() {
            self.inbox.heard.lock().insert(reader, (name.clone(), Heard::default()));
            client.batch_execute(&format!("LISTEN {name}")).await?;
        }
        // The server sends what it has for a listener before it ends an answer.
        let inspect = Statement::new(INSPECT).with(&followed.table, Type::TEXT).with(&name, Type::TEXT);
        let found = match inspect.with(&followed.keys, Type::TEXT_ARRAY).run(client).await {
            Err(error) if error.code().is_some_and(|code| is_among(code, &["42"])) => {
                return Ok(News::Deaf(explain(&error)));
            }
            found => found?,
        };
        let heard =
            self.inbox.heard.lock().get_mut(&reader).map(|(_, heard)| std::mem::take(heard)).unwrap_or_default();
        let Some(state) = found.only()?.try_get::<_, Option<String>>(0)? else {
            let table = &followed.table;
            return Ok(News::Deaf(format!(
                "the table {table} lacks Larder's trigger; run the SQL that `larder trigger` prints"
            )));
        };
        let is_continuous = before.as_ref() == Some(&state) && !heard.is_all;
        self.states.lock().insert(reader, state);
        let is_plain = found.only()?.try_get::<_, Option<bool>>(1)? == Some(true);
        let keys = if is_continuous { self.keys(followed, heard.payloads, is_plain).await } else { None };
        Ok(keys.map_or(News::All, News::Keys))
    }

    /// `None` if a payload makes no sense.
    async fn keys(&self, followed: &Followed, payloads: HashSet<String>, is_plain: bool) -> Option<Vec<Bytes>> {
        let mut rows = Vec::new();
        for payload in payloads {
            let parts: Vec<Option<String>> = serde_json::from_str(&payload).ok()?;
            if parts.len() != followed.keys.len() {
                return None;
            }
            // A row with a NULL in its key is no item.
            rows.extend(parts.into_iter().map(|part| part.map(String::into_bytes)).collect::<Option<Vec<_>>>());
        }
        if is_plain {
            return Some(rows.iter().map(|parts| key::join(parts).into()).collect());
        }
        // The writer's session may have another time zone, and a bytea has come as text.
        let layout = Layout { table: followed.table.clone(), keys: followed.keys.clone(), columns: Vec::new() };
        let mut keys = Vec::new();
        for rows in rows.chunks(64) {
            let statements = Vec::from_iter(rows.iter().map(|parts| layout.spell(&Shape::default(), Some(parts))));
            let asked = Vec::from_iter(statements.iter().map(|statement| statement.run(&self.session.client)));
            for done in futures::future::try_join_all(asked).await.ok()? {
                keys.push(read_key(done.only().ok()?, 0, layout.keys.len()).ok()??.into());
            }
        }
        Some(keys)
    }
}
