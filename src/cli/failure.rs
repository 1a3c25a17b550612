//! How the command ends.

use std::fmt::Display;
use std::io;

use pagemem::{Error, ErrorKind};

use super::output;

/// The exit codes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Done = 0,
    NotFound = 1,
    Misuse = 2,
    Damage = 3,
    InUse = 4,
    Failed = 5,
}

pub type Outcome<T = ()> = Result<T, Failure>;

/// Why the command ends early. There is no message when the reader of the output has gone.
#[derive(Debug)]
pub struct Failure {
    pub status: Status,
    message: Option<String>,
}

impl Failure {
    pub fn new(status: Status, message: impl Display) -> Self {
        Self { status, message: Some(message.to_string()) }
    }

    pub fn misuse(message: impl Display) -> Self {
        Self::new(Status::Misuse, message)
    }

    pub fn not_found(message: impl Display) -> Self {
        Self::new(Status::NotFound, message)
    }

    /// A reader that closes the pipe has all that it wants.
    pub fn of_output(cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::BrokenPipe => Self { status: Status::Done, message: None },
            _ => {
                Self::new(Status::Failed, format_args!("cannot write to standard output: {cause}"))
            }
        }
    }

    pub fn of_input(cause: io::Error) -> Self {
        Self::new(Status::Failed, format_args!("cannot read standard input: {cause}"))
    }

    pub fn map_message(self, change: impl FnOnce(String) -> String) -> Self {
        Self { message: self.message.map(change), ..self }
    }

    /// Prints the message to standard error, and gives the exit code.
    pub fn print(self) -> Status {
        if let Some(message) = self.message {
            output::message(message);
        }
        self.status
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let (status, advice) = match error.kind() {
            ErrorKind::InvalidArgument | ErrorKind::UniqueViolation => (Status::Misuse, ""),
            ErrorKind::Corrupted => (Status::Damage, "; `pagemem salvage` copies what is readable"),
            ErrorKind::DirectoryInUse => (Status::InUse, "; close it there first"),
            ErrorKind::RegionFull => (Status::Failed, "; -o max_size=SIZE sets the memory"),
            _ => (Status::Failed, ""),
        };
        Self::new(status, format_args!("{error}{advice}"))
    }
}
