//! Finds the stripes that hold a range of an object.

use std::ops::Range;

use fano_protocol::StripeId;

use crate::catalog::records::{Generation, Object, Part};

/// A range of one stripe, in the generation that the object's record names.
pub struct Piece {
    pub id: StripeId,
    pub generation: Generation,
    pub range: Range<u64>,
}

/// The pieces that make up `range` of the object, in order.
pub fn pieces(object: &Object, range: Range<u64>) -> impl Iterator<Item = Piece> {
    let mut part_end = 0;
    let within_parts = object.parts.iter().map(move |&Part { extent, .. }| {
        part_end += extent.bytes;
        (extent, clip(&range, part_end - extent.bytes, extent.bytes))
    });
    within_parts.filter(|(_, range)| !range.is_empty()).flat_map(move |(extent, range)| {
        let (part, size) = (object.upload.part(extent.serial), extent.stripe_bytes);
        (range.start / size..range.end.div_ceil(size)).map(move |position| {
            let id = part.stripe(position as u32);
            let generation = object.data_generations(id).and_then(|data| data.values().copied().max());
            Piece {
                id,
                generation: generation.unwrap_or_default(),
                range: clip(&range, position * size, size),
            }
        })
    })
}

/// What `range` has of the `length` bytes from `start` on, counted from `start`.
fn clip(range: &Range<u64>, start: u64, length: u64) -> Range<u64> {
    range.start.saturating_sub(start).min(length)..range.end.saturating_sub(start).min(length)
}
