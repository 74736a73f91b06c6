//! The output options that every command shares.

use std::fs;
use std::process::{Command, Output, Stdio};

use tempfile::TempDir;

/// A folder with a trace of three requests, two of which miss.
fn folder_with(trace: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::write(folder.path().join(trace), "1\n2\n1\n").unwrap();
    folder
}

fn replay(folder: &TempDir, trace: &str, options: &[&str], stdout: impl Into<Stdio>) -> Output {
    Command::new(env!("CARGO_BIN_EXE_xstress"))
        .current_dir(folder)
        .args(["sim", trace, "txt", "lru,belady", "2,3"])
        .args(options)
        .stdout(stdout)
        .output()
        .unwrap()
}

#[test]
fn a_trace_name_stays_text_in_csv_and_in_the_report() {
    let name = "=A1&amp;,.txt";
    let folder = folder_with(name);
    let ran = replay(
        &folder,
        name,
        &["--csv", "--report", "r.html"],
        Stdio::piped(),
    );
    assert!(ran.status.success());
    assert_eq!(
        String::from_utf8_lossy(&ran.stderr),
        "",
        "progress is for terminals only"
    );

    let mut csv = csv::Reader::from_reader(&ran.stdout[..]);
    let header = csv.headers().unwrap().clone();
    let column = |key| header.iter().position(|it| it == key).unwrap();
    let rows: Vec<_> = csv.records().map(Result::unwrap).collect();
    assert_eq!(rows.len(), 4);
    assert_eq!(&rows[0][column("trace")], "'=A1&amp;,.txt");
    assert_eq!(&rows[0][column("misses")], "2");

    let page = fs::read_to_string(folder.path().join("r.html")).unwrap();
    assert!(page.contains("=A1&amp;amp;,.txt") && !page.contains(name));
    assert!(page.contains("<svg") && page.contains("--csv --report r.html"));
}

#[test]
fn a_closed_standard_output_is_no_error_and_the_report_is_still_written() {
    let folder = folder_with("t.txt");
    for format in [&[][..], &["--json"], &["--csv"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let ran = replay(
            &folder,
            "t.txt",
            &[format, &["--report", "r.html"]].concat(),
            writer,
        );
        assert!(ran.status.success() && ran.stderr.is_empty(), "{ran:?}");
        fs::remove_file(folder.path().join("r.html")).unwrap();
    }
}

#[test]
fn a_command_that_nobody_reads_stops_at_its_first_table() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    // All the tables would take hours.
    let args = "slab --buffered --memory 2M --item-size 60000 --only policies --requests 100";
    let mut command = Command::new(env!("CARGO_BIN_EXE_xstress"));
    let threads = ["1"; 20_000].join(",");
    command.args(args.split(' ')).args(["--threads", &threads]);
    assert!(command.stdout(writer).output().unwrap().status.success());
}

#[test]
fn a_name_cannot_drive_the_terminal() {
    let name = "a\x1b]0;b\x07\u{202e}\n.txt";
    for args in [
        &["sim", name, "txt", "lru", "2"][..],
        &["sim", "t.txt", name, "lru", "2"],
        &["sim", "t.txt", "txt", "lru", "2", name],
    ] {
        let stderr = crate::xstress(args.iter().copied(), b"").stderr;
        assert!(
            stderr.contains(r"a\u{1b}]0;b\u{7}\u{202e}\n.txt"),
            "{stderr}"
        );
    }
}

#[test]
fn bad_output_options_are_refused_before_any_work() {
    let folder = folder_with("t.txt");
    for (options, code, cause) in [
        (["--report", "t.txt"], 2, "will not replace t.txt"),
        (
            ["--report", "no/r.html"],
            1,
            "cannot write the report no/r.html",
        ),
        (["--json", "--csv"], 2, "cannot be used with"),
    ] {
        let ran = replay(&folder, "t.txt", &options, Stdio::piped());
        assert_eq!((ran.status.code(), &ran.stdout[..]), (Some(code), &[][..]));
        assert!(
            String::from_utf8_lossy(&ran.stderr).contains(cause),
            "{ran:?}"
        );
    }
    assert_eq!(fs::read(folder.path().join("t.txt")).unwrap(), b"1\n2\n1\n");
}

#[test]
fn two_formats_are_refused_on_either_side_of_the_command() {
    let ran = crate::xstress(["--json", "sim", "-", "txt", "lru", "2", "--csv"], b"1\n");
    assert_eq!((ran.code, &*ran.stdout), (Some(2), ""));
}
