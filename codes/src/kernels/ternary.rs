//! Arithmetic in GF(3), on whole planes of bits at once. This file defines a stored format, within the blocks
//! and lanes of [`super::packed`].
//!
//! Each of the eight bit positions of a lane's bytes is on its own. There, three bits `x y z` from consecutive
//! data bytes stand for a pair of digits:
//!
//! | `x y` | first digit | second digit |
//! |---|---|---|
//! | 0 0, 1 0, 0 1 | 0, 1, 2 | `z` |
//! | 1 1 | `z` | 2 |
//!
//! That leaves out the pair 2, 2, which only parity can hold. Eight bits from consecutive parity bytes stand
//! for two pairs `A B` and a digit `c`, the last written as `x y` is above:
//!
//! | the pairs that are 2, 2 | bits 0-2 | bits 3-5 | bits 6-7 |
//! |---|---|---|---|
//! | neither | `A` | `B` | `c` |
//! | `B` | `A` | `c` 0 | 1 1 |
//! | `A` | `B` | `c` 1 | 1 1 |
//! | both | `c` 0 | 1 1 1 | 1 1 |
//!
//! A lane's ten digits are its five data pairs in order, or its two parity groups.

use std::ops::{BitAnd, BitOr, BitXor, Not};

use super::Kernel;
use super::packed::{Block, Job, LANES};
use super::vector::Vector;

pub(super) const DATA_LANE_BYTES: usize = 15;
pub(super) const PARITY_LANE_BYTES: usize = 16;
const DIGITS: usize = 10;

/// One byte of every lane.
#[derive(Clone, Copy, Default)]
struct Bits([u64; LANES / 8]);

macro_rules! bitwise {
    ($($trait:ident $method:ident),*) => {$(
        impl $trait for Bits {
            type Output = Self;

            #[inline(always)]
            fn $method(mut self, other: Self) -> Self {
                for word in 0..self.0.len() {
                    self.0[word] = self.0[word].$method(other.0[word]);
                }
                self
            }
        }
    )*};
}

bitwise!(BitAnd bitand, BitOr bitor, BitXor bitxor);

impl Not for Bits {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        self ^ Self([u64::MAX; LANES / 8])
    }
}

impl Bits {
    #[inline(always)]
    fn select(self, set: Self, clear: Self) -> Self {
        (self & set) | (!self & clear)
    }
}

/// Where the digit is 1, and where it is 2.
#[derive(Clone, Copy, Default)]
struct Digit(Bits, Bits);

impl Digit {
    #[inline(always)]
    fn plus(self, other: Self) -> Self {
        let differ = (self.0 | other.1) ^ (self.1 | other.0);
        Self(differ ^ (self.1 | other.1), differ ^ (self.0 | other.0))
    }
}

/// The pair that three bits stand for, or 2, 2 where `is_twos`.
#[inline(always)]
fn pair([x, y, z]: [Bits; 3], is_twos: Bits) -> [Digit; 2] {
    [Digit(x & (!y | z) & !is_twos, (y & !x) | is_twos), Digit(z & !(x & y) & !is_twos, (x & y) | is_twos)]
}

/// The bits of a pair, and where it is 2, 2.
#[inline(always)]
fn unpair(first: Digit, second: Digit) -> ([Bits; 3], Bits) {
    ([first.0 | second.1, first.1 | second.1, second.0 | (second.1 & first.0)], first.1 & second.1)
}

#[inline(always)]
fn pack_group(digits: &[Digit], bits: &mut [Bits]) {
    let ((a, a_is_twos), (b, b_is_twos), c) =
        (unpair(digits[0], digits[1]), unpair(digits[2], digits[3]), digits[4]);
    let (either, both) = (a_is_twos | b_is_twos, a_is_twos & b_is_twos);
    let (c_alone, c_flagged) = ([c.0, c.1, Bits::default()], [c.0 | both, c.1 | both, a_is_twos]);
    for place in 0..3 {
        bits[place] = a_is_twos.select(both.select(c_alone[place], b[place]), a[place]);
        bits[3 + place] = either.select(c_flagged[place], b[place]);
    }
    (bits[6], bits[7]) = (c.0 | either, c.1 | either);
}

#[inline(always)]
fn unpack_group(bits: &[Bits], digits: &mut [Digit]) {
    let either = bits[6] & bits[7];
    let both = either & bits[3] & bits[4];
    let b =
        [either.select(bits[0], bits[3]), either.select(bits[1], bits[4]), either.select(bits[2], bits[5])];
    [digits[0], digits[1]] = pair([bits[0], bits[1], bits[2]], either & bits[5]);
    [digits[2], digits[3]] = pair(b, (either & !bits[5]) | both);
    digits[4] = Digit(
        either.select(both.select(bits[0], bits[3]), bits[6]),
        either.select(both.select(bits[1], bits[4]), bits[7]),
    );
}

pub(super) struct Combine<'a, 'b> {
    pub job: &'a Job<'a>,
    pub outputs: &'a mut [&'b mut [u8]],
}

impl Kernel for Combine<'_, '_> {
    #[inline(always)]
    unsafe fn run<V: Vector>(self) {
        let Self { job, outputs } = self;
        let (mut inputs, terms) = (vec![[Digit::default(); DIGITS]; job.inputs.len()], job.terms());
        let (mut bits, mut sums) = ([Bits::default(); PARITY_LANE_BYTES], [Digit::default(); DIGITS]);
        for block in job.blocks(DATA_LANE_BYTES) {
            for ((cell, &is_data), digits) in job.inputs.iter().zip(job.input_is_data).zip(&mut inputs) {
                if is_data {
                    load(cell, block, &mut bits[..DATA_LANE_BYTES]);
                    for (bits, digits) in bits.as_chunks().0.iter().zip(digits.as_chunks_mut().0) {
                        *digits = pair(*bits, Bits::default());
                    }
                } else {
                    load(cell, block, &mut bits);
                    for (bits, digits) in bits.chunks_exact(8).zip(digits.chunks_exact_mut(5)) {
                        unpack_group(bits, digits);
                    }
                }
            }
            for ((cell, &is_data), terms) in outputs.iter_mut().zip(job.output_is_data).zip(&terms) {
                add(terms, &inputs, &mut sums);
                if is_data {
                    for (digits, bits) in sums.chunks_exact(2).zip(bits.as_chunks_mut().0) {
                        *bits = unpair(digits[0], digits[1]).0;
                    }
                    store(&bits[..DATA_LANE_BYTES], block, cell);
                } else {
                    for (digits, bits) in sums.chunks_exact(5).zip(bits.chunks_exact_mut(8)) {
                        pack_group(digits, bits);
                    }
                    store(&bits, block, cell);
                }
            }
        }
    }
}

#[inline(always)]
fn add(terms: &[(usize, u8)], inputs: &[[Digit; DIGITS]], sums: &mut [Digit; DIGITS]) {
    let Some((&(first, factor), rest)) = terms.split_first() else { return sums.fill(Digit::default()) };
    // Twice a digit is its negative, which swaps the ones and the twos.
    match factor {
        1 => *sums = inputs[first],
        _ => sums.iter_mut().zip(&inputs[first]).for_each(|(sum, digit)| *sum = Digit(digit.1, digit.0)),
    }
    for &(input, factor) in rest {
        let pairs = sums.iter_mut().zip(&inputs[input]);
        match factor {
            1 => pairs.for_each(|(sum, digit)| *sum = sum.plus(*digit)),
            _ => pairs.for_each(|(sum, digit)| *sum = sum.plus(Digit(digit.1, digit.0))),
        }
    }
}

#[inline(always)]
fn load(cell: &[u8], block: Block, bits: &mut [Bits]) {
    let mut planes = [[0; LANES]; PARITY_LANE_BYTES];
    block.load(cell, &mut planes[..bits.len()]);
    for (bits, plane) in bits.iter_mut().zip(&planes) {
        bits.0
            .iter_mut()
            .zip(plane.as_chunks().0)
            .for_each(|(word, bytes)| *word = u64::from_ne_bytes(*bytes));
    }
}

#[inline(always)]
fn store(bits: &[Bits], block: Block, cell: &mut [u8]) {
    let mut planes = [[0; LANES]; PARITY_LANE_BYTES];
    for (bits, plane) in bits.iter().zip(&mut planes) {
        bits.0.iter().zip(plane.as_chunks_mut().0).for_each(|(word, bytes)| *bytes = word.to_ne_bytes());
    }
    block.store(&planes[..bits.len()], cell);
}
