//! Random schemas, indexes, writes and scans, which SQLite must answer in the same way.
//!
//! SQLite has no NaN, so it gets the text "NaN", which sorts above every number and equals itself.

use std::collections::BTreeMap;
use std::ops::Bound::{Excluded, Included, Unbounded};

use fastrand::Rng;
use pagemem::{
    Cache, Column, ColumnType, ErrorKind, Field, IndexColumn, IndexDefinition, IndexRange, Options,
    Row, RowBuilder, Schema,
};
use rusqlite::types::Value;
use rusqlite::{Connection, ErrorCode, params_from_iter};

use crate::setup::{Setup, drain};
use crate::support::{ORDERS, Site, rng, scaled};

on_every_engine!(scans_and_unique_violations_agree);

type Fields = Vec<Field<'static>>;

/// Longer than an index keeps in a node. Its beginnings differ only in their lengths.
static LONG: [u8; 5000] = [b'x'; 5000];

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

/// Few values, so that many are equal, and those at which an encoding could go wrong.
fn random_field(rng: &mut Rng, column: &Column) -> Field<'static> {
    let long = &LONG[..pick(rng, &[30, 300, 1500, 4999, 5000])];
    let (tiny, odd_nan) = (f64::from_bits(1), f64::from_bits(0xFFF0_0000_0000_0123));
    let edges =
        [f64::NEG_INFINITY, f64::MIN, -tiny, -0.0, 0.0, tiny, f64::INFINITY, f64::NAN, odd_nan];
    let texts = ["", "\0", "\0\0", "\x01", "a", "a\0", "a\0b", "ab", "b", "я", "\u{10FFFF}"];
    let bytes: [&[u8]; 8] =
        [b"", b"\0", b"\0\0", b"\0\xFF", b"\x01", b"\xFF", b"\xFF\0", b"\xFF\xFF"];
    match (column.kind, rng.u8(..4) == 0) {
        _ if column.is_nullable && rng.u8(..5) == 0 => Field::Null,
        (ColumnType::Bool, _) => rng.bool().into(),
        (ColumnType::Int32, true) => pick(rng, &[i32::MIN, -256, 255, 256, i32::MAX]).into(),
        (ColumnType::Int32, false) => rng.i32(-9..9).into(),
        (ColumnType::Int64, true) => pick(rng, &[i64::MIN, -1 << 32, 1 << 32, i64::MAX]).into(),
        (ColumnType::Int64, false) => rng.i64(-9..9).into(),
        (ColumnType::Double, true) => (f64::from(rng.i32(-9..9)) / 4.0).into(),
        (ColumnType::Double, false) => pick(rng, &edges).into(),
        (ColumnType::String, true) => str::from_utf8(long).unwrap().into(),
        (ColumnType::String, false) => pick(rng, &texts).into(),
        (_, true) => long.into(),
        (_, false) => pick(rng, &bytes).into(),
    }
}

fn random_column(rng: &mut Rng, position: usize, is_nullable: bool) -> Column {
    let kind = pick(rng, &["bool", "int32", "int64", "double", "string", "bytes"]);
    format!("c{position} {kind} {}", if is_nullable { "null" } else { "" }).parse().unwrap()
}

fn row_of(fields: &[Field<'_>]) -> Vec<u8> {
    fields.iter().fold(RowBuilder::new(), |row, &field| row.field(field)).build()
}

fn sql_value(field: Field<'_>) -> Value {
    match field {
        Field::Bool(value) => Value::Integer(value.into()),
        Field::Int32(value) => Value::Integer(value.into()),
        Field::Int64(value) => Value::Integer(value),
        Field::Double(value) if value.is_nan() => Value::Text("NaN".into()),
        Field::Double(value) => Value::Real(value),
        Field::String(value) => Value::Text(value.into()),
        Field::Bytes(value) => Value::Blob(value.into()),
        _ => Value::Null,
    }
}

/// Unlike `==`, it tells the two zeros apart.
fn is_same(left: &Value, right: &Value) -> bool {
    match (left, right) {
        (Value::Real(left), Value::Real(right)) => left.to_bits() == right.to_bits(),
        _ => left == right,
    }
}

fn order_by(columns: &[IndexColumn], reverse: bool) -> String {
    let term = |it: &IndexColumn| {
        format!("{} {}", it.name, if it.is_descending != reverse { "DESC" } else { "ASC" })
    };
    Vec::from_iter(columns.iter().map(term)).join(", ")
}

/// Holds for the rows beyond a bound, whose fields are the parameters from `first` on. SQL's own
/// comparison of rows knows neither directions nor an order of nulls.
fn beyond(columns: &[IndexColumn], first: usize, is_lower: bool, is_included: bool) -> String {
    let Some((IndexColumn { name, is_descending, .. }, rest)) = columns.split_first() else {
        return is_included.to_string();
    };
    let (column, bound) = (name.as_str(), &*format!("?{first}"));
    let (low, high) = if is_lower != *is_descending { (bound, column) } else { (column, bound) };
    let further = beyond(rest, first + 1, is_lower, is_included);
    format!(
        "({low} < {high} OR {low} IS NULL AND {high} IS NOT NULL OR {low} IS {high} AND {further})"
    )
}

/// Tells whether SQLite made a change, and not refused it for a unique index.
fn is_accepted(outcome: rusqlite::Result<usize>) -> bool {
    let code = outcome.as_ref().err().and_then(rusqlite::Error::sqlite_error_code);
    code != Some(ErrorCode::ConstraintViolation) && outcome.map(|_| true).unwrap()
}

/// What all trials have met, to show that they are not idle.
#[derive(Debug, Default)]
struct Tally {
    rows_scanned: usize,
    violations: usize,
}

/// A cache, and a table with its keys, its rows and their fields.
struct Trial<'a> {
    site: &'a Site,
    cache: Cache,
    sqlite: Connection,
    columns: Vec<Column>,
    rng: Rng,
    tally: &'a mut Tally,
}

impl<'a> Trial<'a> {
    fn new(site: &'a Site, number: usize, tally: &'a mut Tally) -> Self {
        let mut rng = rng(number as u64);
        let columns = (0..rng.usize(1..6)).map(|position| {
            let is_nullable = rng.bool();
            random_column(&mut rng, position, is_nullable)
        });
        let columns = Vec::from_iter(columns);
        let options = Options::new().order(pick(&mut rng, &ORDERS)).partitions(rng.u32(1..4));
        let cache = site.cache("trial", &options.schema(Schema::new(columns.clone()).unwrap()));
        let sqlite = Connection::open_in_memory().unwrap();
        let names = Vec::from_iter(columns.iter().map(|column| column.name.as_str())).join(", ");
        sqlite.execute(&format!("CREATE TABLE t (key PRIMARY KEY, whole, {names})"), ()).unwrap();
        Self { site, cache: cache.unwrap(), sqlite, columns, rng, tally }
    }

    #[track_caller]
    fn assert_agrees(&mut self, outcome: pagemem::Result<()>, is_accepted: bool) {
        let expected = if is_accepted { Ok(()) } else { Err(ErrorKind::UniqueViolation) };
        assert_eq!(outcome.map_err(|error| error.kind()), expected, "{:?}", self.cache.indexes());
        self.tally.violations += usize::from(!is_accepted);
    }

    fn add_column(&mut self) {
        let column = random_column(&mut self.rng, self.columns.len(), true);
        self.cache.add_column(&column).unwrap();
        self.sqlite.execute(&format!("ALTER TABLE t ADD COLUMN {}", column.name), ()).unwrap();
        self.columns.push(column);
    }

    fn replace_index(&mut self) {
        let (name, mut columns) = (format!("i{}", self.rng.u8(..3)), self.columns.clone());
        self.cache.drop_index(&name).unwrap();
        self.sqlite.execute(&format!("DROP INDEX IF EXISTS {name}"), ()).unwrap();
        self.rng.shuffle(&mut columns);
        columns.truncate(self.rng.usize(1..5));
        let add = |definition: IndexDefinition, column: Column| match self.rng.bool() {
            true => definition.ascending(column.name),
            false => definition.descending(column.name),
        };
        let definition = columns.into_iter().fold(IndexDefinition::new(), add);
        let (definition, unique) =
            if self.rng.u8(..3) == 0 { (definition.unique(), "UNIQUE") } else { (definition, "") };
        let terms = order_by(definition.columns(), false);
        let created =
            self.sqlite.execute(&format!("CREATE {unique} INDEX {name} ON t ({terms})"), ());
        self.assert_agrees(self.cache.create_index(&name, &definition), is_accepted(created));
    }

    /// A put, or without fields a remove.
    fn random_write(&mut self) -> (Vec<u8>, Option<Fields>) {
        let Self { rng, columns, .. } = self;
        let key = Vec::from_iter((0..rng.usize(..5)).map(|_| pick(rng, &[0, 1, b'k', 0xFF])));
        let mut fields = Fields::from_iter(columns.iter().map(|it| random_field(rng, it)));
        while fields.last() == Some(&Field::Null) && rng.bool() {
            fields.pop();
        }
        (key, (rng.u8(..5) > 0).then_some(fields))
    }

    fn write(&mut self) {
        let count = pick(&mut self.rng, &[1, 1, 2, 8]);
        let writes = Vec::from_iter((0..count).map(|_| self.random_write()));
        let outcome = match &writes[..] {
            [(key, Some(fields))] => self.cache.put(key, row_of(fields)),
            [(key, None)] => self.cache.remove(key).map(drop),
            _ => self.site.batch().and_then(|mut batch| {
                writes.iter().try_for_each(|(key, fields)| match fields {
                    Some(fields) => batch.put(&self.cache, key, row_of(fields)),
                    None => batch.remove(&self.cache, key),
                })?;
                batch.commit()
            }),
        };
        let is_accepted = self.write_to_sqlite(writes.into_iter().collect());
        self.assert_agrees(outcome, is_accepted);
    }

    /// All the old rows go first, so that the writes are judged by their outcome.
    fn write_to_sqlite(&mut self, writes: BTreeMap<Vec<u8>, Option<Fields>>) -> bool {
        let transaction = self.sqlite.transaction().unwrap();
        for key in writes.keys() {
            transaction.execute("DELETE FROM t WHERE key = ?", [key]).unwrap();
        }
        let insert = format!("INSERT INTO t VALUES (?, ?{})", ", ?".repeat(self.columns.len()));
        for (key, fields) in writes {
            let Some(fields) = fields else { continue };
            let mut values = vec![Value::Blob(key), Value::Blob(row_of(&fields))];
            values.extend(fields.into_iter().map(sql_value));
            values.resize(2 + self.columns.len(), Value::Null);
            if !is_accepted(transaction.execute(&insert, params_from_iter(values))) {
                return false;
            }
        }
        transaction.commit().map(|()| true).unwrap()
    }

    fn scan(&mut self, name: &str, definition: &IndexDefinition) {
        let Self { rng, columns, .. } = self;
        let (indexed, mut parameters, mut conditions) =
            (definition.columns(), Vec::new(), Vec::new());
        let column =
            |it: &IndexColumn| columns.iter().find(|column| column.name == it.name).unwrap();
        let mut fields = Fields::new();
        let [lower, upper] = [true, false].map(|is_lower| {
            // The bounds often begin alike, or their later fields would seldom matter.
            let len = rng.usize(..=indexed.len());
            fields.truncate(rng.usize(..=len));
            fields
                .extend(indexed[fields.len()..len].iter().map(|it| random_field(rng, column(it))));
            let Some(is_included) = pick(rng, &[None, Some(false), Some(true), Some(true)]) else {
                return Unbounded;
            };
            conditions.push(beyond(&indexed[..len], parameters.len() + 1, is_lower, is_included));
            parameters.extend(fields.iter().copied().map(sql_value));
            if is_included { Included(row_of(&fields)) } else { Excluded(row_of(&fields)) }
        });
        let [lower, upper] = [&lower, &upper].map(|bound| bound.as_ref().map(Vec::as_slice));
        let (mut range, reverse) = (IndexRange::between(lower, upper), rng.bool());
        range = if reverse { range.reverse() } else { range };
        let names = match rng.u8(..3) {
            0 => Vec::new(),
            1 => Vec::from_iter(indexed.iter().map(|column| column.name.as_str())),
            _ => Vec::from_iter(columns.iter().map(|column| column.name.as_str())),
        };
        let count = if names.is_empty() { 0 } else { rng.usize(1..5) };
        let projection = Vec::from_iter((0..count).map(|_| pick(rng, &names)));
        range = if count > 0 { range.project(&projection) } else { range };

        conditions.push("true".into());
        let query = format!(
            "SELECT key, {} FROM t WHERE {} ORDER BY {}, key {}",
            if count > 0 { projection.join(", ") } else { "whole".into() },
            conditions.join(" AND "),
            order_by(indexed, reverse),
            if reverse { "DESC" } else { "ASC" },
        );
        let mut statement = self.sqlite.prepare(&query).unwrap();
        let values = |row: &rusqlite::Row<'_>| (0..=count.max(1)).map(|at| row.get(at)).collect();
        let expected = statement.query_map(params_from_iter(&parameters), values).unwrap();
        let expected: Vec<Vec<Value>> = expected.map(Result::unwrap).collect();

        let found = drain(self.cache.scan_index(name, range).unwrap());
        let context = || format!("{query} with {parameters:?} over {columns:?}");
        assert_eq!(found.len(), expected.len(), "{}", context());
        self.tally.rows_scanned += found.len();
        for ((key, row), expected) in found.into_iter().zip(expected) {
            let mut found = vec![Value::Blob(key)];
            match count {
                0 => found.push(Value::Blob(row)),
                _ => found.extend(Row::new(&row).map(|field| sql_value(field.unwrap()))),
            }
            let is_equal = found.len() == expected.len()
                && found.iter().zip(&expected).all(|(left, right)| is_same(left, right));
            assert!(is_equal, "{found:?} is not {expected:?} in {}", context());
        }
    }

    fn run(&mut self) {
        self.replace_index();
        for _ in 0..4 {
            (0..30).for_each(|_| self.write());
            if self.rng.u8(..4) == 0 {
                self.add_column();
            }
            for (name, definition) in self.cache.indexes().unwrap() {
                (0..8).for_each(|_| self.scan(&name, &definition));
            }
            self.replace_index();
        }
    }
}

fn scans_and_unique_violations_agree(setup: Setup) {
    let (site, mut tally) = (setup.open(), Tally::default());
    for number in 0..scaled(30) {
        Trial::new(&site, number, &mut tally).run();
        site.verify().unwrap();
        site.drop_cache("trial").unwrap();
    }
    assert!(tally.rows_scanned > 5000 && tally.violations > 50, "{tally:?}");
}
