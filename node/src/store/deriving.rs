//! Makes a shard from another and a few edits, without copying what the two have in common.
//!
//! The new shard's file is a hard link to the old one's. The cells that differ go past its end, where no other
//! shard looks. Once that has made the file half as long again, the next shard gets a copy of its own.

use std::collections::BTreeSet;
use std::ops::Range;

use bytes::Bytes;
use fano_codes::{Field, Matrix, Packing, Transform};
use fano_daemon::blocking;
use fano_protocol::derive::{Derivation, Edit};
use fano_protocol::frames::{Cell, Digest, MAX_CELL_BYTES};

use super::cells::{CellRecord, total_bytes};
use super::draft::Draft;
use super::records::ShardRecord;
use super::{Store, StoreError, sound};

impl Store {
    /// `cells` has the bytes of each edit. Returns the new shard's digest once it is durable.
    pub async fn derive(&self, derivation: Derivation, cells: Vec<Cell>) -> Result<u32, StoreError> {
        let store = self.clone();
        let draft = blocking(move || store.draft_derived(&derivation, &cells)).await?;
        let digest = Digest::of(draft.cells.iter().map(|cell| cell.crc));
        self.finish(draft).await.map(|_| digest.0)
    }

    /// Blocks.
    fn draft_derived(&self, derivation: &Derivation, cells: &[Cell]) -> Result<Draft, StoreError> {
        let Derivation { base, base_digest, id, version, ref edits, .. } = *derivation;
        let record = self.0.record(base, base_digest)?;
        let edited = BTreeSet::from_iter(edits.iter().map(|edit| edit.cell));
        edited.last().filter(|&&last| last < record.cells.len()).ok_or(StoreError::BadEdit)?;
        let (mut draft, free_bytes) = (self.draft(id, version)?, self.usage().free_bytes);
        let new_cell = |index: usize| {
            let old = sound(self.0.open(base, &record, Some(index..index + 1))?.next())?;
            let mut own = edits.iter().zip(cells).filter(|(edit, _)| edit.cell == index);
            own.try_fold(old, |cell, (&edit, given)| apply(derivation, edit, &given.bytes, cell))
                .ok_or(StoreError::BadEdit)
        };
        let edited_bytes = edited.iter().map(|&index| u64::from(record.cells[index].bytes)).sum::<u64>();
        if edited_bytes > free_bytes {
            return Err(StoreError::Full);
        }
        let longest = (total_bytes(&record.cells) * 3 / 2).saturating_sub(edited_bytes);
        let has_own_file = record.inline.is_none() && record.extent.is_none();
        match has_own_file && draft.link_to(base, longest)? {
            true => draft.share(&record, edited.iter().map(|&index| Ok((index, new_cell(index)?))))?,
            false => (0..record.cells.len()).try_for_each(|index| {
                draft.add(new_cell(index)?, free_bytes)?;
                draft.spill_if_due()
            })?,
        }
        Ok(draft)
    }
}

impl Draft {
    /// Takes over the cells of `base`, whose file it shares, but for those that are `changed`.
    fn share(
        &mut self,
        base: &ShardRecord,
        changed: impl Iterator<Item = Result<(usize, Cell), StoreError>>,
    ) -> Result<(), StoreError> {
        (self.bytes, self.cells) = (total_bytes(&base.cells), base.cells.clone());
        self.displaced = base.displaced.clone();
        for change in changed {
            let (index, cell) = change?;
            let offset = self.append(&cell.bytes)?;
            self.displaced.insert(index, offset);
            self.cells[index] = CellRecord { bytes: cell.bytes.len() as u32, crc: cell.crc };
        }
        Ok(())
    }
}

/// `None` if the edit does not fit.
fn apply(derivation: &Derivation, edit: Edit, given: &Bytes, old: Cell) -> Option<Cell> {
    let (field, index) = (Field::of_order(derivation.field_order)?, derivation.id.index());
    let is_data = index < derivation.data_shards;
    let blocks: Range<usize> =
        Some(edit.first_byte..edit.end_byte).filter(|_| edit.end_byte <= MAX_CELL_BYTES)?;
    let place = if is_data { blocks.clone() } else { Packing::parity_blocks(field, blocks.clone()) };
    let mut bytes = Vec::from(old.bytes);
    let target = bytes.get_mut(place).filter(|target| target.len() == given.len())?;
    if is_data {
        target.copy_from_slice(given);
    } else {
        let ones = Matrix::new(field, 1, 2, vec![1, 1])?;
        let sum = Transform::new(derivation.data_shards, vec![index; 2], vec![index], ones)
            .filter(|sum| sum.cell_bytes(index, blocks.len()) == given.len())?;
        let before = target.to_vec();
        sum.apply(blocks.len(), &[&before, given], &mut [target]);
    }
    Some(Cell::new(bytes.into()))
}
