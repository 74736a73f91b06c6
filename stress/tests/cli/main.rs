//! The `xstress` command, run as a user runs it.

#![cfg(all(feature = "cli", not(any(loom, shuttle))))]

mod cached;
mod check;
mod interface;
mod lookup;
mod output;
mod sim;
mod slab;
mod table;

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;

/// What a run of `xstress` left behind.
struct Ran {
    code: Option<i32>,
    stdout: String,
    stderr: String,
}

impl Ran {
    /// The objects that a successful run printed under `--json`.
    #[track_caller]
    fn rows(&self) -> Vec<Value> {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }
}

/// Runs `xstress` with `input` on its standard input.
fn xstress<'a>(args: impl IntoIterator<Item = &'a str>, input: &[u8]) -> Ran {
    let mut child = Command::new(env!("CARGO_BIN_EXE_xstress"))
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    let mut stdin = child.stdin.take().unwrap();
    let output = std::thread::scope(|scope| {
        // The command may stop before it has read everything.
        scope.spawn(move || stdin.write_all(input));
        child.wait_with_output().unwrap()
    });
    Ran {
        code: output.status.code(),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}
