//! The commands that concern a region as a whole.

use pagemem::for_command::{Directory, Fact, Facts, Verdict, describe_settings, facts};
use pagemem::{Cache, ErrorKind, Metric, Options, PartitionState, Region, Result};

use super::arguments::{CopyTo, Inspect, Report};
use super::failure::{Failure, Outcome, Status};
use super::open::refuse_file;
use super::output::Output;
use super::progress::Bar;

pub fn info(report: &Report) -> Outcome {
    let files = report.region.files()?;
    let region = report.region.open_read_only()?;
    let mut caches = Vec::new();
    let mut is_good = true;
    for name in region.cache_names()? {
        let cache = region.cache(&name, &Options::new())?;
        let count = match cache.count() {
            Err(cause) if cause.kind() == ErrorKind::BeingFilled => cache.metric(Metric::Entries),
            count => count,
        };
        is_good &= count.is_ok();
        caches.push(facts! { "name": name }.and(describe_cache(&cache, count)?));
    }
    let facts = files.describe()?.and(facts! {
        "log_records_to_replay": region.metric(Metric::RecordsReplayed)?,
        "pages_used": region.metric(Metric::PagesUsed)?,
        "pages_free": region.metric(Metric::PagesFree)?,
        "fill_percent": region.metric(Metric::FillPercent)?,
        "caches": Fact::list(caches),
    });
    report.print_verdict(
        &Verdict { facts, is_good },
        "a cache is damaged; `pagemem verify` lists every fault",
    )
}

fn describe_cache(cache: &Cache, count: Result<u64>) -> Result<Facts> {
    let index = |(name, definition): (String, _)| {
        facts! { "name": name, "definition": Fact::text(definition) }
    };
    Ok(describe_settings(cache)?.and(facts! {
        "partitions_being_filled": Fact::list(being_filled(cache).unwrap_or_default()),
        "schema": cache.schema()?.map(Fact::text),
        "indexes": Fact::list(cache.indexes()?.into_iter().map(index)),
        "entries": count.as_ref().ok().copied(),
        "size": Fact::Size(cache.metric(Metric::StoredBytes)?),
        "pages_used": cache.metric(Metric::PagesUsed)?,
        "pages_free": cache.metric(Metric::PagesFree)?,
        "fill_percent": cache.metric(Metric::FillPercent)?,
        "fault": count.err().map(Fact::text),
    }))
}

/// The partitions that a stream has left unfinished.
fn being_filled(cache: &Cache) -> Result<Vec<u32>> {
    let mut found = Vec::new();
    for number in 0..cache.partition_count()? {
        if cache.partition(number)?.status()?.state == PartitionState::Filling {
            found.push(number);
        }
    }
    Ok(found)
}

pub fn verify(report: &Report) -> Outcome {
    let files = report.region.files()?;
    let bar = Bar::new("verifying");
    let verdict =
        files.verify(&report.region.options_to_read()?, &|done, all| bar.set(done, all))?;
    drop(bar);
    report
        .print_verdict(&verdict, "the region is damaged; `pagemem salvage` copies what is readable")
}

pub fn backup(CopyTo { from, to }: &CopyTo) -> Outcome {
    let region = from.region.open_read_only().map_err(suggest_library_call("backup"))?;
    refuse_file(to)?;
    if to.canonicalize().is_ok_and(|to| from.region.dir.canonicalize().is_ok_and(|dir| dir == to)) {
        return Err(Failure::misuse(format_args!("{to:?} is the region itself")));
    }
    Bar::new("copying").watch(&region, Metric::BackupPagesLeft, || region.backup(to))?;
    from.print(
        &facts! { "entries": region.metric(Metric::Entries)?, "size": stored_size(&region)? },
    )
}

pub fn compact(report: &Report) -> Outcome {
    let region = report.region.open_existing().map_err(suggest_library_call("compact"))?;
    let before = stored_size(&region)?;
    Bar::new("compacting").watch(&region, Metric::CompactionPagesLeft, || region.compact())?;
    let after = stored_size(&region)?;
    region.close()?;
    report.print(&facts! { "size_before": before, "size_after": after })
}

/// If the directory is in use, the program that has it open can call `function` while it runs.
fn suggest_library_call(function: &str) -> impl Fn(Failure) -> Failure {
    move |failure| match failure.status {
        Status::InUse => failure.map_message(|it| format!("{it}, or call {function} there")),
        _ => failure,
    }
}

fn stored_size(region: &Region) -> Result<Fact> {
    region.metric(Metric::StoredBytes).map(Fact::Size)
}

pub fn salvage(CopyTo { from, to }: &CopyTo) -> Outcome {
    let files = from.region.files()?;
    let bar = Bar::new("salvaging");
    let verdict = files.salvage(to, from.region.options()?, &|done, all| bar.set(done, all));
    drop(bar);
    from.print_verdict(&verdict?, &format!("{to:?} has what was readable, which may not be all"))
}

pub fn inspect(arguments: &Inspect) -> Outcome {
    let Inspect { report, page, log, bytes, .. } = arguments;
    let files = report.region.files()?;
    match *page {
        Some(id @ (cache, partition, index)) => {
            let verdict = files.describe_page(id, *bytes)?.ok_or_else(|| {
                Failure::not_found(format_args!(
                    "the last checkpoint has no page {index} of partition {partition} of cache {cache}"
                ))
            })?;
            report.print_verdict(&verdict, "the page is damaged")
        }
        None if *log => inspect_wal(&files, arguments),
        None => report.print_verdict(&files.describe_files()?, "the region is damaged"),
    }
}

fn inspect_wal(files: &Directory, Inspect { report, all, bytes, .. }: &Inspect) -> Outcome {
    let mut output = Output::open();
    let is_good = files.describe_wal(*all, *bytes, |facts| output.write(report.line(&facts)?))?;
    output.finish()?;
    if is_good { Ok(()) } else { Err(Failure::new(Status::Damage, "the log is damaged")) }
}
