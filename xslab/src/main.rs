//! The `xslab` server.

use std::process::ExitCode;

fn main() -> ExitCode {
    cfg_select! {
        all(unix, not(any(loom, shuttle))) => {
            // SAFETY: no thread has been started.
            unsafe { xslab::server::main() }
        }
        _ => {
            eprintln!("xslab: the server needs a Unix system and an ordinary build");
            ExitCode::FAILURE
        }
    }
}
