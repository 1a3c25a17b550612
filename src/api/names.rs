//! Finding options and metrics by name, and helping with a name that is wrong.

use std::str::FromStr;

use crate::error::{Error, Result, quoted, quoted_part};
use crate::metrics::Metric;

/// Reads a metric's name in the C ABI, such as `pages_used`.
impl FromStr for Metric {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        find("metric", name, Self::ALL.iter().map(|&metric| (metric.name(), metric)))
    }
}

/// The item called `name`, or an error that suggests the nearest name, or else lists them all.
pub fn find<T>(
    what: &str,
    name: &str,
    known: impl Iterator<Item = (&'static str, T)> + Clone,
) -> Result<T> {
    if let Some((_, item)) = known.clone().find(|(known, _)| *known == name) {
        return Ok(item);
    }
    let names: Vec<&str> = known.map(|(name, _)| name).collect();
    let help = match nearest(&quoted_part(name).to_lowercase(), &names) {
        Some(nearest) => format!("did you mean {nearest:?}?"),
        None => format!("the {what}s are {}", names.join(", ")),
    };
    Err(Error::invalid_argument(format_args!("unknown {what} {}; {help}", quoted(name))))
}

fn nearest<'a>(wrong: &str, names: &[&'a str]) -> Option<&'a str> {
    let distances = names.iter().map(|name| (strsim::damerau_levenshtein(wrong, name), *name));
    distances.filter(|(distance, name)| *distance <= name.len() / 3).min().map(|(_, name)| name)
}
