//! Memoizes a recursive function across threads: the number of ways to write `n` as a sum.
//!
//! `cargo run --release -p xcache --example memoize`

use xcache::Cache;

type Memo = Cache<(u32, u32), u128>;

/// The partitions of `n` into parts of at most `largest`. A loader may use its own cache, and two
/// threads that need the same term compute it once. Terms only ever wait for smaller ones, so the
/// loads cannot wait for each other in a circle.
fn partitions(memo: &Memo, n: u32, largest: u32) -> u128 {
    match (n, largest.min(n)) {
        (0, _) => 1,
        (_, 0) => 0,
        (n, largest) => memo.get_or_insert_with((n, largest), || {
            partitions(memo, n - largest, largest) + partitions(memo, n, largest - 1)
        }),
    }
}

fn main() {
    let memo = Memo::builder(100_000).record_stats().build();
    std::thread::scope(|scope| {
        for n in [100, 150, 200] {
            let memo = &memo;
            scope.spawn(move || println!("p({n}) = {}", partitions(memo, n, n)));
        }
    });
    println!("{:?}", memo.stats().unwrap_or_default());
}

#[cfg(not(any(loom, shuttle)))]
#[test]
fn it_finds_the_known_value() {
    assert_eq!(partitions(&Memo::new(10_000), 100, 100), 190_569_292);
    main();
}
