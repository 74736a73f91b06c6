//! Saving and restoring.

use xcache::Cache;
use xcache::cache::Snapshot;

use crate::support::{Time, seconds, seeded};

fn parse(text: &str) -> serde_json::Result<Snapshot<String, u32>> {
    serde_json::from_str(text)
}

#[test]
fn entries_come_back_with_the_lifetimes_they_had_left() {
    let time = Time::default();
    let old = seeded(2000).clock(time.clock()).build();
    (0..1000).for_each(|n| drop(old.insert(n.to_string(), n)));
    old.insert_with_ttl("gone".into(), 0, seconds(1000));
    old.insert_with_ttl("hour".into(), 0, seconds(4600));
    time.pass(1000);
    let text = serde_json::to_string(&old.snapshot()).unwrap();

    let new = seeded(2000).clock(time.clock()).build();
    new.insert("0".into(), 7);
    assert_eq!(new.restore(parse(&text).unwrap()), 1000);
    assert_eq!((new.get("0"), new.get("999")), (Some(7), Some(999)));
    time.pass(1800);
    assert!(new.contains_key("hour") && !new.contains_key("gone"));
    time.pass(1800);
    assert!(!new.contains_key("hour"));
}

#[test]
fn version_1_is_read_and_time_on_disk_counts() {
    let stored = r#"[1,1000000000000000000,[["a",1,null],["b",2,60000000000]]]"#;
    let cache = Cache::builder(10).expiring().build();
    assert_eq!(cache.restore(parse(stored).unwrap()), 1);
    assert_eq!((cache.get("a"), cache.get("b")), (Some(1), None));
}

#[test]
fn a_later_version_and_a_cut_off_snapshot_are_errors() {
    let error = parse(r#"[2,"anything"]"#).unwrap_err().to_string();
    assert!(error.contains("version 2"), "{error}");
    assert!(parse("[1,0]").is_err() && parse(r#"[1,0,[["a",1"#).is_err());
}
