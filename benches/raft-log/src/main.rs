//! The Raft log store beside raft-engine and a log on RocksDB. `docs/performance.md` has the method.

mod logs;
mod rocks;
mod workloads;

use std::error::Error;
use std::fs;
use std::num::NonZero;
use std::process::ExitCode;
use std::time::Duration;

use pico_args::Arguments;

use self::logs::{Pagemem, RaftEngine};
use self::rocks::RocksDb;
use self::workloads::{Cell, Settings, Workload, median};

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const USAGE: &str = "\
--scratch DIRECTORY   for the logs' files, on a real disk (build/raft-bench)
--workload WORD       only those of append-synced, append-unsynced, read, reopen-small and
                      reopen-large whose names contain it
--megabytes N         of payload in a log (128); the larger reopening has 10 times that
--seconds S           of each timed period (1)
--rounds N            of which the median is shown (3)
--batch N             entries in a write (4)
--writers N           threads that append, if there are that many groups (8)";

/// Each workload, with its name and the names of its figures.
const WORKLOADS: [(&str, Workload, &[&str]); 5] = [
    ("append-synced", Workload::Append { syncs: true }, &["append, synced"]),
    ("append-unsynced", Workload::Append { syncs: false }, &["append, unsynced"]),
    ("read", Workload::Read, &["get", "range of 32"]),
    ("reopen-small", Workload::Reopen { times: 1 }, &["reopen"]),
    ("reopen-large", Workload::Reopen { times: 10 }, &["reopen, 10 times the size"]),
];

const SHAPES: [(u64, usize); 4] = [(1, 256), (1, 4096), (1000, 256), (1000, 4096)];

fn main() -> ExitCode {
    run(Arguments::from_env()).map(|()| ExitCode::SUCCESS).unwrap_or_else(|error| {
        eprintln!("{error}");
        ExitCode::FAILURE
    })
}

fn run(mut arguments: Arguments) -> Result<()> {
    if arguments.contains("--help") {
        println!("{USAGE}");
        return Ok(());
    }
    let mut count = |name, default| -> Result<u64> {
        let given: Option<NonZero<u32>> = arguments.opt_value_from_str(name)?;
        Ok(given.map_or(default, |number| number.get().into()))
    };
    let rounds = count("--rounds", 3)?;
    let settings = Settings {
        bytes: count("--megabytes", 128)? << 20,
        batch_len: count("--batch", 4)?,
        writers: count("--writers", 8)?,
        period: Duration::try_from_secs_f64(
            arguments.opt_value_from_str("--seconds")?.unwrap_or(1.0),
        )?,
        scratch: arguments.opt_value_from_str("--scratch")?.unwrap_or("build/raft-bench".into()),
    };
    let word: String = arguments.opt_value_from_str("--workload")?.unwrap_or_default();
    if let Some(unknown) = arguments.finish().first() {
        return Err(format!("{unknown:?} is no option; the options are:\n{USAGE}").into());
    }
    if !WORKLOADS.iter().any(|it| it.0.contains(&word)) {
        return Err(format!("no workload has {word:?} in its name").into());
    }
    fs::create_dir_all(&settings.scratch)?;

    println!(
        "| workload | groups | entry | pagemem | raft-engine | RocksDB | to raft-engine | to RocksDB |"
    );
    println!("| --- | --- | --- | --- | --- | --- | --- | --- |");
    for (_, workload, rows) in WORKLOADS.into_iter().filter(|it| it.0.contains(&word)) {
        // The openings are repeated on one load.
        let rounds = if matches!(workload, Workload::Reopen { .. }) { 1 } else { rounds };
        for (groups, entry_len) in SHAPES {
            let runs = measure(Cell { settings: &settings, workload, groups, entry_len }, rounds)?;
            for (row, name) in rows.iter().enumerate() {
                let figures =
                    runs.each_ref().map(|it| median(it.iter().map(|run| run[row]).collect()));
                println!("| {name} | {groups} | {entry_len} B | {} |", columns(workload, figures));
            }
        }
    }
    Ok(())
}

/// The figures of each log in each round. Every other round takes the logs backwards.
fn measure(cell: Cell, rounds: u64) -> Result<[Vec<Vec<f64>>; 3]> {
    let runs = [Cell::run::<Pagemem>, Cell::run::<RaftEngine>, Cell::run::<RocksDb>];
    let mut figures = [const { Vec::new() }; 3];
    for round in 0..rounds {
        for log in if round % 2 == 0 { [0, 1, 2] } else { [2, 1, 0] } {
            figures[log].push(runs[log](&cell)?);
        }
    }
    Ok(figures)
}

/// The figures, and how many times as fast as each peer pagemem is.
fn columns(workload: Workload, figures: [f64; 3]) -> String {
    let is_time = matches!(workload, Workload::Reopen { .. });
    let shown = figures.map(|figure| match is_time {
        true => format!("{:.1} ms", figure * 1e3),
        false => format!("{:.1} k/s", figure / 1e3),
    });
    let ratios = [figures[1], figures[2]].map(|peer| {
        let ratio = if is_time { peer / figures[0] } else { figures[0] / peer };
        format!("{ratio:.2}")
    });
    [&shown[..], &ratios].concat().join(" | ")
}
