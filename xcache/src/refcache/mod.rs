//! [`RefCache`], a cache of reference-counted entries, and what plugs into it.
//!
//! | to decide | implement | or use |
//! |---|---|---|
//! | what happens at each step of an entry's life | [`Hooks`] | |
//! | which entry is evicted | [`Policy`](policy::Policy) | the nine in [`policy`] |
//! | which keys get in | [`Admission`](admission::Admission) | the three in [`admission`] |
//! | which keys are loaded early | [`Prefetcher`](prefetch::Prefetcher) | [`Sequential`](prefetch::Sequential) |

pub mod admission;
mod builder;
mod cache;
mod error;
mod handle;
mod hooks;
mod insert;
pub mod policy;
pub mod prefetch;
mod raw;
mod wait;

pub use builder::Builder;
pub use cache::{Iter, RefCache, Stats};
pub use error::{BuildError, HookError, Reason, Refused};
pub use handle::{Entry, Handle, Status};
pub use hooks::Hooks;
pub use insert::{Inserted, Outcome, Reserved};
pub use wait::NodeAvailable;
