//! The loops that touch every byte, in one version for each tier of vector instructions.
#![allow(unsafe_code)]

mod gf256;
pub(crate) mod packed;
mod xor;

use std::fmt;
use std::sync::LazyLock;

use crate::Matrix;

/// A set of vector instructions that this processor has. There is no way to name one that it lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tier(Instructions);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Instructions {
    /// Whatever the build target guarantees, which the compiler vectorises for.
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
}

impl Tier {
    /// The tiers that this processor can run, slowest first.
    pub fn available() -> Vec<Self> {
        let tiers = [
            (Instructions::Portable, true),
            #[cfg(target_arch = "x86_64")]
            (Instructions::Avx2, is_x86_feature_detected!("avx2")),
        ];
        tiers
            .into_iter()
            .filter(|&(_, present)| present)
            .map(|(instructions, _)| Self(instructions))
            .collect()
    }

    pub fn best() -> Self {
        static BEST: LazyLock<Tier> =
            LazyLock::new(|| Tier::available().pop().expect("portable is always there"));
        *BEST
    }

    /// Runs `kernel` compiled for this tier.
    fn run(self, kernel: impl Kernel) {
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2")]
        fn with_avx2(kernel: impl Kernel) {
            kernel.run();
        }

        match self.0 {
            Instructions::Portable => kernel.run(),
            // SAFETY: a `Tier` is made only for instructions that the processor has.
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => unsafe { with_avx2(kernel) },
        }
    }
}

impl fmt::Display for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.0 {
            Instructions::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => "avx2",
        })
    }
}

/// A loop in plain Rust that the compiler vectorises. `run` must be `#[inline(always)]`, or it is not
/// compiled anew for each tier.
trait Kernel {
    fn run(self);
}

/// Outputs are computed a tile at a time, so that each input is fetched from memory once.
const TILE_BYTES: usize = 2048;

/// Multiplies cells of GF(2) or GF(256) symbols by a matrix. Rows of zeros and ones are plain XOR.
pub(crate) fn combine_plain(tier: Tier, coefficients: &Matrix, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
    enum Row<'a> {
        Xor(Vec<&'a [u8]>),
        Products(Vec<gf256::Term<'a>>),
    }
    let rows = Vec::from_iter(coefficients.rows().map(|row| {
        let terms = row.iter().zip(inputs).filter(|&(&factor, _)| factor != 0);
        match row.iter().all(|&factor| factor <= 1) {
            true => Row::Xor(terms.map(|(_, &input)| input).collect()),
            false => Row::Products(terms.map(|(&factor, input)| gf256::Term::new(factor, input)).collect()),
        }
    }));
    let length = outputs[0].len();
    let tile_bytes = if outputs.len() == 1 { length.max(1) } else { TILE_BYTES };
    for offset in (0..length).step_by(tile_bytes) {
        for (row, output) in rows.iter().zip(&mut *outputs) {
            let output = &mut output[offset..length.min(offset + tile_bytes)];
            match row {
                Row::Xor(inputs) => tier.run(xor::Sum { inputs, offset, output }),
                Row::Products(terms) => gf256::sum(tier, terms, offset, output),
            }
        }
    }
}
