//! A model of objects as arrays of cells, against which overlapping requests are checked.
//!
//! A write fills its cells with one byte. A read of a cell must return the value of some change that
//! began before the read ended, and that nothing certain had wholly followed by the time the read
//! began. A successful change is certain, and so is a read, of the value that it saw.

use std::ops::Range;

pub const CELL: usize = super::BUCKET / 2;

#[derive(Clone, Debug)]
pub enum Effect {
    Stored(u8),
    CopiedFrom(usize),
    Read(Vec<u8>),
    /// What a power cut would have left when a flush had returned.
    Durable(Vec<u8>),
}

#[derive(Clone, Debug)]
pub struct Event {
    pub object: usize,
    pub cells: Range<usize>,
    pub time: Range<u64>,
    pub effect: Effect,
    pub succeeded: bool,
}

/// The value of each cell of `bytes`, which a short write may have torn into two halves.
pub fn cells(bytes: &[u8]) -> Vec<u8> {
    let whole = |half: &[u8]| half[1..] == half[..half.len() - 1];
    assert!(
        bytes.chunks(CELL / 2).all(whole),
        "junk in a cell: {:?}",
        super::runs(bytes)
    );
    bytes.iter().step_by(CELL).copied().collect()
}

/// Whether a cell can have held `value` at some moment of `time`.
fn may_hold(events: &[Event], object: usize, cell: usize, time: &Range<u64>, value: u8) -> bool {
    let here = |event: &&Event| {
        event.object == object
            && event.cells.contains(&cell)
            && !matches!(event.effect, Effect::Durable(_))
    };
    let before = events
        .iter()
        .filter(here)
        .filter(|e| e.succeeded && e.time.end < time.start);
    let Some(floor) = before
        .map(|event| event.time.start)
        .max()
        .or((value != 0).then_some(0))
    else {
        return true;
    };
    let mut candidates = events
        .iter()
        .filter(here)
        .filter(|e| e.time.end > floor && e.time.start < time.end);
    candidates.any(|event| match &event.effect {
        Effect::Stored(stored) => *stored == value,
        Effect::Read(seen) => {
            event.time.end < time.start && seen[cell - event.cells.start] == value
        }
        Effect::CopiedFrom(source) => {
            // Leaving the copy out stops two copies from vouching for each other.
            let others = events.iter().filter(|other| !std::ptr::eq(*other, event));
            may_hold(
                &others.cloned().collect::<Vec<_>>(),
                *source,
                cell,
                &event.time,
                value,
            )
        }
        Effect::Durable(_) => false,
    })
}

pub fn check(events: &[Event]) -> Result<(), String> {
    for event in events {
        let (Effect::Read(seen) | Effect::Durable(seen)) = &event.effect else {
            continue;
        };
        for (cell, &value) in event.cells.clone().zip(seen) {
            if !may_hold(events, event.object, cell, &event.time, value) {
                let related = events
                    .iter()
                    .filter(|e| e.object == event.object && e.cells.contains(&cell));
                let related: String = related.map(|event| format!("\n  {event:?}")).collect();
                return Err(format!(
                    "cell {cell} cannot be {value} in {event:?}, given{related}"
                ));
            }
        }
    }
    Ok(())
}
