//! `load`: from the text of a dump into caches.

use std::io;
use std::time::Duration;

use pagemem::for_command::{Fact, Facts, facts, put_with_expiry, quoted};
use pagemem::{Cache, ErrorKind, Options, Order, Region};

use super::arguments::Load;
use super::failure::{Failure, Outcome};
use super::open::cache_exists;
use super::output::{self, entries};
use super::progress::Bar;
use super::text::{CacheDefinition, Database, Lines, Reader, Source, is_database_record};

const LDB_ADVICE: &str = "\
    ldb dump covers one column family, and at a damaged block it ends as if it were complete. \
    Check with `ldb --db=DIR list_column_families`, and that `ldb --db=DIR scan --no_value \
    >/dev/null` succeeds";

pub fn load(arguments: &Load) -> Outcome {
    arguments.settings.check()?;
    let mut job = Job { arguments, region: None, counts: Vec::new(), expired: 0 };
    let outcome = job.read_all();
    let closed = match job.region {
        Some(region) => region.close().map_err(Failure::from),
        None => Ok(()),
    };
    let loaded = job.counts.iter().map(|(_, count)| count).sum();
    outcome.and(closed).map_err(|failure| {
        failure.map_message(|cause| match loaded {
            0 => format!("{cause}; nothing was loaded"),
            _ => format!("{cause}; loaded before that: {}", entries(loaded)),
        })
    })?;
    let caches =
        job.counts.into_iter().map(|(name, count)| facts! { "name": name, "loaded": count });
    let facts = facts! { "loaded": loaded, "expired": job.expired, "caches": Fact::list(caches) };
    arguments.report.print(&facts)
}

struct Job<'a> {
    arguments: &'a Load,
    /// The region is opened along with the first cache, so that bad input creates nothing.
    region: Option<Region>,
    /// How many entries each cache has been given.
    counts: Vec<(String, u64)>,
    /// How many entries were left out because their deadlines had passed.
    expired: u64,
}

impl Job<'_> {
    fn read_all(&mut self) -> Outcome {
        let Load { cache, database: wanted, bare_backslashes, .. } = self.arguments;
        let mut reader = Reader::new(Lines::new(io::stdin().lock()), *bare_backslashes);
        while let Some(database) = reader.next_database()? {
            if wanted.is_some() && *wanted != database.name {
                reader.skip_entries(&database)?;
            } else if cache.is_some() && !self.counts.is_empty() {
                return Err(database.refuse(
                    "a second database begins; choose one with --database, \
                     or name no cache to give each its own",
                ));
            } else {
                self.read_database(&mut reader, &database)?;
            }
        }
        if let Some(line) = reader.ambiguous_line {
            output::message(format_args!(
                "from line {line} on, backslashes were read as escapes. Up to LMDB 0.9.24, mdb_dump -p \
                 leaves those in the data as they are: if there may be any, dump without -p"
            ));
        }
        match wanted.as_ref().filter(|_| self.counts.is_empty()) {
            Some(name) => {
                Err(Failure::not_found(format_args!("the input has no database {name:?}")))
            }
            None => Ok(()),
        }
    }

    fn read_database(&mut self, reader: &mut Reader<'_>, database: &Database) -> Outcome {
        database.check_keys_are_unique()?;
        let Some(name) = self.arguments.cache.as_ref().or(database.name.as_ref()) else {
            return Err(database
                .refuse("the database has no name, so give the cache's after the directory"));
        };
        if let Some(flag) = database.order_flag {
            output::message(format_args!(
                "LMDB sorted these keys by its flag {flag}; key order goes by their bytes"
            ));
        }
        let cache = self.read_entries(reader, database, name)?;
        // A cache that existed may have no schema. `open_cache` has warned of that.
        if cache.schema()?.is_some() {
            for (index, definition) in &database.definition.indexes {
                cache.create_index(index, definition)?;
            }
        }
        if database.source == Source::RocksDb {
            output::message(LDB_ADVICE);
        }
        Ok(())
    }

    /// Stores a database's entries in the cache `name`, which is opened for the first of them.
    fn read_entries(
        &mut self,
        reader: &mut Reader<'_>,
        database: &Database,
        name: &str,
    ) -> Outcome<Cache> {
        let Database { definition, source, .. } = database;
        let may_have_records =
            *source == Source::Lmdb && database.name.is_none() && !self.arguments.keep_lmdb_records;
        let has_default_ttl = definition.has_setting("ttl");
        let mut opened = None;
        let mut count = 0;
        let mut named_databases = Vec::new();
        let bar = Bar::counting("loading");
        let outcome = reader.read_entries(database, |key, value, expiry| {
            if may_have_records && is_database_record(key, value) {
                named_databases.push(quoted(&String::from_utf8_lossy(key)));
                return Ok(());
            }
            let cache = match &opened {
                Some(cache) => cache,
                None => opened.insert(self.open_cache(name, definition)?),
            };
            let mut is_stored = true;
            match expiry {
                Some(expiry) => is_stored = put_with_expiry(cache, key, value, expiry)?,
                // The entry was exempt from its cache's TTL, and stays so.
                None if has_default_ttl => cache.put_with_ttl(key, value, Duration::MAX)?,
                None => cache.put(key, value)?,
            }
            count += u64::from(is_stored);
            self.expired += u64::from(!is_stored);
            bar.count_one();
            Ok(())
        });
        drop(bar);
        self.counts.push((name.to_owned(), count));
        outcome?;
        if !named_databases.is_empty() {
            let advice = named_databases_advice(&named_databases);
            if opened.is_none() {
                return Err(database.refuse(&advice));
            }
            output::message(advice);
        }
        opened.map_or_else(|| self.open_cache(name, definition), Ok)
    }

    /// A new cache gets the dump's settings, unless `-c` names others. An existing one keeps its own.
    fn open_cache(&mut self, name: &str, definition: &CacheDefinition) -> Outcome<Cache> {
        let Load { report, settings, .. } = self.arguments;
        let region = match &self.region {
            Some(region) => region,
            None => self.region.insert(report.region.open_or_create()?),
        };
        let exists = cache_exists(region, name)?;
        let defaults = if exists { Options::new() } else { Options::new().order(Order::Key) };
        match region.cache(name, &settings.apply(definition.apply(defaults)?)?) {
            Err(conflict) if exists && conflict.kind() == ErrorKind::InvalidArgument => {
                let cache = region.cache(name, &settings.apply(Options::new())?)?;
                output::message(format_args!(
                    "the cache keeps its own settings, and not those of the dump: {conflict}"
                ));
                Ok(cache)
            }
            opened => Ok(opened?),
        }
    }
}

fn named_databases_advice(names: &[String]) -> String {
    const SHOWN: usize = 10;
    let shown = names[..names.len().min(SHOWN)].join(", ");
    let more = if names.len() > SHOWN { " and more" } else { "" };
    format!(
        "LMDB's records of its named databases were left out ({shown}{more}). Their entries are not \
         in this dump: `mdb_dump -a` has them"
    )
}
