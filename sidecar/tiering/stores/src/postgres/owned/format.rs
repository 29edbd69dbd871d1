//! The definition of a table of Larder's, and the migration from format 1 to format 2.
//!
//! In format 1, `key_hash` is a generated column. Logical replication leaves those out, though this one is part of the
//! primary key. In format 2 it is an ordinary column that a trigger fills, and `item_version` is new. The statements for
//! format 1 work in both, so members need not agree on when a table is migrated.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use parking_lot::Mutex;
use tokio_postgres::types::Type;
use xxhash_rust::xxh3::xxh3_64;

use super::{Owned, indexes};
use crate::{
    StoreError,
    postgres::{
        setup::{Role, schema_of},
        transaction::{Purpose, Statement},
    },
};

/// The comment on `key_hash`. That on the table stays, since it says which programs can use the table.
const FORMAT: &str = "larder.dev format 2";
/// All others wait behind a migration that waits for its lock.
const LOCK_WAIT: Duration = Duration::from_millis(200);
/// The first that has `DROP EXPRESSION`.
const FIRST_TO_MIGRATE: i32 = 13;

#[derive(Default)]
pub(super) struct Migration {
    /// Why the table has not been migrated, if a person has to do something about it.
    warning: Mutex<Option<String>>,
    has_versions: AtomicBool,
}

impl Migration {
    pub fn warning(&self) -> Option<String> {
        self.warning.lock().clone()
    }

    pub fn has_versions(&self) -> bool {
        self.has_versions.load(Relaxed)
    }
}

pub(super) fn definition(table: &str) -> Vec<String> {
    // A key may be longer than an index entry, hence the hash.
    let columns = "cache text NOT NULL, key bytea NOT NULL, key_hash bytea, \
        value bytea, kind text NOT NULL DEFAULT 'string', tags text[] NOT NULL DEFAULT '{}', expires_at timestamptz, \
        created_at timestamptz NOT NULL DEFAULT now(), epoch bigint NOT NULL DEFAULT 0, \
        version bigint NOT NULL DEFAULT 0, item_version bigint[], PRIMARY KEY (cache, key_hash)";
    let mut statements = vec![
        format!("CREATE TABLE {table} ({columns})"),
        format!("CREATE INDEX ON {table} (expires_at) WHERE expires_at IS NOT NULL"),
    ];
    statements.extend(indexes::of_new_table(table));
    statements.extend(trigger(table));
    statements
}

/// Each table has a function of its own, so that no role runs code that another may change.
fn trigger(table: &str) -> [String; 3] {
    let schema = schema_of(table).map(|schema| format!("{schema}.")).unwrap_or_default();
    let function = format!("{schema}larder_hash_{:08x}()", xxh3_64(table.as_bytes()) as u32);
    [
        format!(
            "CREATE OR REPLACE FUNCTION {function} RETURNS trigger LANGUAGE plpgsql \
             AS 'BEGIN NEW.key_hash := pg_catalog.sha256(NEW.key); RETURN NEW; END'"
        ),
        format!(
            "CREATE TRIGGER larder_hash BEFORE INSERT OR UPDATE OF key ON {table} \
             FOR EACH ROW EXECUTE FUNCTION {function}"
        ),
        format!("COMMENT ON COLUMN {table}.key_hash IS '{FORMAT}'"),
    ]
}

/// How the table is now.
pub(super) struct Survey {
    full_name: String,
    is_generated: bool,
    has_trigger: bool,
    is_published: bool,
    has_versions: bool,
}

impl Survey {
    /// The statements rewrite no row. A table that was restored without its function lacks only the trigger.
    fn statements(&self, role: &Role) -> Vec<String> {
        let table = &self.full_name;
        let mut statements = Vec::new();
        if !self.has_versions {
            statements.push(format!("ALTER TABLE {table} ADD COLUMN item_version bigint[]"));
        }
        if self.is_generated && role.version < FIRST_TO_MIGRATE {
            return statements;
        }
        if self.is_generated {
            statements.push(format!("ALTER TABLE {table} ALTER COLUMN key_hash DROP EXPRESSION"));
        }
        if !self.has_trigger {
            statements.extend(trigger(table));
        }
        statements
    }
}

impl Owned {
    pub(super) async fn survey_format(&self) -> Result<Survey, StoreError> {
        let select = "SELECT relnamespace::regnamespace || '.' || quote_ident(relname), attgenerated <> '',
                EXISTS (SELECT FROM pg_trigger WHERE tgrelid = attrelid AND tgname = 'larder_hash'),
                EXISTS (SELECT FROM pg_publication AS p WHERE puballtables OR
                    EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = p.oid AND prrelid = attrelid)),
                EXISTS (SELECT FROM pg_attribute WHERE attrelid = class.oid AND attname = 'item_version')
            FROM pg_attribute JOIN pg_class AS class ON class.oid = attrelid
            WHERE attrelid = to_regclass($1) AND attname = 'key_hash'";
        let done = self.database.run(Purpose::Read, Statement::new(select).with(&self.table, Type::TEXT)).await?;
        let row = done.only()?;
        let survey = Survey {
            full_name: row.try_get(0)?,
            is_generated: row.try_get(1)?,
            has_trigger: row.try_get(2)?,
            is_published: row.try_get(3)?,
            has_versions: row.try_get(4)?,
        };
        self.migration.has_versions.store(survey.has_versions, Relaxed);
        Ok(survey)
    }

    /// One transaction, so a crash leaves either format. Of members that try at once, all but one fail, and find the
    /// work done at their next look. The table is of use meanwhile.
    pub(super) async fn migrate(&self, role: &Role) -> Result<(), StoreError> {
        let survey = self.survey_format().await?;
        let statements = survey.statements(role);
        let mut warning = (survey.is_generated && survey.is_published && role.version < FIRST_TO_MIGRATE).then(|| {
            format!(
                "the table {} is in a publication, and its format stops logical replication. It is migrated once the \
                 server is of Postgres {FIRST_TO_MIGRATE} or later",
                self.table
            )
        });
        if !statements.is_empty() {
            let mut transaction = self.database.begin(Purpose::Write(LOCK_WAIT)).await?;
            let result = transaction.commit(&Vec::from_iter(statements.iter().map(Statement::new))).await;
            drop(transaction);
            if result.is_err_and(|failed| failed.is_among(&["42501"])) {
                warning = Some(format!(
                    "the role {} may not bring the table {} to format 2, which logical replication needs and which \
                     keeps versions. Have an administrator run: BEGIN; {}; COMMIT;",
                    role.name,
                    self.table,
                    statements.join("; ")
                ));
            }
            self.survey_format().await?;
        }
        *self.migration.warning.lock() = warning;
        Ok(())
    }
}
