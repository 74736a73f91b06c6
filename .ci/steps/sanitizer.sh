# AddressSanitizer, with leak detection, over the libraries' tests and a short `xstress check`.
host=$(rustc --print host-tuple)
if ! compgen -G "$(rustc --print target-libdir)/librustc*_rt.asan.*" >/dev/null; then
    echo "SKIPPED: the toolchain for $host has no AddressSanitizer" >&2
    exit 0
fi

# The flag is unstable, but stable toolchains ship its runtime. Naming the target keeps the flag away
# from build scripts and macros.
export RUSTC_BOOTSTRAP=1 RUSTFLAGS=-Zsanitizer=address CARGO_TARGET_DIR=target/asan CARGO_INCREMENTAL=0
# Some tests ask for more memory than there is, and expect an error.
export ASAN_OPTIONS=detect_leaks=1:allocator_may_return_null=1

tests=(cargo test --target "$host" --tests -p xsync -p xcache-hash -p xworkq -p xwaitq -p xcache -p xcached -p xslab)
# Rust itself leaks a function's result when the destructor of an argument panics. This test makes
# that happen, and does its own count of what is left.
leaky=a_panic_at_any_point_leaves_the_table_whole
# This one measures a server's resident memory, which the sanitizer multiplies.
measures=clients_that_stall_or_babble_take_bounded_memory
"${tests[@]}" -- --skip "$leaky" --skip "$measures"
ASAN_OPTIONS=detect_leaks=0 "${tests[@]}" --quiet -- "$leaky"
cargo run --target "$host" -p xstress -- check --seconds 20
