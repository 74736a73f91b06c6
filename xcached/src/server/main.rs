//! `xcached`: a block cache that serves NBD.

#[cfg(all(unix, not(any(loom, shuttle))))]
mod unix;

fn main() -> std::process::ExitCode {
    cfg_select! {
        all(unix, not(any(loom, shuttle))) => { unix::main() }
        _ => {
            eprintln!("xcached: the server needs a Unix system, and a build without a model checker");
            std::process::ExitCode::FAILURE
        }
    }
}
