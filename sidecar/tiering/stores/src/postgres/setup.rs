//! Makes Larder's own tables, and finds out before the first write whether the role can do its work.

use std::time::Duration;

use tokio_postgres::types::Type;

use super::{
    Database,
    transaction::{Failed, Purpose, Statement},
};
use crate::StoreError;

/// The comment that marks a table as Larder's, and gives its format.
const FORMAT: &str = "larder.dev format 1";
const ALL_RIGHTS: &str = "SELECT, INSERT, UPDATE, DELETE";
/// For work that no one is waiting for.
pub(super) const PATIENT: Purpose = Purpose::Write(Duration::from_secs(1));

/// Who Larder is to the server, as SQL would name it.
pub(super) struct Role {
    pub name: String,
    /// Where a table without a schema would be made.
    schema: Option<String>,
    /// The server's major version.
    pub version: i32,
}

impl Role {
    pub fn require(&self, version: i32, purpose: &str) -> Result<(), StoreError> {
        if self.version < version {
            return Err(StoreError::SetUp(format!(
                "{purpose} takes Postgres {version} or later, and this is {}",
                self.version
            )));
        }
        Ok(())
    }
}

pub(super) fn mend(problem: &str, sql: &str) -> StoreError {
    StoreError::SetUp(format!("{problem}. Have an administrator run: {sql}"))
}

impl Database {
    /// With `writes`, a read-only session is an error, and is closed. That may pass, so it is no fault of the set-up.
    pub(super) async fn role(&self, writes: bool) -> Result<Role, StoreError> {
        let ask = "SELECT quote_ident(current_user), quote_ident(current_schema()),
                          current_setting('transaction_read_only')::bool, current_setting('server_version_num')::int / 10000";
        let done =
            if writes { self.for_writes() } else { self.clone() }.run(Purpose::Read, Statement::new(ask)).await?;
        let row = done.only()?;
        let role = Role { name: row.try_get(0)?, schema: row.try_get(1)?, version: row.try_get(3)? };
        if writes && row.try_get(2)? {
            self.close_idle();
            let name = role.name;
            return Err(StoreError::Query(format!(
                "the sessions of {name} are read-only; see default_transaction_read_only"
            )));
        }
        Ok(role)
    }
}

/// A table of Larder's own making.
pub(super) struct OwnTable<'a> {
    pub name: &'a str,
    /// The statements that make it under a name.
    pub definition: fn(&str) -> Vec<String>,
}

impl OwnTable<'_> {
    /// Makes it unless it is there. It refuses one that Larder did not make, or that the role cannot use.
    pub async fn ensure(&self, database: &Database, role: &Role, writes: bool) -> Result<(), StoreError> {
        let name = self.name;
        let user = &role.name;
        let mut found = match (database.run(Purpose::Read, self.find()).await, schema_of(name)) {
            (Err(failed), Some(schema)) if failed.is_among(&["42501"]) => {
                return Err(mend(
                    &StoreError::from(failed).to_string(),
                    &format!("GRANT USAGE ON SCHEMA {schema} TO {user};"),
                ));
            }
            (found, _) => found?,
        };
        if found.rows.is_empty() {
            match self.create(database).await {
                Err(failed) if failed.is_among(&["42501", "3F000"]) => return Err(self.ask_for_it(role)),
                created => created?,
            }
            found = database.run(Purpose::Read, self.find()).await?;
        }
        let row = found.only()?;
        match row.try_get(0)? {
            Some(FORMAT) => {}
            Some(comment) if comment.starts_with("larder.dev") => {
                return Err(StoreError::Format(format!("the table {name}")));
            }
            _ => {
                return Err(StoreError::SetUp(format!(
                    "the table {name} exists and was not made by Larder; name another"
                )));
            }
        }
        if !row.try_get::<_, bool>(1)? || (writes && !row.try_get::<_, bool>(2)?) {
            let (rights, full_name) = (if writes { ALL_RIGHTS } else { "SELECT" }, row.try_get::<_, &str>(3)?);
            return Err(mend(
                &format!("the role {user} may not use {name}"),
                &format!("GRANT {rights} ON {full_name} TO {user};"),
            ));
        }
        Ok(())
    }

    fn find(&self) -> Statement<'_> {
        let sql = "SELECT obj_description(oid, 'pg_class'), has_table_privilege(oid, 'SELECT'),
                          has_table_privilege(oid, 'INSERT') AND has_table_privilege(oid, 'UPDATE'),
                          relnamespace::regnamespace || '.' || quote_ident(relname)
                   FROM pg_class WHERE oid = to_regclass($1)";
        Statement::new(sql).with(self.name, Type::TEXT)
    }

    fn statements(&self, name: &str) -> Vec<String> {
        [(self.definition)(name), vec![format!("COMMENT ON TABLE {name} IS '{FORMAT}'")]].concat()
    }

    async fn create(&self, database: &Database) -> Result<(), Failed> {
        let mut transaction = database.begin(Purpose::Create).await?;
        // Every member tries this at once.
        let lock = "SELECT FROM pg_advisory_xact_lock(hashtext('larder.dev'), hashtext($1))";
        let found = transaction.run(&[Statement::new(lock).with(self.name, Type::TEXT), self.find()]).await?;
        let missing = if found[1].rows.is_empty() { self.statements(self.name) } else { Vec::new() };
        transaction.commit(&Vec::from_iter(missing.into_iter().map(Statement::new))).await.map(drop)
    }

    fn ask_for_it(&self, role: &Role) -> StoreError {
        let user = &role.name;
        let mut statements = Vec::new();
        let name = match (schema_of(self.name), &role.schema) {
            (None, Some(schema)) => format!("{schema}.{}", self.name),
            (named, _) => {
                let schema = named.unwrap_or("public");
                statements
                    .push(format!("CREATE SCHEMA IF NOT EXISTS {schema}; GRANT USAGE ON SCHEMA {schema} TO {user}"));
                if named.is_some() { self.name.into() } else { format!("public.{}", self.name) }
            }
        };
        statements.extend(self.statements(&name));
        statements.push(format!("GRANT {ALL_RIGHTS} ON {name} TO {user};"));
        mend(&format!("the role {user} may not create the table {}", self.name), &statements.join("; "))
    }
}

/// Of a name from [`super::table_name`].
pub(super) fn schema_of(table: &str) -> Option<&str> {
    let mut is_quoted = false;
    let is_separator = |letter: char| {
        is_quoted ^= letter == '"';
        letter == '.' && !is_quoted
    };
    table.find(is_separator).map(|at| &table[..at])
}

/// The error of a statement that only reads `table`, with what to do about it.
pub(super) fn advise(failed: Failed, table: &str, role: &Role) -> StoreError {
    let is_forbidden = failed.is_among(&["42501"]);
    let is_missing = failed.is_among(&["42", "3F", "0A"]);
    let user = &role.name;
    let error = StoreError::from(failed);
    if is_forbidden {
        let usage = schema_of(table).map(|schema| format!("GRANT USAGE ON SCHEMA {schema} TO {user}; "));
        mend(&error.to_string(), &format!("{}GRANT SELECT ON {table} TO {user};", usage.unwrap_or_default()))
    } else if is_missing {
        StoreError::SetUp(format!(
            "{error}. Make the table {table} fit the TierPolicy, whose names are case-sensitive."
        ))
    } else {
        error
    }
}
