//! The header fields that carry what LMDB has no field for. `mdb_load` warns of each and ignores it.
//!
//! ```text
//! pagemem_order=hash                     also partitions, ttl and ttl_from, as options are written
//! pagemem_column=city string             one line for each column
//! pagemem_index=by_city:city, age desc   the name is escaped as in format=print
//! pagemem_expiry=1798893472200/60000 -   DEADLINE/TTL, or a hyphen, for each entry of the section
//! ```

use std::fmt::Write;

use pagemem::for_command::{WallExpiry, quoted, settings_as_options};
use pagemem::{Cache, Column, IndexDefinition, Options, Result, Schema};

use super::Format;

/// A field with this prefix must be understood, so that a later version can add some.
pub const PREFIX: &str = "pagemem_";
pub const EXPIRY: &str = "expiry";

/// A cache's settings, schema and indexes.
#[derive(Default)]
pub struct CacheDefinition {
    /// The options that differ from the defaults of `load`, by name and as text.
    settings: Vec<(String, String)>,
    columns: Vec<Column>,
    pub indexes: Vec<(String, IndexDefinition)>,
}

impl CacheDefinition {
    pub fn of(cache: &Cache) -> Result<Self> {
        let settings = settings_as_options(cache)?.into_iter();
        Ok(Self {
            settings: settings.map(|(name, value)| (name.to_owned(), value)).collect(),
            columns: cache.schema()?.map_or(Vec::new(), |schema| schema.columns().to_vec()),
            indexes: cache.indexes()?,
        })
    }

    pub fn has_setting(&self, name: &str) -> bool {
        self.settings.iter().any(|setting| setting.0 == name)
    }

    pub fn has_schema(&self) -> bool {
        !self.columns.is_empty()
    }

    /// Adds the settings and the schema to `options`.
    pub fn apply(&self, mut options: Options) -> Result<Options> {
        for (name, value) in &self.settings {
            options.set(name, value)?;
        }
        if self.has_schema() {
            options = options.schema(Schema::new(self.columns.iter().cloned())?);
        }
        Ok(options)
    }

    /// The header's lines. Each is shorter than the 4 KiB that `mdb_load` can read.
    pub fn to_fields(&self) -> String {
        let mut lines = String::new();
        for (name, value) in &self.settings {
            let _ = writeln!(lines, "{PREFIX}{name}={value}");
        }
        for column in &self.columns {
            let _ = writeln!(lines, "{PREFIX}column={column}");
        }
        for (name, definition) in &self.indexes {
            let mut escaped = Vec::new();
            Format::Print.encode(name.as_bytes(), &mut escaped);
            let name = String::from_utf8_lossy(&escaped);
            let _ = writeln!(lines, "{PREFIX}index={name}:{definition}");
        }
        lines
    }

    /// Takes in one field, whose `name` is given without the prefix.
    pub fn read_field(&mut self, name: &str, value: &str) -> Result<(), String> {
        let as_text = |error: pagemem::Error| error.to_string();
        match name {
            "order" | "partitions" | "ttl" | "ttl_from" => {
                Options::new().set(name, value).map_err(as_text)?;
                self.settings.push((name.to_owned(), value.to_owned()));
            }
            "column" => self.columns.push(value.parse().map_err(as_text)?),
            "index" => {
                let (escaped, definition) =
                    value.rsplit_once(':').ok_or("an index is written as NAME:DEFINITION")?;
                let mut name = Vec::new();
                Format::Print.decode(escaped.as_bytes(), &mut name)?;
                let name = String::from_utf8(name).map_err(|_| "the index's name is not UTF-8")?;
                self.indexes.push((name, definition.parse().map_err(as_text)?));
            }
            _ => {
                let field = quoted(&format!("{PREFIX}{name}"));
                return Err(format!("the field {field} needs a later version of pagemem"));
            }
        }
        Ok(())
    }
}

/// The header line that gives each entry of a section its expiry.
pub fn expiry_field(expiries: &[Option<WallExpiry>]) -> String {
    let items = expiries.iter().map(|expiry| match expiry {
        Some(WallExpiry { deadline_ms, ttl_ms }) => format!("{deadline_ms}/{ttl_ms}"),
        None => "-".to_owned(),
    });
    format!("{PREFIX}{EXPIRY}={}\n", Vec::from_iter(items).join(" "))
}

/// Reads the value of the field that [`expiry_field`] writes.
pub fn read_expiries(value: &str) -> Result<Vec<Option<WallExpiry>>, String> {
    let parse = |item: &str| {
        let (deadline, ttl) = item.split_once('/')?;
        Some(WallExpiry { deadline_ms: deadline.parse().ok()?, ttl_ms: ttl.parse().ok()? })
    };
    let read = |item| match parse(item) {
        None if item != "-" => {
            Err(format!("expected DEADLINE/TTL or -, but found {}", quoted(item)))
        }
        expiry => Ok(expiry),
    };
    value.split_ascii_whitespace().map(read).collect()
}
