//! Bad options are refused with a message that helps, and before anything is created.

use std::time::Duration;

use pagemem::{Error, ErrorKind, Eviction, Metric, Options, Order, Region};

const MIB: u64 = 1 << 20;

fn message(error: Error) -> String {
    assert_eq!(error.kind(), ErrorKind::InvalidArgument, "{error}");
    error.to_string()
}

fn refusal(name: &str, value: &str) -> String {
    message(Options::new().set(name, value).unwrap_err())
}

#[test]
fn a_misspelt_name_gets_a_suggestion() {
    assert_eq!(refusal("maxsize", "1g"), r#"unknown option "maxsize"; did you mean "max_size"?"#);
    assert!(refusal("WAL-MODE", "none").ends_with(r#"did you mean "wal_mode"?"#));
    let metric = message("page_used".parse::<Metric>().unwrap_err());
    assert_eq!(metric, r#"unknown metric "page_used"; did you mean "pages_used"?"#);
}

#[test]
fn a_name_like_no_other_gets_the_list() {
    assert!(refusal("colour", "red").contains("; the options are path, max_size, "));
}

#[test]
fn a_message_quotes_little_and_stays_on_one_line() {
    let text = "я\n".repeat(100_000);
    for message in [refusal(&text, "1"), refusal("max_size", &text)] {
        assert!(message.len() < 600 && !message.contains('\n'), "{message}");
    }
}

#[test]
fn a_bad_value_is_told_what_the_option_takes() {
    let takes = [
        ("max_size", "lots", "a size from 4MiB to 64TiB"),
        ("page_size", "3000", "a power of two from 1KiB to 16KiB"),
        ("wal_mode", "sometimes", "log-only or fsync or none"),
        ("checkpoint_interval", "soon", "a duration from 1ms to 36500d"),
        ("ttl", "0s", "a duration from 1ms, or none"),
        ("path", "", "the path of a directory"),
    ];
    for (name, value, syntax) in takes {
        assert_eq!(refusal(name, value), format!("{name} cannot be {value:?}; it takes {syntax}"));
    }
}

#[test]
fn a_common_mistake_is_named_with_its_fix() {
    let mistakes = [
        ("checkpoint_interval", "30", "A duration needs a unit, as in 30s or 30ms"),
        ("ttl", "'1.5'", "A duration needs a unit"),
        ("ttl", "1,000s", "write 1000, 1_000 or 1.5"),
        ("ttl", "1 Month", "Months and years vary in length"),
        ("ttl", "P1Y", "write days"),
        ("max_size", "1,5GiB", "A comma may separate thousands or decimals"),
        ("partitions", "1 000", "Only _ may group digits"),
        ("max_size", "512", "A number without a unit is bytes"),
        ("max_size", "50%", "cannot be a percentage"),
        ("max_size", "1288490188800m", "not a thousandth of a byte as in Kubernetes"),
        ("max_size", "${MAX_SIZE}", "A variable was not expanded"),
    ];
    for (name, value, advice) in mistakes {
        assert!(refusal(name, value).contains(advice), "{}", refusal(name, value));
    }
    assert!(refusal("ttl", "0").ends_with("a duration from 1ms, or none"));
}

#[test]
fn a_value_means_the_same_however_a_file_or_a_shell_hands_it_over() {
    let set = |name, value: &str| format!("{:?}", Options::new().set(name, value).unwrap());
    let values = [
        ("max_size", "512Mi", Options::new().max_size(512 * MIB)),
        ("partitions", "1_024", Options::new().partitions(1024)),
        ("ttl", "PT1M30S", Options::new().ttl(Duration::from_secs(90))),
        ("ttl", "None", Options::new().ttl(Duration::MAX)),
        ("eviction", "RANDOM_2_LRU", Options::new().eviction(Eviction::Random2Lru)),
        ("schema", "age int32", Options::new().schema("age int32".parse().unwrap())),
    ];
    let truths = ["True", "yes", "ON", "1"].map(|it| (it, true));
    let flags = truths.into_iter().chain(["FALSE", "no", "off", "0"].map(|it| (it, false)));
    let flags = flags.map(|(value, flag)| ("read_only", value, Options::new().read_only(flag)));
    for (name, value, typed) in values.into_iter().chain(flags) {
        for frame in ["{}", " {}\t", "{}\r\n", "\"{}\"\n", "' {} '", "\u{feff}{}\n"] {
            assert_eq!(set(name, &frame.replace("{}", value)), format!("{typed:?}"), "{frame:?}");
        }
    }
    assert_eq!(set("path", "' a '"), format!("{:?}", Options::new().path("' a '")));
    assert!(refusal("max_size", "\"1g'").contains("it takes a size"));
    assert!(refusal("wal_mode", "off").ends_with("it takes log-only or fsync or none"));
}

#[test]
fn a_range_includes_its_ends_and_nothing_more() {
    let ranges = [
        ("max_size", 4 * MIB, 64 << 40),
        ("wal_size", MIB, 64 << 40),
        ("concurrency_level", 1, 1024),
        ("partitions", 1, 65_500),
    ];
    for (name, min, max) in ranges {
        let accepts = |number: u64| Options::new().set(name, &number.to_string()).is_ok();
        assert_eq!([min - 1, min, max, max + 1].map(accepts), [false, true, true, false], "{name}");
    }
}

#[test]
fn opening_refuses_what_setting_could_not_and_creates_nothing() {
    let parent = tempfile::tempdir().unwrap();
    let path = parent.path().join("data");
    let options = || Options::new().path(&path).max_size(8 * MIB);
    let refused = [
        (options().initial_size(9 * MIB), "initial_size cannot be 9MiB; it is at most max_size"),
        (options().checkpoint_buffer_size(2 * MIB + 1), "a quarter of max_size, which is 2MiB"),
        (options().eviction(Eviction::RandomLru), "by page replacement, which loses nothing"),
        (options().order(Order::Key), r#""order" is a cache option"#),
        (options().page_size(512), r#"page_size cannot be "512""#),
        (options().wal_sync_interval(Duration::ZERO), r#"wal_sync_interval cannot be "0ms""#),
        (options().checkpoint_interval(Duration::MAX), "checkpoint_interval cannot be"),
    ];
    for (options, mention) in refused {
        let message = message(Region::open(&options).unwrap_err());
        assert!(message.contains(mention), "{message}");
        assert!(!path.exists());
    }
}
