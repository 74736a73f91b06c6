//! Runs a test under whichever checker the build selects.
//!
//! | build | what [`check`] does | variable that overrides it |
//! |---|---|---|
//! | `--cfg loom` | every schedule with up to 2 preemptions | `LOOM_MAX_PREEMPTIONS` |
//! | `--cfg shuttle` | 1,000 seeded schedules, half random and half by priorities | `SHUTTLE_SCHEDULES`, `SHUTTLE_SEED` |
//! | ordinary | one run on real threads | |
//!
//! A failing shuttle run prints its schedule. Put that in `SHUTTLE_REPLAY` and run the same test
//! to replay it. With `--nocapture`, each model prints how many schedules it explored.

/// Runs `test` under the build's checker, with the default bounds.
///
/// # Panics
///
/// If `test` panics, deadlocks or, under loom, races in any schedule, or if one of the variables
/// above cannot be parsed.
pub fn check(test: impl Fn() + Send + Sync + 'static) {
    Model::new().check(test);
}

/// The bounds of a model run. Its time grows exponentially with loom's, and in step with shuttle's.
///
/// ```
/// use xsync::{model::Model, thread};
///
/// Model::new().preemptions(3).schedules(200).check(|| {
///     assert_eq!(thread::spawn(|| 7).join().unwrap(), 7);
/// });
/// ```
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct Model {
    preemptions: usize,
    schedules: usize,
}

impl Model {
    /// The default bounds.
    pub fn new() -> Self {
        Self {
            preemptions: 2,
            schedules: 1000,
        }
    }

    /// Sets how often loom may preempt a thread in one schedule.
    pub fn preemptions(mut self, preemptions: usize) -> Self {
        self.preemptions = preemptions;
        self
    }

    /// Sets how many schedules shuttle tries.
    pub fn schedules(mut self, schedules: usize) -> Self {
        self.schedules = schedules;
        self
    }

    /// Runs `test` under the build's checker.
    ///
    /// # Panics
    ///
    /// As [`check`] does.
    pub fn check(self, test: impl Fn() + Send + Sync + 'static) {
        // Counts across schedules, so it has to be out of the checker's sight.
        use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

        let explored = std::sync::Arc::new(AtomicUsize::new(0));
        let counter = explored.clone();
        self.explore(move || {
            counter.fetch_add(1, Relaxed);
            test();
        });
        let thread = std::thread::current();
        let name = thread.name().unwrap_or("model");
        println!("{name}: {} schedules", explored.load(Relaxed));
    }

    #[cfg(loom)]
    fn explore(self, test: impl Fn() + Send + Sync + 'static) {
        let mut builder = loom::model::Builder::new();
        builder.preemption_bound.get_or_insert(self.preemptions);
        builder.max_branches = builder.max_branches.max(20_000);
        builder.check(test);
    }

    #[cfg(shuttle)]
    fn explore(self, test: impl Fn() + Send + Sync + 'static) {
        use shuttle::scheduler::{PctScheduler, RandomScheduler, ReplayScheduler};
        use shuttle::{Config, Runner};

        fn number<T: std::str::FromStr>(variable: &str) -> Option<T> {
            let parsed = std::env::var(variable).ok()?.parse();
            Some(parsed.unwrap_or_else(|_| panic!("{variable} is not a whole number")))
        }

        let mut config = Config::new();
        config.stack_size = 1 << 20;
        config.silence_warnings = true;
        if let Ok(schedule) = std::env::var("SHUTTLE_REPLAY") {
            Runner::new(ReplayScheduler::new_from_encoded(&schedule), config).run(test);
            return;
        }
        let seed = number("SHUTTLE_SEED").unwrap_or(1);
        let each = number("SHUTTLE_SCHEDULES").unwrap_or(self.schedules);
        let each = each.div_ceil(2);
        let test = std::sync::Arc::new(test);
        let first = test.clone();
        Runner::new(RandomScheduler::new_from_seed(seed, each), config.clone())
            .run(move || first());
        Runner::new(PctScheduler::new_from_seed(seed, 3, each), config).run(move || test());
    }

    #[cfg(not(any(loom, shuttle)))]
    fn explore(self, test: impl Fn() + Send + Sync + 'static) {
        test();
    }
}

impl Default for Model {
    fn default() -> Self {
        Self::new()
    }
}
