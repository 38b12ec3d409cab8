//! Applies a matrix to cells of bytes. Encoding, decoding and repair are all this one step.

use std::ops::Range;

use crate::kernels::{Tier, packed, plain};
use crate::{Field, Matrix};

/// How the symbols of a field sit in a cell's bytes. Stored with a code: what a packing means never
/// changes, and a better one gets a new number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    /// GF(2) and GF(256): the bits or the bytes are the symbols.
    Plain = 0,
    /// GF(3), GF(5) and GF(7): data cells are raw bytes, and parity cells hold packed digits, in
    /// independent blocks of 64 lanes.
    Digits = 1,
}

impl Packing {
    pub fn for_field(field: Field) -> Self {
        if field.odd_prime().is_some() { Self::Digits } else { Self::Plain }
    }

    /// The length of a parity cell whose data cells have `data_bytes` each.
    pub fn parity_cell_bytes(field: Field, data_bytes: usize) -> usize {
        field.odd_prime().map_or(data_bytes, |p| packed::parity_bytes(p, data_bytes))
    }

    /// The least stretch around `bytes`, in data cells of `data_bytes`, that can be coded apart from the rest as
    /// if it were a row of its own.
    pub fn blocks_around(field: Field, data_bytes: usize, bytes: Range<usize>) -> Range<usize> {
        let block = field.odd_prime().map_or(1, packed::data_block_bytes);
        bytes.start / block * block..bytes.end.next_multiple_of(block).min(data_bytes)
    }

    /// Where such a stretch lies in a parity cell.
    pub fn parity_blocks(field: Field, blocks: Range<usize>) -> Range<usize> {
        Self::parity_cell_bytes(field, blocks.start)..Self::parity_cell_bytes(field, blocks.end)
    }
}

/// Computes some shards of a stripe from others, a row of cells at a time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transform {
    data_shards: usize,
    inputs: Vec<usize>,
    outputs: Vec<usize>,
    coefficients: Matrix,
}

impl Transform {
    /// `None` unless `coefficients` has a row for each output and a column for each input.
    pub fn new(
        data_shards: usize,
        inputs: Vec<usize>,
        outputs: Vec<usize>,
        coefficients: Matrix,
    ) -> Option<Self> {
        let fits = (coefficients.height(), coefficients.width()) == (outputs.len(), inputs.len());
        fits.then_some(Self { data_shards, inputs, outputs, coefficients })
    }

    /// The shards that are read, in the order that [`Transform::apply`] takes their cells.
    pub fn inputs(&self) -> &[usize] {
        &self.inputs
    }

    /// The shards that are computed, likewise.
    pub fn outputs(&self) -> &[usize] {
        &self.outputs
    }

    pub fn coefficients(&self) -> &Matrix {
        &self.coefficients
    }

    /// The length of `shard`'s cell in a row whose data cells have `data_bytes` each.
    pub fn cell_bytes(&self, shard: usize, data_bytes: usize) -> usize {
        match shard < self.data_shards {
            true => data_bytes,
            false => Packing::parity_cell_bytes(self.coefficients.field(), data_bytes),
        }
    }

    /// The output cells, newly allocated. See [`Transform::apply`].
    pub fn compute(&self, data_bytes: usize, inputs: &[&[u8]]) -> Vec<Vec<u8>> {
        self.compute_with(Tier::current(), data_bytes, inputs)
    }

    /// As [`Transform::compute`], on a chosen tier of kernels.
    pub fn compute_with(&self, tier: Tier, data_bytes: usize, inputs: &[&[u8]]) -> Vec<Vec<u8>> {
        let mut outputs =
            Vec::from_iter(self.outputs.iter().map(|&shard| vec![0; self.cell_bytes(shard, data_bytes)]));
        self.apply_with(
            tier,
            data_bytes,
            inputs,
            &mut Vec::from_iter(outputs.iter_mut().map(Vec::as_mut_slice)),
        );
        outputs
    }

    /// Overwrites every output cell. Wrong input bytes give wrong output bytes: nothing is verified.
    ///
    /// # Panics
    /// If a cell is missing, or its length is not what [`Transform::cell_bytes`] says.
    pub fn apply(&self, data_bytes: usize, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        self.apply_with(Tier::current(), data_bytes, inputs, outputs);
    }

    /// As [`Transform::apply`], on a chosen tier of kernels.
    pub fn apply_with(&self, tier: Tier, data_bytes: usize, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        let expected = |&shard: &usize| self.cell_bytes(shard, data_bytes);
        assert!(inputs.iter().map(|cell| cell.len()).eq(self.inputs.iter().map(expected)), "input cells");
        assert!(outputs.iter().map(|cell| cell.len()).eq(self.outputs.iter().map(expected)), "output cells");
        if outputs.is_empty() {
            return;
        }
        match self.coefficients.field().odd_prime() {
            None => tier.run(plain::Combine { coefficients: &self.coefficients, inputs, outputs }),
            Some(p) => {
                let is_data =
                    |shards: &[usize]| Vec::from_iter(shards.iter().map(|&shard| shard < self.data_shards));
                let job = packed::Job {
                    coefficients: &self.coefficients,
                    data_bytes,
                    inputs,
                    input_is_data: &is_data(&self.inputs),
                    output_is_data: &is_data(&self.outputs),
                };
                packed::combine(tier, p, &job, outputs);
            }
        }
    }
}
