//! Passes the model checkers' flags on to rustdoc, which does not read `RUSTFLAGS`.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    for (variable, flag) in [("CARGO_CFG_LOOM", "loom"), ("CARGO_CFG_SHUTTLE", "shuttle")] {
        if std::env::var_os(variable).is_some() {
            println!("cargo::rustc-cfg={flag}");
        }
    }
}
