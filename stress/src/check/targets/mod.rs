//! Everything that can be checked.

mod cache;
mod cached;
mod cuckoo;
mod lookup;
mod queues;
mod refcache;
mod slab;
mod table;

use std::sync::Arc;

use fastrand::Rng;
use xhash::table::strategy;

use super::round::{Build, Round, Subject};

/// A structure in one of its main configurations, named `family` or `family/variant`.
pub struct Target {
    pub name: String,
    pub build: Arc<Build>,
}

impl Target {
    pub fn new<S: Subject + 'static>(
        name: impl Into<String>,
        build: impl Fn(&Arc<Round>, &mut Rng) -> S + Send + Sync + 'static,
    ) -> Self {
        Self {
            name: name.into(),
            build: Arc::new(move |round, rng| Box::new(build(round, rng))),
        }
    }

    pub fn family(&self) -> &str {
        self.name
            .split_once('/')
            .map_or(&self.name, |(family, _)| family)
    }
}

pub fn all() -> Vec<Target> {
    let mut all = vec![
        Target::new("table/adaptive", table::locking::<strategy::Adaptive>),
        Target::new("table/bucket", table::locking::<strategy::BucketLock>),
        Target::new("table/spin", table::locking::<strategy::SpinPool>),
        Target::new("table/mutex", table::locking::<strategy::MutexPool>),
        Target::new("table/rwlock", table::locking::<strategy::RwLockPool>),
        Target::new("table/global", table::locking::<strategy::GlobalLock>),
        Target::new("table/epoch", table::lock_free::<strategy::Epoch>),
        Target::new("table/seize", table::lock_free::<strategy::Seize>),
        Target::new("cuckoo", cuckoo::build),
        Target::new("lookup", lookup::build),
        Target::new("workq", queues::work),
        Target::new("waitq", queues::wait),
    ];
    all.extend(cache::targets());
    all.extend(refcache::targets());
    all.extend(cached::targets());
    all.extend(slab::targets());
    all
}
