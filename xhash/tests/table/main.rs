//! One suite for `Table`, run over every strategy.
#![cfg(not(any(loom, shuttle)))]

mod api;
mod faults;
mod lock_free;
mod model;
mod support;
mod threads;

/// Makes a module for each strategy, with a test for each of the generic functions.
macro_rules! suite {
    ([$($module:ident: $strategy:ty),*] $tests:tt) => {
        $(suite!($module, $strategy, $tests);)*
    };
    ($module:ident, $strategy:ty, { $($file:ident::$test:ident),* $(,)? }) => {
        mod $module {
            use xhash::table::strategy::*;
            $(#[test] fn $test() { crate::$file::$test::<$strategy>() })*
        }
    };
}

mod any {
    suite!([
        adaptive: Adaptive, bucket_lock: BucketLock, spin_pool: SpinPool, mutex_pool: MutexPool,
        rw_lock_pool: RwLockPool, global_lock: GlobalLock, epoch: Epoch, seize: Seize,
        unlocked: Unlocked
    ] {
        model::agrees_with_a_plain_map,
        model::a_walk_survives_resizing_between_its_steps,
        api::reserves_and_shrinks,
        api::refuses_absurd_capacities,
        api::collects_extends_clones_and_prints,
        faults::odd_sizes_and_alignments_work,
        faults::a_panic_at_any_point_leaves_the_table_whole,
        faults::a_destructor_may_call_the_table,
        faults::a_closure_that_calls_the_table_panics_and_does_not_hang,
    });
}

mod shared {
    suite!([
        adaptive: Adaptive, bucket_lock: BucketLock, spin_pool: SpinPool, mutex_pool: MutexPool,
        rw_lock_pool: RwLockPool, global_lock: GlobalLock, epoch: Epoch, seize: Seize,
        counted: Counted<Adaptive>
    ] {
        threads::updates_are_never_lost,
        threads::resizing_hides_no_key,
        threads::readers_never_see_half_a_write,
        threads::clear_removes_all_that_came_before,
    });
}

mod pinned {
    suite!([epoch: Epoch, seize: Seize] {
        lock_free::a_stalled_reader_keeps_its_value_and_then_lets_garbage_go,
        lock_free::a_read_does_not_wait_for_a_writer,
    });
}
