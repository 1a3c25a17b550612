//! Reports as text for people, or as JSON.

use std::fmt::Write;
use std::time::{SystemTime, UNIX_EPOCH};

use indicatif::HumanBytes;
use jiff::Timestamp;
use pagemem::for_command::{Fact, Facts, Verdict};
use serde::{Serialize, Serializer};

use super::arguments::Report;
use super::failure::{Failure, Outcome, Status};
use super::output::{Output, escaped, is_control_or_bidi, sanitized};

/// An item of a list takes one line, unless it has more facts than this or a list of its own.
const FACTS_IN_A_LINE: usize = 7;
const DUMP_WIDTH: usize = 16;

impl Report {
    pub fn print(&self, facts: &Facts) -> Outcome {
        let mut output = Output::open();
        output.write(match self.json {
            true => json_line(serde_json::to_string_pretty(&Json(facts)))?,
            false => block(facts),
        })?;
        output.finish()
    }

    /// Damage decides the exit code also when nobody reads the report.
    pub fn print_verdict(&self, verdict: &Verdict, if_bad: &str) -> Outcome {
        match self.print(&verdict.facts) {
            Err(failure) if failure.status != Status::Done => Err(failure),
            _ if verdict.is_good => Ok(()),
            _ => Err(Failure::new(Status::Damage, if_bad)),
        }
    }

    /// Formats a report as one line, for output that has many of them.
    pub fn line(&self, facts: &Facts) -> Outcome<String> {
        if self.json {
            json_line(serde_json::to_string(&Json(facts)))
        } else {
            Ok(line(facts) + "\n")
        }
    }
}

/// JSON leaves some control characters unescaped, so this escapes them. They only occur in strings.
fn json_line(json: serde_json::Result<String>) -> Outcome<String> {
    let mut text = String::new();
    for character in json.map_err(|cause| Failure::new(Status::Failed, cause))?.chars() {
        match character != '\n' && is_control_or_bidi(character) {
            true => _ = write!(text, "\\u{:04x}", u32::from(character)),
            false => text.push(character),
        }
    }
    Ok(text + "\n")
}

/// RFC 3339, in whole seconds.
fn timestamp(time: SystemTime) -> String {
    let seconds = time.duration_since(UNIX_EPOCH).map_or(0, |it| it.as_secs());
    let time = Timestamp::from_second(seconds.cast_signed()).unwrap_or(Timestamp::MAX);
    format!("{time:.0}")
}

struct Json<'a, T>(&'a T);

impl Serialize for Json<'_, Facts> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.0.iter().map(|(name, fact)| (name, Json(fact))))
    }
}

impl Serialize for Json<'_, Fact> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match self.0 {
            Fact::Absent => serializer.serialize_none(),
            Fact::Flag(flag) => flag.serialize(serializer),
            Fact::Number(number) | Fact::Size(number) => number.serialize(serializer),
            Fact::Time(time) => timestamp(*time).serialize(serializer),
            Fact::Text(text) => text.serialize(serializer),
            Fact::Bytes(bytes) | Fact::Dump(bytes) => hex::encode(bytes).serialize(serializer),
            Fact::List(items) => serializer.collect_seq(items.iter().map(Json)),
            Fact::Group(facts) => Json(facts).serialize(serializer),
        }
    }
}

fn shown(facts: &Facts) -> impl Iterator<Item = &(&'static str, Fact)> {
    facts.0.iter().filter(|(_, fact)| match fact {
        Fact::Absent => false,
        Fact::List(items) => !items.is_empty(),
        _ => true,
    })
}

/// One fact on each line, and lists indented below their names.
fn block(facts: &Facts) -> String {
    let mut text = String::new();
    for (name, fact) in shown(facts) {
        let name = name.replace('_', " ");
        let lines: Vec<String> = match fact {
            Fact::List(items) if !matches!(items[0], Fact::Number(_)) => {
                items.iter().map(item).collect()
            }
            Fact::Dump(bytes) => {
                (0..).step_by(DUMP_WIDTH).zip(bytes.chunks(DUMP_WIDTH)).map(dump_line).collect()
            }
            _ => {
                let _ = writeln!(text, "{name}: {}", brief(fact));
                continue;
            }
        };
        let _ = writeln!(text, "{name}:");
        lines.iter().flat_map(|it| it.lines()).for_each(|line| _ = writeln!(text, "  {line}"));
    }
    text
}

fn item(fact: &Fact) -> String {
    let is_list = |(_, fact): &(&str, Fact)| matches!(fact, Fact::List(_));
    match fact {
        Fact::Group(facts) if facts.0.len() > FACTS_IN_A_LINE || facts.0.iter().any(is_list) => {
            format!("- {}", block(facts).trim_end_matches('\n').replace('\n', "\n  "))
        }
        _ => format!("- {}", brief(fact)),
    }
}

fn dump_line((offset, bytes): (usize, &[u8])) -> String {
    let digits: Vec<_> = bytes.chunks(4).map(hex::encode).collect();
    let letter = |&byte: &u8| if byte.is_ascii_graphic() { char::from(byte) } else { '.' };
    format!("{offset:5}  {}  {}", digits.join(" "), bytes.iter().map(letter).collect::<String>())
}

fn line(facts: &Facts) -> String {
    let pair = |(name, fact): &(&str, Fact)| match brief(fact) {
        text if text.contains(' ') && matches!(fact, Fact::Text(_)) => format!("{name}=\"{text}\""),
        text => format!("{name}={text}"),
    };
    shown(facts).map(pair).collect::<Vec<_>>().join(" ")
}

fn brief(fact: &Fact) -> String {
    match fact {
        Fact::Absent => "none".to_owned(),
        Fact::Flag(flag) => if *flag { "yes" } else { "no" }.to_owned(),
        Fact::Number(number) => number.to_string(),
        Fact::Size(bytes) => HumanBytes(*bytes).to_string(),
        Fact::Time(time) => timestamp(*time),
        Fact::Text(text) => sanitized(text),
        Fact::Bytes(bytes) => format!("\"{}\"", escaped(bytes).replace('"', "\\\"")),
        Fact::Dump(bytes) => hex::encode(bytes),
        Fact::List(items) => items.iter().map(brief).collect::<Vec<_>>().join(","),
        Fact::Group(facts) => line(facts),
    }
}
