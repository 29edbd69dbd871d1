//! Statements and transactions. Nothing outlives its transaction, neither a setting nor a prepared statement, since a
//! pooler may give the next one to another client. Types are worked out afresh each time, so they follow the schema.

use std::time::Duration;

use bytes::{BufMut, BytesMut};
use futures::{TryStreamExt, future::BoxFuture};
use tokio_postgres::{
    Client, Row,
    error::{DbError, Severity, SqlState},
    types::{Format, IsNull, Kind, ToSql, Type, to_sql_checked},
};

use super::{
    Database,
    connect::{explain, reason},
    pool::Borrowed,
};
use crate::StoreError;

/// The server gives a statement up before its caller does, unless it is set to do so sooner.
const LIMIT_STATEMENTS: &str = "SELECT set_config('statement_timeout', '7s', true)
    WHERE current_setting('statement_timeout')::interval NOT BETWEEN '1ms' AND '7s'";
/// A member that is frozen would otherwise keep its locks.
const LIMIT_PAUSES: &str = "SET LOCAL idle_in_transaction_session_timeout = '5s'";
const BE_DURABLE: &str =
    "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'";

pub(super) struct Statement<'a> {
    pub sql: String,
    parameters: Vec<(Box<dyn ToSql + Send + Sync + 'a>, Type)>,
}

/// A value in Postgres's text form, of whichever type the statement needs.
#[derive(Debug)]
struct Untyped<'a>(Option<&'a [u8]>);

impl ToSql for Untyped<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, Box<dyn std::error::Error + Sync + Send>> {
        out.put_slice(self.0.unwrap_or_default());
        Ok(if self.0.is_some() { IsNull::No } else { IsNull::Yes })
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

impl<'a> Statement<'a> {
    pub fn new(sql: impl Into<String>) -> Self {
        Self { sql: sql.into(), parameters: Vec::new() }
    }

    pub fn with(mut self, value: impl ToSql + Send + Sync + 'a, of: Type) -> Self {
        self.parameters.push((Box::new(value), of));
        self
    }

    /// As `with`. Returns what stands for it in the SQL.
    pub fn add(&mut self, value: impl ToSql + Send + Sync + 'a, of: Type) -> String {
        self.parameters.push((Box::new(value), of));
        format!("${}", self.parameters.len())
    }

    /// Adds a column's value, which is text unless the column `is_bytes`. Returns what stands for it in the SQL.
    pub fn bind(&mut self, value: Option<&'a [u8]>, is_bytes: bool) -> String {
        self.parameters.push(match is_bytes {
            true => (Box::new(value), Type::BYTEA),
            false => (Box::new(Untyped(value)), Type::new(String::new(), 0, Kind::Simple, String::new())),
        });
        format!("${}", self.parameters.len())
    }

    /// The statement that plans this one, and runs nothing.
    pub fn explained(self) -> Self {
        Self { sql: format!("EXPLAIN {}", self.sql), ..self }
    }

    /// The statement's results must have built-in types, or the library would prepare a statement to look them up.
    pub async fn run(&self, client: &Client) -> Result<Done, tokio_postgres::Error> {
        let mut parameters = Vec::<(&(dyn ToSql + Sync), Type)>::new();
        for (value, of) in &self.parameters {
            parameters.push((&**value, of.clone()));
        }
        let mut stream = std::pin::pin!(client.query_typed_raw(&self.sql, parameters).await?);
        let mut rows = Vec::new();
        while let Some(row) = stream.try_next().await? {
            rows.push(row);
        }
        Ok(Done { rows, count: stream.rows_affected().unwrap_or(0) })
    }
}

#[derive(Default)]
pub(super) struct Done {
    pub rows: Vec<Row>,
    /// Of the rows that it changed.
    pub count: u64,
}

impl Done {
    pub fn only(&self) -> Result<&Row, StoreError> {
        self.rows.first().ok_or_else(|| StoreError::Query("a query that gives one row gave none".into()))
    }
}

/// Why a transaction has ended without its commit being confirmed.
pub(super) enum Failed {
    /// The server has refused the statement at this index, or with `None` the commit.
    Refused(Option<usize>, Box<DbError>),
    Store(StoreError),
}

impl Failed {
    /// Whether the server's SQLSTATE begins with any of these.
    pub fn is_among(&self, prefixes: &[&str]) -> bool {
        matches!(self, Self::Refused(_, said) if is_among(said.code(), prefixes))
    }
}

/// Whether the SQLSTATE begins with any of these.
pub(super) fn is_among(code: &SqlState, prefixes: &[&str]) -> bool {
    prefixes.iter().any(|prefix| code.code().starts_with(prefix))
}

impl From<Failed> for StoreError {
    fn from(failed: Failed) -> Self {
        match failed {
            Failed::Refused(_, said) => Self::Query(reason(&said)),
            Failed::Store(error) => error,
        }
    }
}

impl From<StoreError> for Failed {
    fn from(error: StoreError) -> Self {
        Self::Store(error)
    }
}

impl From<tokio_postgres::Error> for StoreError {
    fn from(error: tokio_postgres::Error) -> Self {
        Self::Query(explain(&error))
    }
}

#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Read,
    /// The transaction waits this long for a lock.
    Write(Duration),
    /// The transaction sees what others commit while it waits, whatever the default isolation.
    Create,
}

/// Dropping it before its end closes the connection.
pub(super) struct Transaction {
    connection: Borrowed,
    /// The SQL that begins the transaction goes with the first statements.
    opening: Option<String>,
}

impl Database {
    pub(super) async fn begin(&self, purpose: Purpose) -> Result<Transaction, StoreError> {
        let opening = match purpose {
            Purpose::Read => format!("BEGIN; {LIMIT_STATEMENTS}"),
            Purpose::Write(wait) => {
                let wait = wait.as_millis().max(1);
                format!("BEGIN; {LIMIT_PAUSES}; {LIMIT_STATEMENTS}; {BE_DURABLE}; SET LOCAL lock_timeout = {wait}")
            }
            Purpose::Create => format!("BEGIN ISOLATION LEVEL READ COMMITTED; {LIMIT_PAUSES}; {LIMIT_STATEMENTS}"),
        };
        Ok(Transaction { connection: self.borrow(!matches!(purpose, Purpose::Read)).await?, opening: Some(opening) })
    }

    /// Runs the statements, with their deferred checks, and rolls them back. Returns how many rows the last one wrote.
    pub(super) async fn rehearse(&self, purpose: Purpose, mut statements: Vec<Statement<'_>>) -> Result<u64, Failed> {
        statements.insert(0, Statement::new("SET CONSTRAINTS ALL IMMEDIATE"));
        let mut transaction = self.begin(purpose).await?;
        let done = transaction.run(&statements).await?;
        transaction.roll_back().await;
        Ok(done.last().map_or(0, |done| done.count))
    }

    /// One statement in a transaction of its own, in one round trip. It must be safe to run twice.
    pub(super) async fn run(&self, purpose: Purpose, statement: Statement<'_>) -> Result<Done, Failed> {
        let statements = [statement];
        loop {
            let mut transaction = self.begin(purpose).await?;
            match transaction.commit(&statements).await {
                // The server may have ended the connection while it was idle.
                Err(Failed::Store(_)) if transaction.connection.was_idle => {}
                result => return Ok(result?.pop().unwrap_or_default()),
            }
        }
    }
}

impl Transaction {
    /// Sends the statements together. After an error the transaction is over.
    pub async fn run(&mut self, statements: &[Statement<'_>]) -> Result<Vec<Done>, Failed> {
        self.send(statements, false).await
    }

    /// As `run`, and the commit goes with them.
    pub async fn commit(&mut self, statements: &[Statement<'_>]) -> Result<Vec<Done>, Failed> {
        self.send(statements, true).await
    }

    pub async fn roll_back(&mut self) {
        self.connection.is_reusable = self.connection.client().batch_execute("ROLLBACK").await.is_ok();
    }

    async fn send(&mut self, statements: &[Statement<'_>], commits: bool) -> Result<Vec<Done>, Failed> {
        self.connection.is_reusable = false;
        let client = self.connection.client();
        let opening = self.opening.take();
        let mut requests = Vec::<BoxFuture<_>>::new();
        requests.push(Box::pin(run_simple(client, opening.as_deref())));
        for statement in statements {
            requests.push(Box::pin(statement.run(client)));
        }
        requests.push(Box::pin(run_simple(client, commits.then_some("COMMIT"))));
        let mut results = in_order(requests).await.into_iter();

        let as_store = |error: tokio_postgres::Error| Failed::Store(StoreError::Query(explain(&error)));
        results.next().transpose().map_err(as_store)?;
        let mut done = Vec::new();
        for (index, result) in results.enumerate() {
            let error = match result {
                Ok(one) => {
                    done.push(one);
                    continue;
                }
                Err(error) => error,
            };
            let Some(said) = error.as_db_error().filter(|said| leaves_session_fit(said)) else {
                return Err(as_store(error));
            };
            match commits {
                true => self.connection.is_reusable = true,
                false => self.roll_back().await,
            }
            return Err(Failed::Refused((index < statements.len()).then_some(index), Box::new(said.clone())));
        }
        self.connection.is_reusable = commits;
        done.truncate(statements.len());
        Ok(done)
    }
}

async fn run_simple(client: &Client, sql: Option<&str>) -> Result<Done, tokio_postgres::Error> {
    if let Some(sql) = sql {
        client.batch_execute(sql).await?;
    }
    Ok(Done::default())
}

fn leaves_session_fit(said: &DbError) -> bool {
    // Postgres 9.5 gives the severity only in its own language, and so does a pooler that is about to hang up.
    let is_error = said.parsed_severity().map_or(!is_among(said.code(), &["08"]), |it| it == Severity::Error);
    // A trigger may raise any code.
    let is_read_only = *said.code() == SqlState::READ_ONLY_SQL_TRANSACTION && said.where_().is_none();
    is_error && !is_read_only
}

/// A request is sent when it is first polled, so this sends them all, in order, before it waits for any.
async fn in_order<T>(requests: Vec<BoxFuture<'_, T>>) -> Vec<T> {
    let mut started = Vec::new();
    for mut request in requests {
        started.push(match futures::poll!(&mut request) {
            std::task::Poll::Ready(result) => Ok(result),
            std::task::Poll::Pending => Err(request),
        });
    }
    let mut results = Vec::new();
    for request in started {
        results.push(match request {
            Ok(result) => result,
            Err(pending) => pending.await,
        });
    }
    results
}
