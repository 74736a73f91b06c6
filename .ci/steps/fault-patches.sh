# The mutation run is too long for CI, but its patches must not go stale unnoticed.
cargo mutate --check
