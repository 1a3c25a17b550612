//! The `pagemem` command: arguments, text and exit codes. `docs/command.md` is its manual.

mod admin;
mod arguments;
mod dump;
mod entries;
mod failure;
mod load;
mod open;
mod output;
mod progress;
mod report;
mod text;

use std::process::ExitCode;

use clap::Parser;

use self::arguments::{Arguments, Command};
use self::failure::{Outcome, Status};

fn main() -> ExitCode {
    let Arguments { command, verbose } = Arguments::parse();
    if verbose {
        output::show_log_messages();
    }
    let outcome: Outcome = match command {
        Command::Info(it) => admin::info(&it),
        Command::Get(it) => entries::get(&it),
        Command::Put(it) => entries::put(&it),
        Command::Remove(it) => entries::remove(&it),
        Command::Scan(it) => entries::scan(&it),
        Command::Verify(it) => admin::verify(&it),
        Command::Dump(it) => dump::dump(&it),
        Command::Load(it) => load::load(&it),
        Command::Backup(it) => admin::backup(&it),
        Command::Compact(it) => admin::compact(&it),
        Command::Salvage(it) => admin::salvage(&it),
        Command::Inspect(it) => admin::inspect(&it),
    };
    let status = match outcome {
        Ok(()) => Status::Done,
        Err(failure) => failure.print(),
    };
    ExitCode::from(status as u8)
}
