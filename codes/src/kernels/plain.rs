//! Multiplies cells of GF(2) or GF(256) symbols by a matrix.
//!
//! Products are computed a few outputs at a time in registers, so that each input is loaded and split into nibbles
//! once for all of them. Plain sums go one output at a time, since each has its own few inputs.

use std::ops::Range;

use super::Kernel;
use super::vector::Vector;
use crate::Matrix;
use crate::field::gf256_multiples;

/// Two vectors of each, and what a product needs besides, fill AVX2's sixteen registers.
const MAX_GROUP: usize = 4;
/// With several groups, they take turns on this much of each input while it is in the first-level cache.
const TILE_BYTES: usize = 1 << 10;

pub(crate) struct Combine<'a, 'b> {
    pub coefficients: &'a Matrix,
    pub inputs: &'a [&'a [u8]],
    pub outputs: &'a mut [&'b mut [u8]],
}

/// An input that some output of a group needs.
struct Term<V: Vector> {
    input: *const u8,
    factors: [V::Factor; MAX_GROUP],
}

impl Kernel for Combine<'_, '_> {
    #[inline(always)]
    unsafe fn run<V: Vector>(self) {
        let Self { coefficients, inputs, outputs } = self;
        let length = outputs[0].len();
        assert!(
            inputs.iter().all(|cell| cell.len() == length) && outputs.iter().all(|cell| cell.len() == length)
        );
        let is_xor = coefficients.entries().iter().all(|&constant| constant <= 1);
        let rows = Vec::from_iter(coefficients.rows());
        let group = if is_xor { 1 } else { MAX_GROUP };
        let groups = Vec::from_iter(rows.chunks(group).map(|rows| terms::<V>(rows, inputs)));

        let vectorised = length - length % (4 * V::BYTES);
        let tile_bytes = if groups.len() == 1 { vectorised.max(1) } else { TILE_BYTES };
        for start in (0..vectorised).step_by(tile_bytes) {
            let tile = start..vectorised.min(start + tile_bytes);
            for (terms, outputs) in groups.iter().zip(outputs.chunks_mut(group)) {
                // SAFETY: the caller vouches for `V`, and the tile is whole steps within every cell.
                unsafe {
                    match (is_xor, outputs.len()) {
                        (true, _) => sum::<V, true, 1, 4>(terms, outputs, &tile),
                        (false, 1) => sum::<V, false, 1, 4>(terms, outputs, &tile),
                        (false, 2) => sum::<V, false, 2, 2>(terms, outputs, &tile),
                        (false, 3) => sum::<V, false, 3, 2>(terms, outputs, &tile),
                        (false, _) => sum::<V, false, 4, 2>(terms, outputs, &tile),
                    }
                }
            }
        }
        for (row, output) in rows.iter().zip(outputs) {
            let rest = &mut output[vectorised..];
            rest.fill(0);
            for (&constant, input) in row.iter().zip(inputs).filter(|&(&constant, _)| constant != 0) {
                let multiples = gf256_multiples(constant);
                rest.iter_mut()
                    .zip(&input[vectorised..])
                    .for_each(|(sum, &byte)| *sum ^= multiples[usize::from(byte)]);
            }
        }
    }
}

fn terms<V: Vector>(rows: &[&[u8]], inputs: &[&[u8]]) -> Vec<Term<V>> {
    let term = |(column, input): (usize, &&[u8])| {
        let constants: [u8; MAX_GROUP] =
            std::array::from_fn(|row| rows.get(row).map_or(0, |row| row[column]));
        (constants != [0; MAX_GROUP])
            .then(|| Term { input: input.as_ptr(), factors: constants.map(V::factor) })
    };
    inputs.iter().enumerate().filter_map(term).collect()
}

/// Computes `ROWS` outputs, `WIDTH` vectors of each at a step.
///
/// # Safety
/// The processor has `V`, and `range` is a whole number of steps within every input and output.
#[inline(always)]
unsafe fn sum<V: Vector, const IS_XOR: bool, const ROWS: usize, const WIDTH: usize>(
    terms: &[Term<V>],
    outputs: &mut [&mut [u8]],
    range: &Range<usize>,
) {
    let outputs: [_; ROWS] = std::array::from_fn(|row| outputs[row].as_mut_ptr());
    // SAFETY: the caller's promises.
    unsafe {
        for offset in range.clone().step_by(WIDTH * V::BYTES) {
            let mut sums = [[V::zero(); WIDTH]; ROWS];
            for term in terms {
                let mut vectors = [V::zero(); WIDTH];
                for (place, vector) in vectors.iter_mut().enumerate() {
                    *vector = V::load(term.input.add(offset + place * V::BYTES));
                }
                for (row, sums) in sums.iter_mut().enumerate() {
                    for (sum, vector) in sums.iter_mut().zip(vectors) {
                        *sum = sum.xor(if IS_XOR { vector } else { vector.times(&term.factors[row]) });
                    }
                }
            }
            for (output, sums) in outputs.iter().zip(sums) {
                for (place, sum) in sums.into_iter().enumerate() {
                    sum.store(output.add(offset + place * V::BYTES));
                }
            }
        }
    }
}
