# Real threads on every structure, with each key's history checked.
target/release/xstress check --seconds 30
