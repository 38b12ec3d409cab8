//! Works out what each shard is sent when some bytes of a stripe change. It does no I/O.
//!
//! A data shard is sent its new blocks. A parity shard is sent the difference that those make to it, which its node
//! adds to what it has.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use fano_codes::{Code, Packing};
use fano_protocol::derive::Edit;
use fano_protocol::frames::Cell;

use super::layout::Layout;

/// The edits of each shard that changes.
pub type Deltas = BTreeMap<usize, Vec<(Edit, Cell)>>;

/// The whole blocks around a range of a stripe. Parity in an odd field is packed by blocks, so nothing less can change.
pub struct Blocks(Vec<Stretch>);

/// Some whole blocks of one data cell.
struct Stretch {
    row: usize,
    shard: usize,
    in_cell: Range<usize>,
    /// Where the blocks begin in the stripe.
    start: u64,
}

impl Blocks {
    /// `range` must not be empty.
    pub fn around(code: &Code, layout: &Layout, range: &Range<u64>) -> Self {
        let mut stretches = Vec::new();
        for row in layout.row_of(range.start)..=layout.row_of(range.end - 1) {
            for shard in 0..code.k() {
                let bytes = layout.overlap(row, shard, range);
                if !bytes.is_empty() {
                    let in_cell = Packing::blocks_around(code.field(), layout.data_cell_bytes(row), bytes);
                    let start = layout.cell_start(row, shard) + in_cell.start as u64;
                    stretches.push(Stretch { row, shard, in_cell, start });
                }
            }
        }
        Self(stretches)
    }

    /// The bytes of the stripe that the blocks take up. They may reach into the padding past its end.
    pub fn span(&self) -> Range<u64> {
        let (first, last) = (&self.0[0], &self.0[self.0.len() - 1]);
        first.start..last.start + last.in_cell.len() as u64
    }

    /// `old` and `new` are the bytes of [`Blocks::span`] before and after the change.
    pub fn deltas(&self, code: &Code, old: &Bytes, new: &Bytes) -> Deltas {
        let (span_start, mut deltas) = (self.span().start, Deltas::new());
        // Cells of one row that change in the same blocks make one difference to each parity between them.
        for alike in self.0.chunk_by(|a, b| (a.row, &a.in_cell) == (b.row, &b.in_cell)) {
            let Stretch { row, ref in_cell, .. } = alike[0];
            let cut = |span: &Bytes| {
                let offsets = alike.iter().map(|stretch| (stretch.start - span_start) as usize);
                Vec::from_iter(offsets.map(|offset| span.slice(offset..offset + in_cell.len())))
            };
            let (changed, new, old) =
                (Vec::from_iter(alike.iter().map(|stretch| stretch.shard)), cut(new), cut(old));
            let updater = code.updater(&changed);
            let parity = updater
                .compute(in_cell.len(), &Vec::from_iter(new.iter().chain(&old).map(|bytes| &bytes[..])));

            let edit = Edit { cell: row, first_byte: in_cell.start, end_byte: in_cell.end };
            let payloads = new.into_iter().chain(parity.into_iter().map(Bytes::from));
            for (&shard, bytes) in changed.iter().chain(updater.outputs()).zip(payloads) {
                deltas.entry(shard).or_default().push((edit, Cell::new(bytes)));
            }
        }
        deltas
    }
}
