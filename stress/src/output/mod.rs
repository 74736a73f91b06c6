//! Results, and the ways to show them.
//!
//! A command fills [`Table`]s and hands them to an `Output`, which renders them as text, JSON
//! lines or CSV, and as a page of charts. A command never prints by itself.

mod chart;
mod table;
mod text;

#[cfg(feature = "cli")]
mod machine;
#[cfg(feature = "cli")]
mod progress;
#[cfg(feature = "report")]
mod report;
#[cfg(feature = "cli")]
mod sink;

pub use chart::{Chart, Shape};
#[cfg(feature = "cli")]
pub use progress::Progress;
#[cfg(feature = "report")]
pub use report::Report;
#[cfg(feature = "cli")]
pub use sink::{Args, Output, warn};
pub use table::{Column, PERCENTILES, Table, Value};
pub use text::{grouped, print, printable};
