//! Progress on standard error, drawn only if that is a terminal.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use super::text::printable;

/// A progress bar that threads can share. It has no thread of its own to disturb a measurement,
/// and is wiped when dropped: drop it before emitting a table.
#[derive(Debug)]
pub struct Progress(ProgressBar);

impl Progress {
    /// A bar of `steps` steps, or a running count if their number is unknown.
    pub fn new(label: &str, steps: impl Into<Option<u64>>) -> Self {
        let (bar, template) = match steps.into() {
            Some(steps) => (
                ProgressBar::new(steps),
                "{bar:24} {percent:>3}% {elapsed} {wide_msg}",
            ),
            None => (
                ProgressBar::no_length(),
                "{spinner} {human_pos} {elapsed} {wide_msg}",
            ),
        };
        let style = ProgressStyle::with_template(template).expect("the templates are valid");
        let progress = Self(bar.with_style(style).with_finish(ProgressFinish::AndClear));
        progress.label(label);
        progress
    }

    /// A bar that is never drawn.
    pub fn hidden() -> Self {
        Self(ProgressBar::hidden())
    }

    /// Says what is being done now.
    pub fn label(&self, label: &str) {
        self.0.set_message(printable(label));
    }

    /// Counts steps as done.
    pub fn advance(&self, steps: u64) {
        self.0.inc(steps);
    }

    /// Sets how many steps are done.
    pub fn reach(&self, steps: u64) {
        self.0.set_position(steps);
    }
}
