//! `load`: from the text of a dump into caches.

use std::io;

use pagemem::findings::{Fact, facts};
use pagemem::{Order, Region};

use super::arguments::Load;
use super::failure::{Failure, Outcome};
use super::output::{self, entries};
use super::progress::Bar;
use super::text::{Database, Lines, Reader};

pub fn load(arguments: &Load) -> Outcome {
    arguments.settings.check()?;
    let mut job = Job { arguments, region: None, counts: Vec::new() };
    let outcome = job.read_all();
    let closed = job.region.map_or(Ok(()), |region| region.close()).map_err(Failure::from);
    let loaded = job.counts.iter().map(|(_, count)| count).sum();
    outcome.and(closed).map_err(|failure| {
        failure.map_message(|cause| match loaded {
            0 => format!("{cause}; nothing was loaded"),
            _ => format!("{cause}; loaded before that: {}", entries(loaded)),
        })
    })?;
    let caches = job.counts.into_iter().map(|(name, count)| facts! { name: name, loaded: count });
    arguments.report.print(&facts! { loaded: loaded, caches: Fact::list(caches) })
}

struct Job<'a> {
    arguments: &'a Load,
    /// It is opened for the first database, so that input without one creates nothing.
    region: Option<Region>,
    /// The entries that each cache has got.
    counts: Vec<(String, u64)>,
}

impl Job<'_> {
    fn read_all(&mut self) -> Outcome {
        let Load { cache, database: wanted, bare_backslashes, .. } = self.arguments;
        let lines = Lines::new(io::stdin().lock()).map_err(Failure::of_input)?;
        let mut reader = Reader::new(lines, *bare_backslashes);
        while let Some(database) = reader.next_database()? {
            if wanted.is_some() && *wanted != database.name {
                reader.skip_entries()?;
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
        let Load { report, cache, settings, .. } = self.arguments;
        database.check_keys_are_unique()?;
        let Some(name) = cache.as_ref().or(database.name.as_ref()) else {
            return Err(database
                .refuse("the database has no name, so give the cache's after the directory"));
        };
        let region = self.region.take().map_or_else(|| report.region.open_or_create(), Ok)?;
        let cache = settings.open(self.region.insert(region), name, Order::Key)?;
        if let Some(flag) = database.order_flag {
            output::message(format_args!(
                "LMDB sorted these keys by its flag {flag}; key order goes by their bytes"
            ));
        }
        let (bar, mut count, mut are_names) = (Bar::counting("loading"), 0, reader.is_from_lmdb);
        let outcome = reader.read_entries(|key, value| {
            cache.put(key, value)?;
            count += 1;
            are_names &= database.may_stand_for_another(value);
            bar.count_one();
            Ok(())
        });
        drop(bar);
        if are_names && count > 0 {
            output::message(
                "these entries look like the list of LMDB's named databases; mdb_dump -a gives what is in those",
            );
        }
        self.counts.push((name.clone(), count));
        outcome
    }
}
