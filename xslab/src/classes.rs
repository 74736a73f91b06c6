//! The chunk sizes of the slab classes.

use crate::BuildError;

const MAX_CLASSES: usize = 255;
pub(crate) const MIN_CHUNK: usize = 64;

/// Sizes that start at `min` and grow by `factor`, ending with a whole slab.
pub(crate) fn geometric(min: usize, factor: f64, slab: usize) -> Result<Vec<usize>, BuildError> {
    check_chunk(min, slab)?;
    if !(factor > 1.0 && factor.is_finite()) {
        return Err(BuildError::parameter(format!(
            "the growth factor must be above 1, not {factor}"
        )));
    }
    let mut sizes = Vec::new();
    let mut size = min;
    // A chunk of more than half a slab would leave the rest of it unused anyway.
    while size <= slab / 2 && sizes.len() < MAX_CLASSES - 1 {
        sizes.push(size);
        let grown = (size as f64 * factor) as usize;
        size = grown.clamp(size + 1, slab).next_multiple_of(8);
    }
    sizes.push(slab);
    Ok(sizes)
}

/// The user's own sizes, checked.
pub(crate) fn listed(sizes: &[usize], slab: usize) -> Result<Vec<usize>, BuildError> {
    if !(1..=MAX_CLASSES).contains(&sizes.len()) {
        return Err(BuildError::parameter(format!(
            "there must be 1 to {MAX_CLASSES} chunk sizes, not {}",
            sizes.len()
        )));
    }
    sizes.iter().try_for_each(|&size| check_chunk(size, slab))?;
    match sizes.windows(2).find(|pair| pair[0] >= pair[1]) {
        Some(pair) => Err(BuildError::parameter(format!(
            "chunk sizes must ascend, but {} follows {}",
            pair[1], pair[0]
        ))),
        None => Ok(sizes.to_vec()),
    }
}

fn check_chunk(size: usize, slab: usize) -> Result<(), BuildError> {
    if (MIN_CHUNK..=slab).contains(&size) && size.is_multiple_of(8) {
        return Ok(());
    }
    Err(BuildError::parameter(format!(
        "a chunk size must be a multiple of 8 from {MIN_CHUNK} to the slab size ({slab}), not {size}"
    )))
}
