//! Where a stripe's bytes sit in its shards. This is a stored format.
//!
//! Bytes are dealt to the k data shards a cell at a time, and k cells make a row. The last row shares
//! what is left evenly, in shorter cells, so a stripe has fewer than k bytes of padding.

use std::ops::Range;

use fano_codes::{Code, Packing};

use crate::catalog::records::Stripe;

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    k: u64,
    bytes: u64,
    cell_bytes: u64,
}

impl Layout {
    pub fn of(stripe: &Stripe, code: &Code) -> Self {
        Self { k: code.k() as u64, bytes: stripe.bytes, cell_bytes: stripe.cell_bytes.into() }
    }

    /// A pack is read as if it had one row. Its lanes then lie end to end, and no object crosses a cell.
    pub fn of_pack(stripe: &Stripe, code: &Code) -> Self {
        Self { cell_bytes: stripe.bytes / code.k() as u64, ..Self::of(stripe, code) }
    }

    pub fn rows(&self) -> usize {
        self.bytes.div_ceil(self.k * self.cell_bytes) as usize
    }

    pub fn row_of(&self, offset: u64) -> usize {
        (offset / (self.k * self.cell_bytes)) as usize
    }

    pub fn row_start(&self, row: usize) -> u64 {
        row as u64 * self.k * self.cell_bytes
    }

    /// The length of each data cell in the row.
    pub fn data_cell_bytes(&self, row: usize) -> usize {
        (self.bytes - self.row_start(row)).div_ceil(self.k).min(self.cell_bytes) as usize
    }

    pub fn shard_bytes(&self, code: &Code, shard: usize) -> u64 {
        let cell = |row| match shard < code.k() {
            true => self.data_cell_bytes(row),
            false => Packing::parity_cell_bytes(code.field(), self.data_cell_bytes(row)),
        };
        (0..self.rows()).map(cell).sum::<usize>() as u64
    }

    /// The last shard is a parity if the code has any, and parity is never shorter than data.
    pub fn largest_shard_bytes(&self, code: &Code) -> u64 {
        self.shard_bytes(code, code.n() - 1)
    }

    /// Where in the stripe a data shard's cell begins.
    pub fn cell_start(&self, row: usize, shard: usize) -> u64 {
        self.row_start(row) + (shard * self.data_cell_bytes(row)) as u64
    }

    /// The part of a data shard's cell that lies within `range` of the stripe.
    pub fn overlap(&self, row: usize, shard: usize, range: &Range<u64>) -> Range<usize> {
        let (start, length) = (self.cell_start(row, shard), self.data_cell_bytes(row) as u64);
        let within = |offset: u64| offset.saturating_sub(start).min(length) as usize;
        within(range.start)..within(range.end)
    }

    /// The rows in which a data shard holds some of `range`, which is not empty.
    pub fn rows_touching(&self, shard: usize, range: &Range<u64>) -> Range<usize> {
        let (first, last) = (self.row_of(range.start), self.row_of(range.end - 1));
        let misses = |row| usize::from(self.overlap(row, shard, range).is_empty());
        first + misses(first)..last + 1 - misses(last)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_range_is_covered_once_and_in_order() {
        for bytes in 1..40 {
            let layout = Layout { k: 3, bytes, cell_bytes: 4 };
            let stored: usize = (0..layout.rows()).map(|row| 3 * layout.data_cell_bytes(row)).sum();
            assert!((bytes..bytes + 3).contains(&(stored as u64)));
            for range in (0..bytes).flat_map(|start| (start + 1..=bytes).map(move |end| start..end)) {
                let mut covered = Vec::new();
                for (row, shard) in (0..layout.rows()).flat_map(|row| (0..3).map(move |shard| (row, shard))) {
                    let overlap = layout.overlap(row, shard, &range);
                    assert_eq!(layout.rows_touching(shard, &range).contains(&row), !overlap.is_empty());
                    let start = layout.row_start(row) + (shard * layout.data_cell_bytes(row)) as u64;
                    covered.extend(overlap.map(|offset| start + offset as u64));
                }
                assert_eq!(covered, Vec::from_iter(range));
            }
        }
    }
}
