//! The command, from its help.

use std::process::Command;

use super::{Lines, assert_kept};

/// The first column of the lines under a heading of the help.
fn listed(command: &[&str], heading: &str) -> Vec<String> {
    let help =
        Command::new(env!("CARGO_BIN_EXE_pagemem")).args(command).arg("-h").output().unwrap();
    let help = String::from_utf8(help.stdout).unwrap();
    let rows = help.lines().skip_while(|&line| line != heading).skip(1);
    let rows = rows.take_while(|line| !line.is_empty());
    rows.map(|row| row.trim().split("  ").next().unwrap().to_owned()).collect()
}

#[test]
fn the_commands_and_their_arguments_and_flags_are_kept() {
    let mut lines = Lines::new();
    for command in listed(&[], "Commands:").iter().filter(|&command| command != "help") {
        let arguments = listed(&[command], "Arguments:").into_iter().zip(1..);
        lines.extend(arguments.map(|(name, place)| format!("{command} {place}: {name}")));
        let flags = listed(&[command], "Options:");
        lines.extend(flags.iter().map(|flag| format!("{command} {flag}")));
    }
    assert_kept("command.txt", &lines);
}
