//! The statements on a mapped table.

use bytes::{BufMut, Bytes};
use tokio_postgres::{Row, types::Type};

use super::key;
use crate::{
    StoreError,
    postgres::{quoted, transaction::Statement},
};

/// A value is cut off past this many characters. That is more than any item may have, so it is refused and not misread.
const LONGEST_VALUE: usize = (8 << 20) + 1;

/// The values of a row's key columns.
pub type Parts = [Vec<u8>];
/// Columns by their index in the mapping, each with its new value.
pub type Values<'a> = [(usize, New<'a>)];

#[derive(Clone, Copy)]
pub enum New<'a> {
    Value(Option<&'a [u8]>),
    Default,
}

/// Which columns are `bytea`, and so cross as bytes and not as text.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Shape {
    pub keys: Vec<bool>,
    pub columns: Vec<bool>,
    /// The names of the key columns' types, or of those that their domains are over.
    pub key_types: Vec<String>,
}

pub struct Layout {
    pub table: String,
    /// Both as the mapping has them, without quotes.
    pub keys: Vec<String>,
    pub columns: Vec<String>,
}

/// Whether the expression is a `bytea`, or of a domain over that.
fn is_bytes(expression: &str) -> String {
    format!("pg_typeof(CASE WHEN false THEN {expression} END) = 'bytea'::regtype")
}

/// The expression as a client sees it, whatever type it has by now. The cast to `bytea` is outside the condition, since
/// Postgres would work out that of a constant even in a branch that is not taken.
fn as_seen(expression: &str) -> String {
    format!(
        "coalesce(substr((CASE WHEN {} THEN {expression}::text END)::bytea, 1, {LONGEST_VALUE}),
                  convert_to(substr({expression}::text, 1, {LONGEST_VALUE}), 'UTF8'))",
        is_bytes(expression)
    )
}

fn of_row(column: &str) -> String {
    format!("t.{}", quoted(column))
}

fn listed(items: impl Iterator<Item = String>, separator: &str) -> String {
    Vec::from_iter(items).join(separator)
}

/// The key in the row's columns from `first` on. `None` if any is NULL.
pub fn read_key(row: &Row, first: usize, count: usize) -> Result<Option<Vec<u8>>, StoreError> {
    let parts: Result<Option<Vec<&[u8]>>, _> =
        (first..first + count).map(|index| row.try_get::<_, Option<_>>(index)).collect();
    Ok(parts?.map(|parts| key::join(&parts)))
}

impl Layout {
    /// An array with [`is_bytes`] for each of the columns.
    fn shapes(columns: &[String]) -> String {
        format!("ARRAY[{}]::bool[]", listed(columns.iter().map(|column| is_bytes(&of_row(column))), ", "))
    }

    /// A statement that gives one row and reads none of the table's.
    fn without_rows(&self, list: &str) -> String {
        format!("SELECT {list} FROM (SELECT) AS one LEFT JOIN {} AS t ON false", self.table)
    }

    /// Selects the parts of a [`Shape`], which then hold until the transaction ends.
    pub fn describe(&self) -> Statement<'static> {
        let types = self.keys.iter().map(|key| format!("pg_typeof(CASE WHEN false THEN {} END)::text", of_row(key)));
        let keys = Self::shapes(&self.keys);
        let columns = Self::shapes(&self.columns);
        Statement::new(self.without_rows(&format!("{keys}, {columns}, ARRAY[{}]", listed(types, ", "))))
    }

    fn matches<'a>(&self, statement: &mut Statement<'a>, shape: &Shape, parts: &'a Parts) -> String {
        let columns = self.keys.iter().zip(&shape.keys).zip(parts);
        let equal = |((column, &is_bytes), part): ((&String, &bool), &'a Vec<u8>)| {
            format!("{} = {}", of_row(column), statement.bind(Some(part), is_bytes))
        };
        listed(columns.map(equal), " AND ")
    }

    /// How Postgres spells those values of the key columns.
    fn spellings<'a>(&self, statement: &mut Statement<'a>, shape: &Shape, parts: Option<&'a Parts>) -> String {
        let spelling = |(index, column): (usize, &String)| {
            let given = statement.bind(parts.map(|parts| &*parts[index]), shape.keys.get(index) == Some(&true));
            as_seen(&format!("(CASE WHEN false THEN {} ELSE {given} END)", of_row(column)))
        };
        listed(self.keys.iter().enumerate().map(spelling), ", ")
    }

    /// Selects the key as Postgres spells it, and fails only if the values are not of the columns' types, or if it
    /// also does without any.
    pub fn spell<'a>(&self, shape: &Shape, parts: Option<&'a Parts>) -> Statement<'a> {
        let mut statement = Statement::new("");
        let spellings = self.spellings(&mut statement, shape, parts);
        statement.sql = self.without_rows(&spellings);
        statement
    }

    fn row(&self, with_columns: bool) -> String {
        let columns = self.keys.iter().chain(self.columns.iter().filter(|_| with_columns));
        listed(columns.map(|column| as_seen(&of_row(column))), ", ")
    }

    /// Selects the row's key and columns, then the given key as Postgres spells it, then the keys' half of the shape.
    /// Without a row the first are NULL.
    pub fn load<'a>(&self, shape: &Shape, parts: &'a Parts) -> Statement<'a> {
        let mut statement = Statement::new("");
        let matches = self.matches(&mut statement, shape, parts);
        let spellings = self.spellings(&mut statement, shape, Some(parts));
        let row = self.row(true);
        let shapes = Self::shapes(&self.keys);
        let table = &self.table;
        statement.sql = format!(
            "SELECT {row}, {spellings}, {shapes} FROM (SELECT) AS one LEFT JOIN {table} AS t ON {matches} LIMIT 2"
        );
        statement
    }

    /// As [`Layout::load`] for each key, and then the key's `place` among them. It ends before the key whose rows would
    /// take it past `bytes`.
    pub fn load_many<'a>(&self, shape: &Shape, keys: &[&'a Parts], bytes: usize) -> Statement<'a> {
        let mut statement = Statement::new("");
        let mut asked = Vec::new();
        for (place, parts) in keys.iter().enumerate() {
            let typed = self.keys.iter().zip(&shape.keys).zip(*parts).map(|((column, &is_bytes), part)| {
                let given = statement.bind(Some(part), is_bytes);
                format!("CASE WHEN false THEN {} ELSE {given} END", of_row(column))
            });
            asked.push(format!("({place}, {})", listed(typed, ", ")));
        }
        let given = || (0..self.keys.len()).map(|index| format!("part{index}"));
        let names = listed(given(), ", ");
        let spellings = listed(given().map(|name| as_seen(&format!("asked.{name}"))), ", ");
        let pairs = self.keys.iter().zip(given());
        let matches = listed(pairs.map(|(column, name)| format!("{} = asked.{name}", of_row(column))), " AND ");
        let length = |column: &String| format!("coalesce(octet_length({}::text), 0)", of_row(column));
        let length = listed(self.columns.iter().map(length), " + ");
        let typed_keys = self.without_rows("asked.*");
        statement.sql = format!(
            "SELECT * FROM (
                 SELECT {}, {spellings}, {}, asked.place, sum({length}) OVER (ORDER BY asked.place) AS larder_bytes
                 FROM ({typed_keys}, LATERAL (VALUES {}) AS asked (place, {names})) AS asked
                 LEFT JOIN {} AS t ON {matches}) AS found
             WHERE larder_bytes <= {bytes} LIMIT {}",
            self.row(true),
            Self::shapes(&self.keys),
            asked.join(", "),
            self.table,
            2 * keys.len()
        );
        statement
    }

    /// Selects the key of each row that has one of these, and with `with_columns` its columns.
    pub fn select<'a>(&self, shape: &Shape, keys: &[&'a Parts], with_columns: bool) -> Statement<'a> {
        let mut statement = Statement::new("");
        let matches = listed(keys.iter().map(|parts| self.matches(&mut statement, shape, parts)), " OR ");
        statement.sql = format!("SELECT {} FROM {} AS t WHERE {matches}", self.row(with_columns), self.table);
        statement
    }

    /// Selects the highest keys below that one, each with the bytes of its columns.
    pub fn descend<'a>(&self, shape: &Shape, below: Option<&'a Parts>, count: usize) -> Statement<'a> {
        let mut statement = Statement::new("");
        let keys = || self.keys.iter().map(|key| of_row(key));
        let mut conditions = listed(keys().map(|key| format!("{key} IS NOT NULL")), " AND ");
        if let Some(parts) = below {
            let bound = parts.iter().zip(&shape.keys).map(|(part, &is_bytes)| statement.bind(Some(part), is_bytes));
            conditions += &format!(" AND ({}) < ({})", listed(keys(), ", "), listed(bound, ", "));
        }
        let length = |column: &String| format!("coalesce(octet_length({}::text), 0)::int8", of_row(column));
        statement.sql = format!(
            "SELECT {}, {} FROM {} AS t WHERE {conditions} ORDER BY {} LIMIT {count}",
            self.row(false),
            listed(self.columns.iter().map(length), " + "),
            self.table,
            listed(keys().map(|key| format!("{key} DESC")), ", ")
        );
        statement
    }

    /// Selects whether the rows are stored. To list a view or a foreign table may cost anything.
    pub fn is_stored(&self) -> Statement<'_> {
        let sql = "SELECT EXISTS (SELECT FROM pg_class WHERE oid = $1::regclass AND relkind IN ('r', 'p', 'm'))";
        Statement::new(sql).with(&self.table, Type::TEXT)
    }

    /// The hash of a row that begins with the key and the columns.
    pub fn read_hash(&self, row: &Row) -> Result<Bytes, StoreError> {
        let mut packed = Vec::new();
        for (index, column) in (self.keys.len()..).zip(&self.columns) {
            for part in row.try_get::<_, Option<&[u8]>>(index)?.into_iter().flat_map(|value| [column.as_bytes(), value])
            {
                packed.put_u32(part.len() as u32);
                packed.put_slice(part);
            }
        }
        Ok(packed.into())
    }

    pub fn delete<'a>(&self, shape: &Shape, parts: &'a Parts) -> Statement<'a> {
        let mut statement = Statement::new("");
        let matches = self.matches(&mut statement, shape, parts);
        statement.sql = format!("DELETE FROM {} AS t WHERE {matches}", self.table);
        statement
    }

    pub fn update<'a>(&self, shape: &Shape, parts: &'a Parts, values: &Values<'a>) -> Statement<'a> {
        let mut statement = Statement::new("");
        let assign = |&(index, new): &(usize, New<'a>)| match new {
            New::Value(value) => {
                format!("{} = {}", quoted(&self.columns[index]), statement.bind(value, shape.columns[index]))
            }
            New::Default => format!("{} = DEFAULT", quoted(&self.columns[index])),
        };
        let assignments = listed(values.iter().map(assign), ", ");
        let matches = self.matches(&mut statement, shape, parts);
        statement.sql = format!("UPDATE {} AS t SET {assignments} WHERE {matches}", self.table);
        statement
    }

    /// Selects a row if the row has these values already, as their types judge that.
    pub fn compare<'a>(&self, shape: &Shape, parts: &'a Parts, values: &[(usize, Option<&'a [u8]>)]) -> Statement<'a> {
        let mut statement = Statement::new("");
        let mut conditions = self.matches(&mut statement, shape, parts);
        for &(index, value) in values {
            let value = statement.bind(value, shape.columns[index]);
            conditions += &format!(" AND {} IS NOT DISTINCT FROM {value}", of_row(&self.columns[index]));
        }
        statement.sql = format!("SELECT FROM {} AS t WHERE {conditions}", self.table);
        statement
    }

    /// With `had_the_key` it may take a key that only the table's identity should give out.
    pub fn insert<'a>(&self, shape: &Shape, parts: &'a Parts, values: &Values<'a>, had_the_key: bool) -> Statement<'a> {
        let mut statement = Statement::new("");
        let mut names = Vec::new();
        let mut places = Vec::new();
        for ((column, &is_bytes), part) in self.keys.iter().zip(&shape.keys).zip(parts) {
            names.push(quoted(column));
            places.push(statement.bind(Some(part), is_bytes));
        }
        for &(index, new) in values {
            if let New::Value(value) = new {
                names.push(quoted(&self.columns[index]));
                places.push(statement.bind(value, shape.columns[index]));
            }
        }
        let table = &self.table;
        let matches = self.matches(&mut statement, shape, parts);
        statement.sql = format!(
            "INSERT INTO {table} ({}) {} SELECT {} WHERE NOT EXISTS (SELECT FROM {table} AS t WHERE {matches})",
            names.join(", "),
            if had_the_key { "OVERRIDING SYSTEM VALUE" } else { "" },
            places.join(", ")
        );
        statement
    }

    /// A query for one of the table's first rows. Which one varies, in case the table would not take that row again.
    fn any_row(&self, columns: &str) -> String {
        format!("SELECT * FROM (SELECT {columns} FROM {} LIMIT 16) AS few ORDER BY random() LIMIT 1", self.table)
    }

    /// Sets the column of some row to the value that it has.
    pub fn touch_any(&self, column: &str) -> Statement<'static> {
        let keys = listed(self.keys.iter().map(|key| quoted(key)), ", ");
        let column = quoted(column);
        let row = self.any_row(&keys);
        Statement::new(format!("UPDATE {} SET {column} = {column} WHERE ({keys}) = ({row})", self.table))
    }

    /// Inserts some row a second time.
    pub fn copy_any(&self) -> Statement<'static> {
        Statement::new(format!("INSERT INTO {} OVERRIDING SYSTEM VALUE {}", self.table, self.any_row("*")))
    }

    /// Selects a mapped column that the role could update, if there is one, and whether it could insert.
    pub fn find_rights(&self) -> Statement<'_> {
        let sql = "SELECT (SELECT min(attname::text) FROM pg_attribute
                           WHERE attrelid = t AND attname = ANY($2::name[]) AND has_column_privilege(t, attnum, 'UPDATE')
                               AND pg_column_is_updatable(t, attnum, true)),
                          has_any_column_privilege(t, 'INSERT') AND pg_relation_is_updatable(t, true) & 8 > 0,
                          pg_relation_is_updatable(t, true) > 0
                   FROM to_regclass($1) AS t";
        Statement::new(sql).with(&self.table, Type::TEXT).with(&self.columns, Type::TEXT_ARRAY)
    }
}
