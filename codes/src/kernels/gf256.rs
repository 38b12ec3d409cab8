//! Sums of products in GF(256).

use super::{Instructions, Tier};
use crate::field::gf256_multiples;

/// A cell and the constant that it is multiplied by.
pub(super) struct Term<'a> {
    input: &'a [u8],
    multiples: &'static [u8; 256],
    /// The products with each low nibble and with each high nibble, which a shuffle can look up.
    #[cfg(target_arch = "x86_64")]
    nibbles: [[u8; 16]; 2],
}

impl<'a> Term<'a> {
    pub fn new(factor: u8, input: &'a [u8]) -> Self {
        let multiples = gf256_multiples(factor);
        Self {
            input,
            multiples,
            #[cfg(target_arch = "x86_64")]
            nibbles: [0, 4].map(|shift| std::array::from_fn(|nibble| multiples[nibble << shift])),
        }
    }
}

/// Sets `output` to the sum of the terms from `offset` on.
pub(super) fn sum(tier: Tier, terms: &[Term], offset: usize, output: &mut [u8]) {
    let done = match tier.0 {
        Instructions::Portable => 0,
        // SAFETY: a `Tier` is made only for instructions that the processor has.
        #[cfg(target_arch = "x86_64")]
        Instructions::Avx2 => unsafe { avx2::sum(terms, offset, output) },
    };
    let rest = &mut output[done..];
    rest.fill(0);
    for term in terms {
        let bytes = &term.input[offset + done..];
        rest.iter_mut().zip(bytes).for_each(|(sum, &byte)| *sum ^= term.multiples[usize::from(byte)]);
    }
}

#[cfg(target_arch = "x86_64")]
mod avx2 {
    use std::arch::x86_64::*;
    use std::mem::transmute;

    use super::Term;

    const VECTORS: usize = 4;
    const BLOCK_BYTES: usize = VECTORS * 32;

    /// Computes whole blocks, and returns how many bytes that was.
    #[target_feature(enable = "avx2")]
    pub fn sum(terms: &[Term], offset: usize, output: &mut [u8]) -> usize {
        let (blocks, _) = output.as_chunks_mut::<BLOCK_BYTES>();
        let nibble = _mm256_set1_epi8(0x0F);
        for (index, block) in blocks.iter_mut().enumerate() {
            let mut sums = [_mm256_setzero_si256(); VECTORS];
            for term in terms {
                let bytes = *term.input[offset + index * BLOCK_BYTES..]
                    .first_chunk()
                    .expect("cells are equally long");
                // SAFETY: the sizes match, and every bit pattern is a valid vector.
                let (vectors, [low, high]) = unsafe {
                    (
                        transmute::<[u8; BLOCK_BYTES], [__m256i; VECTORS]>(bytes),
                        transmute::<[[u8; 16]; 2], [__m128i; 2]>(term.nibbles),
                    )
                };
                let (low, high) = (_mm256_broadcastsi128_si256(low), _mm256_broadcastsi128_si256(high));
                for (sum, vector) in sums.iter_mut().zip(vectors) {
                    let low = _mm256_shuffle_epi8(low, _mm256_and_si256(vector, nibble));
                    let high =
                        _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64::<4>(vector), nibble));
                    *sum = _mm256_xor_si256(*sum, _mm256_xor_si256(low, high));
                }
            }
            // SAFETY: the sizes match, and every bit pattern is a valid array of bytes.
            *block = unsafe { transmute::<[__m256i; VECTORS], [u8; BLOCK_BYTES]>(sums) };
        }
        blocks.len() * BLOCK_BYTES
    }
}
