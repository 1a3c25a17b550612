//! Sizes and durations as text.

use jiff::{Span, SpanRelativeTo};

use crate::storage::whole_ms;

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;
pub const GIB: u64 = 1 << 30;
pub const TIB: u64 = 1 << 40;

pub const SECOND_MS: u64 = 1000;
pub const MINUTE_MS: u64 = 60 * SECOND_MS;
pub const HOUR_MS: u64 = 60 * MINUTE_MS;
pub const DAY_MS: u64 = 24 * HOUR_MS;

/// How a number is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Count,
    Bytes,
    Milliseconds,
}

impl Unit {
    /// The suffixes, from the smallest. Each one's first spelling is the one that is shown.
    pub fn suffixes(self) -> &'static [(u64, &'static [&'static str])] {
        match self {
            Self::Count => &[(1, &[""])],
            Self::Bytes => &[
                (1, &["", "B", "byte", "bytes"]),
                (KIB, &["KiB", "KB", "K", "Ki", "kilobyte", "kilobytes"]),
                (MIB, &["MiB", "MB", "M", "Mi", "megabyte", "megabytes"]),
                (GIB, &["GiB", "GB", "G", "Gi", "gigabyte", "gigabytes"]),
                (TIB, &["TiB", "TB", "T", "Ti", "terabyte", "terabytes"]),
            ],
            Self::Milliseconds => &[
                (1, &["ms"]),
                (SECOND_MS, &["s"]),
                (MINUTE_MS, &["m"]),
                (HOUR_MS, &["h"]),
                (DAY_MS, &["d", "day", "days"]),
            ],
        }
    }

    pub fn noun(self) -> &'static str {
        match self {
            Self::Count => "a number",
            Self::Bytes => "a size",
            Self::Milliseconds => "a duration",
        }
    }

    /// Reads `text`, which has no white space around it, in any case. Digits may be grouped by `_`.
    pub fn parse(self, text: &str) -> Option<u64> {
        let text = without_digit_separators(text).to_ascii_lowercase();
        self.parse_one_term(&text).or_else(|| match self {
            Self::Milliseconds => parse_duration(&text),
            Self::Count | Self::Bytes => parse_printed_float(&text),
        })
    }

    /// Reads digits, perhaps a fraction, and a suffix. A fraction needs a larger unit to be a part of,
    /// and is rounded down. A number too large for 64 bits gives the largest.
    fn parse_one_term(self, text: &str) -> Option<u64> {
        let number_len = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
        let (number, suffix) = text.split_at(number_len);
        let is_suffix = |spelling: &&str| spelling.eq_ignore_ascii_case(suffix.trim_start());
        let (scale, _) = *self.suffixes().iter().find(|(_, all)| all.iter().any(is_suffix))?;

        let (whole, part) = match number.split_once('.') {
            None => (number, 0),
            Some((whole, fraction)) if scale > 1 => {
                // From the last digit to the first, so that no length overflows or rounds wrongly.
                let part = digits(fraction)?.rfold(0, |part, digit| (digit * scale + part) / 10);
                (if whole.is_empty() { "0" } else { whole }, part)
            }
            Some(_) => return None,
        };
        let whole =
            digits(whole)?.fold(0u64, |n, digit| n.saturating_mul(10).saturating_add(digit));
        Some(whole.saturating_mul(scale).saturating_add(part))
    }

    /// What to tell someone whose `text` was refused, if it shows a common mistake. `min` is the
    /// lowest number that was allowed.
    pub fn advice(self, text: &str, min: u64) -> Option<&'static str> {
        let is_bare_number = text.bytes().all(|byte| b"0123456789_.".contains(&byte));
        let has_calendar_unit = |span: Span| span.get_years() != 0 || span.get_months() != 0;
        let is_too_low = self.parse(text).is_some_and(|number| number < min);
        Some(match self {
            _ if text.is_empty() => return None,
            _ if between_digits(text, |c| c == ',') => {
                "A comma may separate thousands or decimals: write 1000, 1_000 or 1.5"
            }
            _ if between_digits(text, |c| c == '\'' || c.is_whitespace()) => {
                "Only _ may group digits, as in 1_000"
            }
            _ if text.contains('$') => "A variable was not expanded",
            Self::Milliseconds if is_bare_number && !is_too_low => {
                "A duration needs a unit, as in 30s or 30ms"
            }
            Self::Milliseconds
                if text.to_ascii_lowercase().parse().is_ok_and(has_calendar_unit) =>
            {
                "Months and years vary in length: write days, as in 30d"
            }
            Self::Bytes if is_bare_number && is_too_low => {
                "A number without a unit is bytes: add one, as in 512MiB"
            }
            Self::Bytes if text.ends_with('%') => "A size cannot be a percentage",
            Self::Bytes if text.ends_with('m') && self.parse(text) > Some(64 * TIB) => {
                "Here m is MiB, and not a thousandth of a byte as in Kubernetes: write 512Mi"
            }
            _ => return None,
        })
    }

    /// Writes `number` in the largest unit that divides it.
    pub fn show(self, number: u64) -> String {
        let suffixes = self.suffixes();
        let divides = |(scale, _): &&(u64, _)| number >= *scale && number.is_multiple_of(*scale);
        let (scale, spellings) = suffixes.iter().rfind(divides).unwrap_or(&suffixes[0]);
        format!("{}{}", number / scale, spellings[0])
    }
}

/// Reads the forms of Go, systemd, Python and ISO 8601, such as `1h30m`, `10 seconds`, `0:05:00` and
/// `pt30s`. A day has 24 hours, months and years are refused, and the result is rounded up.
fn parse_duration(text: &str) -> Option<u64> {
    // Zero is the same in every unit.
    if text == "0" {
        return Some(0);
    }
    // jiff takes a comma for a decimal point, which would make `1,000s` one second.
    if between_digits(text, |c| c == ',') {
        return None;
    }
    let span: Span = text.parse().ok()?;
    let duration = span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()?;
    duration.try_into().ok().map(whole_ms)
}

/// Reads a whole number that has passed through floating point, such as Python's `65536.0` or Helm's
/// `6.7108864e+07`. `1.000` is not among them, since its point may separate thousands.
fn parse_printed_float(text: &str) -> Option<u64> {
    let is_printed = text.starts_with(|c: char| c.is_ascii_digit())
        && (text.ends_with(".0") || text.contains('e'));
    let number: f64 = text.parse().ok().filter(|_| is_printed)?;
    (number.fract() == 0.0).then_some(number as u64)
}

fn without_digit_separators(text: &str) -> String {
    let is_digit = |at: usize| text.as_bytes().get(at).is_some_and(u8::is_ascii_digit);
    let is_separator = |at: usize, c| c == '_' && is_digit(at.wrapping_sub(1)) && is_digit(at + 1);
    text.char_indices().filter(|&(at, c)| !is_separator(at, c)).map(|(_, c)| c).collect()
}

/// Whether a character for which `matches` holds has a digit on each side.
fn between_digits(text: &str, matches: impl Fn(char) -> bool) -> bool {
    let is_digit = |c: char| c.is_ascii_digit();
    text.match_indices(matches).any(|(at, found)| {
        text[..at].ends_with(is_digit) && text[at + found.len()..].starts_with(is_digit)
    })
}

fn digits(text: &str) -> Option<impl DoubleEndedIterator<Item = u64>> {
    let valid = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    valid.then(|| text.bytes().map(|byte| u64::from(byte - b'0')))
}

#[cfg(test)]
mod tests {
    use super::Unit::{Bytes, Count, Milliseconds};
    use super::*;

    #[track_caller]
    fn assert_reads(unit: Unit, cases: &[(&str, u64)]) {
        for &(text, number) in cases {
            assert_eq!(unit.parse(text), Some(number), "{text}");
        }
    }

    #[test]
    fn the_spellings_of_the_first_release_keep_their_meaning() {
        let sizes = [("65536", 65536), ("64KiB", 64 * KIB), ("512 MB", 512 * MIB), ("2g", 2 * GIB)];
        assert_reads(Bytes, &sizes);
        assert_reads(Bytes, &[("1.5 t", 3 * TIB / 2), ("0.0019k", 1), ("7B", 7), ("0", 0)]);
        assert_reads(Bytes, &[("500m", 500 * MIB), ("1.000k", KIB)]);
        let durations = [("250ms", 250), ("30s", 30_000), ("5M", 300_000), ("2h", 7_200_000)];
        assert_reads(Milliseconds, &durations);
        assert_reads(Milliseconds, &[("1.5d", 36 * HOUR_MS), ("0.25S", 250), ("0.0019s", 1)]);
    }

    #[test]
    fn sizes_are_read_as_other_tools_write_them() {
        assert_reads(Bytes, &[("512Mi", 512 * MIB), ("2Gi", 2 * GIB), ("4Ki", 4 * KIB)]);
        assert_reads(Bytes, &[(".5Ti", TIB / 2), ("4096 bytes", 4096), ("2 gigabytes", 2 * GIB)]);
        assert_reads(Bytes, &[("1_000_000", 1_000_000), ("1_024m", GIB), ("65536.0", 65536)]);
        assert_reads(Bytes, &[("6.7108864e+07", 64 * MIB), ("129E6", 129_000_000)]);
        assert_reads(Count, &[("1_024", 1024), ("16.0", 16)]);
    }

    #[test]
    fn durations_are_read_as_other_tools_write_them() {
        let in_seconds = [
            ("10 seconds", 10),
            ("10 Secs", 10),
            ("5min", 300),
            ("1h30m", 5400),
            ("1h30m0s", 5400),
            ("1 hour, 30 minutes", 5400),
            ("1.5 hours", 5400),
            ("1.5 days", 129_600),
            ("2w", 1_209_600),
            ("1_000ms", 1),
            ("PT30S", 30),
            ("PT8H6M12S", 29_172),
            ("PT8760H", 31_536_000),
            ("P1DT1M", 86_460),
            ("00:05:00", 300),
            ("1 day, 0:00:01", 86_401),
            ("0", 0),
        ];
        assert_reads(Milliseconds, &in_seconds.map(|(text, seconds)| (text, seconds * 1000)));
        assert_reads(Milliseconds, &[("PT0.25S", 250), ("1.5ms", 2), ("500µs", 1), ("1ns", 1)]);
    }

    #[test]
    fn what_is_ambiguous_or_malformed_is_refused() {
        let sizes = ["", "k", "-1", "+1", "1.5", "1.k", "1.2.3k", "1 2", "1kk", "١", "1e-3", "inf"];
        for text in sizes.into_iter().chain(["1,000", "1,5g", "1.000", "_1", "1_k", "1e999"]) {
            assert_eq!(Bytes.parse(text), None, "{text}");
        }
        let durations = ["30", "1,000s", "1,5h", "PT1,000S", "1:30", "1h30", "1mo", "P1M", "1y"];
        for text in durations.into_iter().chain(["-5s", "5s ago", "PT-5S", "1.02:03:04", "1e3"]) {
            assert_eq!(Milliseconds.parse(text), None, "{text}");
        }
        assert_eq!([Count.parse("1k"), Count.parse("500m")], [None, None]);
    }

    #[test]
    fn a_huge_number_does_not_wrap_into_a_small_one() {
        for text in ["18446744073709551617", "17179869185g", "16777216.5t"] {
            assert_eq!(Bytes.parse(text), Some(u64::MAX), "{text}");
        }
    }

    #[test]
    fn what_is_shown_reads_back() {
        for unit in [Count, Bytes, Milliseconds] {
            for number in [0, 1, 1000, 1024, 1536, 90_000, 5 * GIB, 3 * DAY_MS, u64::MAX] {
                assert_eq!(unit.parse(&unit.show(number)), Some(number));
            }
        }
        assert_eq!([Bytes.show(4 * MIB), Milliseconds.show(90_000)], ["4MiB", "90s"]);
    }
}
