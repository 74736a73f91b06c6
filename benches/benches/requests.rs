//! criterion benchmarks of the four workloads, to follow one cache from change to change:
//!
//! ```text
//! cargo bench -p benches -- xcache
//! ```
//!
//! criterion measures one cache after another. To compare caches, use the side-by-side table,
//! whose rounds are interleaved.

#[cfg(not(any(loom, shuttle)))]
fn main() {
    use std::cell::LazyCell;
    use std::time::Duration;

    use benches::{Requests, Runner, ours, rivals};
    use criterion::{BenchmarkId, Criterion, SamplingMode, Throughput};
    use xstress::measure::{BATCH, Workload};

    /// The batches that each thread serves in one iteration.
    const BATCHES: u64 = 16;

    let mut criterion = Criterion::default()
        .warm_up_time(Duration::from_millis(500))
        .measurement_time(Duration::from_secs(2))
        .sample_size(20)
        .configure_from_args();
    for workload in Workload::ALL {
        // Lazy, so that a filter also skips the preparation.
        let requests = LazyCell::new(|| Requests::<u64>::new(&workload).expect("a valid workload"));
        let mut group = criterion.benchmark_group(workload.name);
        group.sampling_mode(SamplingMode::Flat);
        for contender in [ours::cache()].into_iter().chain(rivals::all()) {
            let runner = LazyCell::new(|| Runner::new(&contender, &requests));
            for threads in [1, 2] {
                let per_iteration = BATCHES * (BATCH * threads) as u64;
                group.throughput(Throughput::Elements(per_iteration));
                group.bench_function(BenchmarkId::new(contender.name, threads), |bencher| {
                    let runner = &*runner;
                    bencher.iter_custom(|iterations| {
                        let run = runner.serve(threads, iterations * BATCHES).expect("a run");
                        // Only the part in which all threads ran is timed: scale it to the whole.
                        run.elapsed.mul_f64(run.total_ops as f64 / run.ops as f64)
                    });
                });
            }
        }
        group.finish();
    }
    criterion.final_summary();
}

#[cfg(any(loom, shuttle))]
fn main() {}
