//! Standard output and error, and escaping bytes so that they cannot control a terminal.

use std::fmt::{Display, Write as _};
use std::io::{self, BufWriter, IsTerminal, StdoutLock, Write};

use log::{LevelFilter, Log, Metadata, Record};

use super::failure::{Failure, Outcome};

pub struct Output {
    writer: BufWriter<StdoutLock<'static>>,
    pub is_terminal: bool,
}

impl Output {
    pub fn open() -> Self {
        let stdout = io::stdout().lock();
        Self {
            is_terminal: stdout.is_terminal(),
            writer: BufWriter::with_capacity(64 << 10, stdout),
        }
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> Outcome {
        self.writer.write_all(bytes.as_ref()).map_err(Failure::of_output)
    }

    pub fn finish(mut self) -> Outcome {
        self.writer.flush().map_err(Failure::of_output)
    }
}

/// Writes a line to standard error, and ignores a failure to do so.
pub fn message(text: impl Display) {
    let _ = writeln!(io::stderr(), "pagemem: {}", sanitized(&text.to_string()));
}

/// Escapes all but printable UTF-8, so that different bytes give different text.
pub fn escaped(bytes: &[u8]) -> String {
    escape(bytes, true)
}

/// Escapes control characters in a message. Backslashes stay, as the text may hold escapes already.
pub fn sanitized(text: &str) -> String {
    escape(text.as_bytes(), false)
}

fn escape(bytes: &[u8], doubles_backslashes: bool) -> String {
    let mut text = String::with_capacity(bytes.len());
    let in_hex = |text: &mut String, bytes: &[u8]| {
        bytes.iter().for_each(|byte| _ = write!(text, "\\x{byte:02x}"));
    };
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '\\' if !doubles_backslashes => text.push('\\'),
                '\\' | '\t' | '\n' | '\r' => text.extend(character.escape_default()),
                _ if is_control_or_bidi(character) => {
                    in_hex(&mut text, character.encode_utf8(&mut [0; 4]).as_bytes())
                }
                _ => text.push(character),
            }
        }
        in_hex(&mut text, chunk.invalid());
    }
    text
}

/// Control characters, and those that change the direction of text.
pub fn is_control_or_bidi(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn show_log_messages() {
    struct Messages;

    impl Log for Messages {
        fn enabled(&self, _: &Metadata<'_>) -> bool {
            true
        }

        fn log(&self, record: &Record<'_>) {
            message(record.args());
        }

        fn flush(&self) {}
    }

    if log::set_logger(&Messages).is_ok() {
        log::set_max_level(LevelFilter::Info);
    }
}

/// A count with its noun.
pub fn entries(count: u64) -> String {
    format!("{count} {}", if count == 1 { "entry" } else { "entries" })
}
