//! Arithmetic in GF(3), GF(5) and GF(7) on cells of bytes. This file defines a stored format.
//!
//! A cell is cut into blocks of 64 lanes; the last block has only as many lanes as its bytes need.
//! Byte `i` of a block that is `w` lanes wide belongs to lane `i % w`, and a data block is padded with
//! zeros. [`super::ternary`] says what the bytes of a lane mean in GF(3): 15 of data, or 16 of parity (6.7%
//! more). Otherwise they are cut, as a little-endian number, into groups of bits, and each group stands
//! for a few base-p digits, least significant first:
//!
//! | p | digits a lane | data lane | parity lane | growth |
//! |---|---|---|---|---|
//! | 5 | 96 | 27 bytes, 9 bits to 4 digits | 28 bytes, 7 bits to 3 digits | 3.7% |
//! | 7 | 40 | 14 bytes, 14 bits to 5 digits | 15 bytes, 15 bits to 5 digits | 7.1% |
//!
//! Any data bits fit their digits and any digits fit their parity bits. Lanes never mix, so every
//! step below is the same operation on 64 neighbours, which vectorises.

use super::vector::Vector;
use super::{Kernel, Tier, ternary};
use crate::Matrix;

pub(super) const LANES: usize = 64;
const MAX_LANE_BYTES: usize = 28;

/// One byte or one digit of every lane.
type Plane = [u8; LANES];

/// How a lane's bytes hold its digits.
#[derive(Clone, Copy)]
struct Layout {
    lane_bytes: usize,
    group_bits: usize,
    group_digits: usize,
}

/// The layouts of data and of parity.
const fn layouts(p: u8) -> (Layout, Layout) {
    const fn layout(lane_bytes: usize, group_bits: usize, group_digits: usize) -> Layout {
        Layout { lane_bytes, group_bits, group_digits }
    }
    match p {
        5 => (layout(27, 9, 4), layout(28, 7, 3)),
        _ => (layout(14, 14, 5), layout(15, 15, 5)),
    }
}

pub(crate) fn parity_bytes(p: u8, data_bytes: usize) -> usize {
    match (p, layouts(p)) {
        (3, _) => data_bytes.div_ceil(ternary::DATA_LANE_BYTES) * ternary::PARITY_LANE_BYTES,
        (_, (data, parity)) => data_bytes.div_ceil(data.lane_bytes) * parity.lane_bytes,
    }
}

pub(crate) fn data_block_bytes(p: u8) -> usize {
    LANES * if p == 3 { ternary::DATA_LANE_BYTES } else { layouts(p).0.lane_bytes }
}

pub(crate) struct Job<'a> {
    pub coefficients: &'a Matrix,
    pub data_bytes: usize,
    pub inputs: &'a [&'a [u8]],
    pub input_is_data: &'a [bool],
    pub output_is_data: &'a [bool],
}

impl Job<'_> {
    /// For each output, the inputs that it needs and their factors.
    pub(super) fn terms(&self) -> Vec<Vec<(usize, u8)>> {
        let nonzero =
            |row: &[u8]| row.iter().copied().enumerate().filter(|&(_, factor)| factor != 0).collect();
        self.coefficients.rows().map(nonzero).collect()
    }

    pub(super) fn blocks(&self, data_lane_bytes: usize) -> impl Iterator<Item = Block> {
        let lanes = self.data_bytes.div_ceil(data_lane_bytes);
        (0..lanes)
            .step_by(LANES)
            .map(move |first_lane| Block { first_lane, width: LANES.min(lanes - first_lane) })
    }
}

pub(crate) fn combine(tier: Tier, p: u8, job: &Job, outputs: &mut [&mut [u8]]) {
    match p {
        3 => tier.run(ternary::Combine { job, outputs }),
        5 => tier.run(Combine::<5> { job, outputs }),
        _ => tier.run(Combine::<7> { job, outputs }),
    }
}

struct Combine<'a, 'b, const P: u8> {
    job: &'a Job<'a>,
    outputs: &'a mut [&'b mut [u8]],
}

/// Where a block is in a cell, in lanes.
#[derive(Clone, Copy)]
pub(super) struct Block {
    first_lane: usize,
    width: usize,
}

impl Block {
    /// `planes` has one for each byte of a lane, and starts out as zeros.
    #[inline(always)]
    pub fn load(self, cell: &[u8], planes: &mut [Plane]) {
        let stored = &cell[self.first_lane * planes.len()..];
        match stored.get(..planes.len() * LANES).filter(|_| self.width == LANES) {
            Some(whole) => planes.as_flattened_mut().copy_from_slice(whole),
            None => planes
                .iter_mut()
                .zip(stored.chunks(self.width))
                .for_each(|(plane, stored)| plane[..stored.len()].copy_from_slice(stored)),
        }
    }

    #[inline(always)]
    pub fn store(self, planes: &[Plane], cell: &mut [u8]) {
        let stored = &mut cell[self.first_lane * planes.len()..];
        match stored.get_mut(..planes.len() * LANES).filter(|_| self.width == LANES) {
            Some(whole) => whole.copy_from_slice(planes.as_flattened()),
            None => stored
                .chunks_mut(self.width)
                .zip(planes)
                .for_each(|(stored, plane)| stored.copy_from_slice(&plane[..stored.len()])),
        }
    }
}

impl<const P: u8> Kernel for Combine<'_, '_, P> {
    #[inline(always)]
    unsafe fn run<V: Vector>(self) {
        let Self { job, outputs } = self;
        let (data, parity) = const { layouts(P) };
        let digits_per_lane = data.lane_bytes * 8 / data.group_bits * data.group_digits;
        let mut digits = vec![[0; LANES]; job.inputs.len() * digits_per_lane];
        let mut sums = vec![[0; LANES]; digits_per_lane];
        let terms = job.terms();
        for block in job.blocks(data.lane_bytes) {
            for (input, digits) in digits.chunks_exact_mut(digits_per_lane).enumerate() {
                // Two calls, so that each is compiled with its layout as constants.
                match job.input_is_data[input] {
                    true => unpack::<P>(data, job.inputs[input], block, digits),
                    false => unpack::<P>(parity, job.inputs[input], block, digits),
                }
            }
            for (output, terms) in terms.iter().enumerate() {
                add::<P>(terms, &digits, &mut sums);
                match job.output_is_data[output] {
                    true => pack::<P>(data, &sums, block, outputs[output]),
                    false => pack::<P>(parity, &sums, block, outputs[output]),
                }
            }
        }
    }
}

#[inline(always)]
fn unpack<const P: u8>(layout: Layout, cell: &[u8], block: Block, digits: &mut [Plane]) {
    // Two more planes than a lane has, so that a group can always look at three.
    let mut bytes = [[0; LANES]; MAX_LANE_BYTES + 2];
    block.load(cell, &mut bytes[..layout.lane_bytes]);
    for (group, digits) in digits.chunks_exact_mut(layout.group_digits).enumerate() {
        let (first, shift) = (group * layout.group_bits / 8, group * layout.group_bits % 8);
        let [low, middle, high] = [&bytes[first], &bytes[first + 1], &bytes[first + 2]];
        let mut values = [0u16; LANES];
        for lane in 0..LANES {
            let mut value = u16::from_le_bytes([low[lane], middle[lane]]) >> shift;
            if layout.group_bits > 9 {
                value |= u16::from(high[lane]) << 8 << (8 - shift);
            }
            values[lane] = value & ((1 << layout.group_bits) - 1);
        }
        for plane in digits {
            for (digit, value) in plane.iter_mut().zip(&mut values) {
                *digit = (*value % u16::from(P)) as u8;
                *value /= u16::from(P);
            }
        }
    }
}

#[inline(always)]
fn add<const P: u8>(terms: &[(usize, u8)], digits: &[Plane], sums: &mut [Plane]) {
    // As many products as a byte holds before it has to be reduced.
    let batch = usize::from((u8::MAX - P) / ((P - 1) * (P - 1)));
    let digits_per_lane = sums.len();
    for (position, stored) in sums.iter_mut().enumerate() {
        let mut sum = [0u8; LANES];
        for terms in terms.chunks(batch) {
            for &(input, factor) in terms {
                let pairs = sum.iter_mut().zip(&digits[input * digits_per_lane + position]);
                match factor {
                    1 => pairs.for_each(|(sum, digit)| *sum += digit),
                    _ if factor == P - 1 => pairs.for_each(|(sum, digit)| *sum += P - digit),
                    _ => pairs.for_each(|(sum, digit)| *sum += factor * digit),
                }
            }
            sum.iter_mut().for_each(|sum| *sum %= P);
        }
        *stored = sum;
    }
}

#[inline(always)]
fn pack<const P: u8>(layout: Layout, digits: &[Plane], block: Block, cell: &mut [u8]) {
    let mut bytes = [[0u8; LANES]; MAX_LANE_BYTES + 2];
    for (group, digits) in digits.chunks_exact(layout.group_digits).enumerate() {
        let mut values = [0u16; LANES];
        for plane in digits.iter().rev() {
            for (value, &digit) in values.iter_mut().zip(plane) {
                *value = *value * u16::from(P) + u16::from(digit);
            }
        }
        let (first, shift) = (group * layout.group_bits / 8, group * layout.group_bits % 8);
        bytes[first].iter_mut().zip(&values).for_each(|(byte, value)| *byte |= (value << shift) as u8);
        for further in 1..(shift + layout.group_bits).div_ceil(8) {
            let pairs = bytes[first + further].iter_mut().zip(&values);
            pairs.for_each(|(byte, value)| *byte |= (value >> (8 * further - shift)) as u8);
        }
    }
    block.store(&bytes[..layout.lane_bytes], cell);
}
