//! Readings in the text format of Prometheus, version 0.0.4.

use super::{Metric, Reading};

/// Prometheus wants base units: the end of our name, that of its own, and the decimal places.
const UNITS: [(&str, &str, u32); 2] = [("_time_us", "_seconds", 6), ("_percent", "_ratio", 2)];

/// Formats the readings of regions, each given with the value for its label `region`, or with
/// none. A cache's metrics begin with `pagemem_cache_`, and have the label `cache`.
pub fn prometheus_text(regions: &[(Option<&str>, &[Reading])]) -> String {
    let mut text = String::new();
    for (is_of_cache, prefix) in [(false, "pagemem"), (true, "pagemem_cache")] {
        for &metric in Metric::ALL {
            let (name, places) = name_and_places(metric, prefix);
            let kind = if metric.is_counter() { "counter" } else { "gauge" };
            let mut heading =
                Some(format!("# HELP {name} {}\n# TYPE {name} {kind}\n", metric.help()));
            for &(region, readings) in regions {
                let is_wanted =
                    |it: &&Reading| it.metric == metric && it.cache.is_some() == is_of_cache;
                for Reading { cache, value, .. } in readings.iter().filter(is_wanted) {
                    let labels = labels([("region", region), ("cache", cache.as_deref())]);
                    text.extend(heading.take());
                    text += &format!("{name}{labels} {}\n", decimal(*value, places));
                }
            }
        }
    }
    text
}

fn name_and_places(metric: Metric, prefix: &str) -> (String, u32) {
    let name = metric.name();
    let convert = |&(ours, theirs, places): &(&str, &'static str, u32)| {
        Some((name.strip_suffix(ours)?, theirs, places))
    };
    let (stem, unit, places) = UNITS.iter().find_map(convert).unwrap_or((name, "", 0));
    (format!("{prefix}_{stem}{unit}{}", if metric.is_counter() { "_total" } else { "" }), places)
}

fn decimal(value: u64, places: u32) -> String {
    let (one, width) = (10u64.pow(places), places as usize);
    if places == 0 { value.to_string() } else { format!("{}.{:0width$}", value / one, value % one) }
}

fn labels(labels: [(&str, Option<&str>); 2]) -> String {
    let show = |(name, value): (&str, Option<&str>)| {
        let value = value?.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        Some(format!("{name}=\"{value}\""))
    };
    let shown: Vec<_> = labels.into_iter().filter_map(show).collect();
    if shown.is_empty() { String::new() } else { format!("{{{}}}", shown.join(",")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_family_comes_once_in_base_units_and_names_stay_text() {
        let reading = |cache: Option<&str>, metric, value| Reading {
            cache: cache.map(str::to_owned),
            metric,
            value,
        };
        let first = [
            reading(Some("a\"} 1\n\\é"), Metric::FillPercent, 7),
            reading(None, Metric::CheckpointTimeUs, 1_000_020),
        ];
        let second = [reading(None, Metric::CheckpointTimeUs, 3)];
        let expected = r#"# HELP pagemem_checkpoint_seconds_total Time from the start to the commit of checkpoints.
# TYPE pagemem_checkpoint_seconds_total counter
pagemem_checkpoint_seconds_total{region="x\\y"} 1.000020
pagemem_checkpoint_seconds_total 0.000003
# HELP pagemem_cache_fill_ratio How full the pages in use are, from a sample.
# TYPE pagemem_cache_fill_ratio gauge
pagemem_cache_fill_ratio{region="x\\y",cache="a\"} 1\n\\é"} 0.07
"#;
        assert_eq!(prometheus_text(&[(Some("x\\y"), &first), (None, &second)]), expected);
    }
}
