//! The `pagemem` command: arguments, text and exit codes. `docs/command.md` is its manual.

mod arguments;
mod dump;
mod entries;
mod failure;
mod load;
mod output;
mod progress;
mod report;
mod site;
mod text;
mod upkeep;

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
        Command::Info(it) => upkeep::info(&it),
        Command::Get(it) => entries::get(&it),
        Command::Put(it) => entries::put(&it),
        Command::Remove(it) => entries::remove(&it),
        Command::Scan(it) => entries::scan(&it),
        Command::Verify(it) => upkeep::verify(&it),
        Command::Dump(it) => dump::dump(&it),
        Command::Load(it) => load::load(&it),
        Command::Backup(it) => upkeep::backup(&it),
        Command::Compact(it) => upkeep::compact(&it),
        Command::Salvage(it) => upkeep::salvage(&it),
        Command::Inspect(it) => upkeep::inspect(&it),
    };
    let status = outcome.map_or_else(|failure| failure.tell(), |()| Status::Done);
    ExitCode::from(status as u8)
}
