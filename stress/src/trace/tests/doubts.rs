//! Files that could be misread. Each is read rightly, or with a note, or refused.

use super::*;

/// Twelve lines, made from a line's number and one of four keys.
fn lines(line: impl Fn(u64, u64) -> String) -> String {
    (0..12).map(|at| line(at, at % 4 + 1) + "\n").collect()
}

fn numbers() -> String {
    lines(|_, key| key.to_string())
}

fn words() -> String {
    lines(|_, key| format!("k{key}"))
}

fn table(header: &str) -> String {
    header.to_owned() + &lines(|at, key| format!("{at},k{key},10"))
}

/// Asserts the number of requests, and that the notes hold `note`, or are none if that is empty.
#[track_caller]
fn reads(file: impl AsRef<[u8]>, format: &str, params: &str, requests: usize, note: &str) {
    let mut reader = open(&file, format, params).unwrap();
    let count = reader.by_ref().map(Result::unwrap).count();
    let notes = reader.notes().join("\n");
    let told = notes.contains(note) && notes.is_empty() == note.is_empty();
    let file = String::from_utf8_lossy(file.as_ref());
    assert!(
        count == requests && told,
        "{count} requests; {notes}\n{file}"
    );
}

#[test]
fn comments_titles_and_names_in_a_list_are_no_requests() {
    let (numbers, words) = (numbers(), words());
    for (file, requests, note) in [
        (format!("My trace of Monday\n{numbers}"), 12, "My trace"),
        ("# a note\n".repeat(6) + &numbers, 12, "left out: 5"),
        (format!("page_id\n{numbers}"), 12, "page_id"),
        (format!("```\n{numbers}```\n"), 12, "```"),
        (format!("{numbers}#restart\n{numbers}"), 24, "on line 13"),
        (format!("id\n{numbers}id\n{numbers}"), 24, "on line 14"),
        (format!("# exported\n{words}"), 12, "on line 1"),
        (format!("\nKey\n---\n{words}"), 12, ""),
        (format!("#tag\n{words}"), 13, ""),
    ] {
        reads(&file, "txt", "", requests, note);
        reads(&file, "auto", "", requests, note);
    }
}

#[test]
fn a_key_unlike_the_rest_is_kept_and_told() {
    let (numbers, words) = (numbers(), words());
    let damaged = format!("{numbers}12x\n{numbers}*\n");
    reads(
        &damaged,
        "txt",
        "",
        26,
        "2, starting with \"12x\" on line 13",
    );
    reads(&damaged, "txt", "obj-id-is-num=false", 26, "");
    for first in ["My trace", "page_id"] {
        reads(
            format!("{first}\n{words}"),
            "txt",
            "",
            13,
            "taken for a request",
        );
    }
    refused(
        format!("{numbers}1.23457E+17\n"),
        "txt",
        "",
        &["line 13:", "rounded"],
    );
}

#[test]
fn what_is_no_list_is_not_read_as_one() {
    let timed = lines(|at, key| format!("{at} k{key}"));
    refused(&timed, "txt", "", &["2 columns, split by spaces"]);
    refused(&timed, "auto", "", &["no id column"]);
    reads(
        format!("time key\n{timed}"),
        "auto",
        "",
        12,
        "obj-id-col=key",
    );
    reads(lines(|_, key| format!("{key} Main St")), "auto", "", 12, "");
    let json = lines(|at, key| format!("{{\"t\":{at},\"key\":{key}}}"));
    refused(json, "txt", "", &["JSON"]);
    refused("<!DOCTYPE html>\n<p>404\n", "auto", "", &["web page"]);
    let pointer = "version https://git-lfs.github.com/spec/v1\nsize 9\n";
    refused(pointer, "txt", "", &["Git LFS"]);
    for start in [&b"\xfd7zX"[..], b"\x28\xb5\x2f", b"\x1f\x8b"] {
        refused(start, "txt", "", &["cut off"]);
    }
}

#[test]
fn four_numbers_a_line_are_not_always_lis() {
    let rows = lines(|at, key| format!("{at}\t{key}\t100\t0"));
    refused(&rows, "auto", "", &["no id column"]);
    reads(
        format!("time\tid\tsize\top\n{rows}"),
        "auto",
        "",
        12,
        "obj-id-col=id",
    );
    reads(
        lines(|_, key| format!("{key} 2 0 0")),
        "auto",
        "",
        24,
        "read as lis",
    );
}

#[test]
fn the_header_is_found_below_titles_that_resemble_it() {
    for top in ["2024\n", "ID,77\n\n", "Report,key,figures\n", "key\n"] {
        let file = table(&format!("{top}time,key,size\n"));
        reads(file, "auto", "", 12, "obj-id-col=key,obj-size-col=size");
    }
    reads(
        table("key\ntime,key,size\n"),
        "csv",
        "obj-id-col=key",
        12,
        "title",
    );
    let units = table("Time (s),Key,Size (bytes)\n");
    reads(units, "auto", "", 12, "obj-size-col=Size (bytes)");
    let markdown = lines(|at, key| format!("| {at} | k{key} |"));
    let markdown = format!("| time | key |\n|---|---|\n{markdown}");
    reads(markdown, "csv", "obj-id-col=key", 12, "split by '|'");
}

#[test]
fn a_first_row_with_a_missing_number_is_no_header() {
    let rows = lines(|_, key| format!("k{key},10"));
    reads(format!("zed,-\n{rows}"), "csv", "obj-id-col=1", 13, "");
    let params = "obj-id-col=1,size-col=2";
    refused(
        format!("zed,n/a\n{rows}"),
        "csv",
        params,
        &["line 1:", "n/a"],
    );
    refused(
        rows,
        "csv",
        "obj-id-col=2,size-col=2",
        &["column 2 is given"],
    );
}

#[test]
fn rows_that_are_no_requests_do_not_count_within_a_table() {
    let (file, by_name) = (table("time,key,size\n"), "obj-id-col=key");
    for extra in ["# again, and, again\n", "#5,k9,10\n", "Time,KEY,Size\n"] {
        reads(file.clone() + extra, "csv", by_name, 12, "on line 14");
    }
    for (extra, cause) in [
        ("key,time,size\n", "another order"),
        ("1,\"a,10\n2,b,10\n3,\"c\",10\n", "on line 16"),
        ("#REF!,k1,10\n", "#REF!"),
    ] {
        let params = "obj-id-col=key,time-col=time";
        refused(file.clone() + extra, "csv", params, &["line 14:", cause]);
    }
}

#[test]
fn a_twitter_row_needs_its_operation() {
    let file = lines(|at, key| format!("{at},k{key},2,10,1,get,0"));
    for (extra, cause) in [
        ("5,k1,2,10,1,get,05,k1,2,10,1,get,0", "ran together"),
        ("5,a,b,c,1,2,3", "cut off"),
    ] {
        refused(file.clone() + extra, "twitter", "", &["line 13:", cause]);
    }
}

#[test]
fn the_unit_of_a_large_time_is_recognised_or_asked_for() {
    let params = "time-col=1,obj-id-col=2";
    for (start, tick) in [
        (1_700_000_000, 1),
        (1_700_000_000_000, 1_000),
        (1_700_000_000_000_000, 1_000_000),
        (128_166_372_003_061_629, 10_000_000),
        (1_700_000_000_000_000_000, 1_000_000_000),
    ] {
        let file = lines(|at, key| format!("{},{key}", start + at * tick));
        let found = read(file, "csv", params).unwrap();
        assert_eq!(found[11].time - found[0].time, 11, "{start}");
    }
    refused("20240131143000,7\n", "csv", params, &["time-unit"]);
    refused(
        "1/13/24 10:00,7\n",
        "csv",
        params,
        &["two digits", "date-order"],
    );
    let found = read(
        "1/13/24 10:00,7\n",
        "csv",
        &format!("{params},date-order=mdy"),
    );
    assert_eq!(found.unwrap()[0].time, 1_705_140_000);
}

#[test]
fn declared_utf16_needs_no_mark() {
    let text = lines(|_, key| format!("日本語のキー{key}"));
    let saved: Vec<_> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(ids(saved, "txt", "encoding=utf-16le"), ids(text, "txt", ""));
}

#[test]
fn records_that_have_lost_their_start_are_told() {
    let record = |at: u32| [at, at % 4 + 1, 0, 2 << 22 | 10, 1 << 24].map(u32::to_le_bytes);
    let mut file: Vec<_> = (0..12).flat_map(record).flatten().collect();
    reads(&file, "twr", "", 12, "");
    file.rotate_left(4);
    reads(&file, "twr", "", 12, "unusual for twr");
}
