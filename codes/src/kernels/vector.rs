//! The few operations in which the tiers differ.

use crate::field::gf256_multiples;

/// A register of bytes.
///
/// # Safety
/// A value may be made only on a processor that has the tier's instructions. Having one is then the proof
/// that makes its methods safe.
pub(crate) unsafe trait Vector: Copy {
    const BYTES: usize;
    /// A constant of GF(256), in the form that [`Vector::times`] needs.
    type Factor: Copy;

    fn factor(constant: u8) -> Self::Factor;

    /// # Safety
    /// The processor has the tier's instructions.
    unsafe fn zero() -> Self;

    /// # Safety
    /// The same, and `from` is good for reading `BYTES` bytes.
    unsafe fn load(from: *const u8) -> Self;

    /// # Safety
    /// `to` is good for writing `BYTES` bytes.
    #[inline(always)]
    unsafe fn store(self, to: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe { to.cast::<Self>().write_unaligned(self) }
    }

    fn xor(self, other: Self) -> Self;

    fn times(self, factor: &Self::Factor) -> Self;
}

/// The products with each low nibble and with each high nibble, which a shuffle can look up.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
fn nibble_products(constant: u8) -> [[u8; 16]; 2] {
    static ALL: std::sync::LazyLock<[[[u8; 16]; 2]; 256]> = std::sync::LazyLock::new(|| {
        std::array::from_fn(|constant| {
            let multiples = gf256_multiples(constant as u8);
            [0, 4].map(|shift| std::array::from_fn(|nibble| multiples[nibble << shift]))
        })
    });
    ALL[usize::from(constant)]
}

/// Multiplication as a matrix of bits. Byte `7 - i` says which bits of the input sum to bit `i` of the product.
#[cfg(any(target_arch = "x86_64", test))]
fn bit_matrix(constant: u8) -> u64 {
    let multiples = gf256_multiples(constant);
    let row =
        |output: usize| (0..8).fold(0, |row, input| row | (multiples[1 << input] >> output & 1) << input);
    u64::from_be_bytes(std::array::from_fn(row))
}

/// Fills in a tier's `zero` and `load`.
macro_rules! plain_bytes {
    () => {
        const BYTES: usize = size_of::<Self>();

        #[inline(always)]
        unsafe fn zero() -> Self {
            // SAFETY: every bit pattern is a vector.
            unsafe { std::mem::zeroed() }
        }

        #[inline(always)]
        unsafe fn load(from: *const u8) -> Self {
            // SAFETY: the caller's promise, and every bit pattern is a vector.
            unsafe { from.cast::<Self>().read_unaligned() }
        }
    };
}

/// Plain Rust, which the compiler vectorises as far as the build target allows.
#[derive(Clone, Copy)]
pub(super) struct Portable([u8; 16]);

// SAFETY: it needs no special instructions.
unsafe impl Vector for Portable {
    plain_bytes!();
    type Factor = &'static [u8; 256];

    fn factor(constant: u8) -> Self::Factor {
        gf256_multiples(constant)
    }

    #[inline(always)]
    fn xor(self, other: Self) -> Self {
        Self(std::array::from_fn(|place| self.0[place] ^ other.0[place]))
    }

    #[inline(always)]
    fn times(self, multiples: &Self::Factor) -> Self {
        Self(self.0.map(|byte| multiples[usize::from(byte)]))
    }
}

#[cfg(target_arch = "x86_64")]
pub(super) mod x86 {
    use std::arch::x86_64::*;

    use super::*;

    #[derive(Clone, Copy)]
    pub struct Avx2(__m256i);

    // SAFETY: values come only from `zero` and `load`.
    unsafe impl Vector for Avx2 {
        plain_bytes!();
        type Factor = [[u8; 16]; 2];

        fn factor(constant: u8) -> Self::Factor {
            nibble_products(constant)
        }

        #[inline(always)]
        fn xor(self, other: Self) -> Self {
            // SAFETY: `self` proves AVX2.
            Self(unsafe { _mm256_xor_si256(self.0, other.0) })
        }

        #[inline(always)]
        fn times(self, [low, high]: &Self::Factor) -> Self {
            // SAFETY: `self` proves AVX2, and each table has 16 bytes.
            unsafe {
                let nibble = _mm256_set1_epi8(0x0F);
                let low = _mm256_broadcastsi128_si256(_mm_loadu_si128(low.as_ptr().cast()));
                let high = _mm256_broadcastsi128_si256(_mm_loadu_si128(high.as_ptr().cast()));
                let low = _mm256_shuffle_epi8(low, _mm256_and_si256(self.0, nibble));
                let high =
                    _mm256_shuffle_epi8(high, _mm256_and_si256(_mm256_srli_epi64::<4>(self.0), nibble));
                Self(_mm256_xor_si256(low, high))
            }
        }
    }

    #[derive(Clone, Copy)]
    pub struct Avx512(__m512i);

    // SAFETY: values come only from `zero` and `load`.
    unsafe impl Vector for Avx512 {
        plain_bytes!();
        type Factor = [[u8; 16]; 2];

        fn factor(constant: u8) -> Self::Factor {
            nibble_products(constant)
        }

        #[inline(always)]
        fn xor(self, other: Self) -> Self {
            // SAFETY: `self` proves AVX-512.
            Self(unsafe { _mm512_xor_si512(self.0, other.0) })
        }

        #[inline(always)]
        fn times(self, [low, high]: &Self::Factor) -> Self {
            // SAFETY: `self` proves AVX-512, and each table has 16 bytes.
            unsafe {
                let nibble = _mm512_set1_epi8(0x0F);
                let low = _mm512_broadcast_i32x4(_mm_loadu_si128(low.as_ptr().cast()));
                let high = _mm512_broadcast_i32x4(_mm_loadu_si128(high.as_ptr().cast()));
                let low = _mm512_shuffle_epi8(low, _mm512_and_si512(self.0, nibble));
                let high =
                    _mm512_shuffle_epi8(high, _mm512_and_si512(_mm512_srli_epi64::<4>(self.0), nibble));
                Self(_mm512_xor_si512(low, high))
            }
        }
    }

    /// AVX-512 with GFNI, whose own multiplication is for another polynomial, so its affine transform is used.
    #[derive(Clone, Copy)]
    pub struct Gfni(__m512i);

    // SAFETY: values come only from `zero` and `load`.
    unsafe impl Vector for Gfni {
        plain_bytes!();
        type Factor = u64;

        fn factor(constant: u8) -> Self::Factor {
            bit_matrix(constant)
        }

        #[inline(always)]
        fn xor(self, other: Self) -> Self {
            // SAFETY: `self` proves AVX-512.
            Self(unsafe { _mm512_xor_si512(self.0, other.0) })
        }

        #[inline(always)]
        fn times(self, &matrix: &Self::Factor) -> Self {
            // SAFETY: `self` proves AVX-512 and GFNI.
            Self(unsafe { _mm512_gf2p8affine_epi64_epi8::<0>(self.0, _mm512_set1_epi64(matrix as i64)) })
        }
    }
}

#[cfg(target_arch = "aarch64")]
pub(super) mod arm {
    use std::arch::aarch64::*;

    use super::*;

    #[derive(Clone, Copy)]
    pub struct Neon(uint8x16_t);

    // SAFETY: values come only from `zero` and `load`.
    unsafe impl Vector for Neon {
        plain_bytes!();
        type Factor = [[u8; 16]; 2];

        fn factor(constant: u8) -> Self::Factor {
            nibble_products(constant)
        }

        #[inline(always)]
        fn xor(self, other: Self) -> Self {
            // SAFETY: `self` proves NEON.
            Self(unsafe { veorq_u8(self.0, other.0) })
        }

        #[inline(always)]
        fn times(self, [low, high]: &Self::Factor) -> Self {
            // SAFETY: `self` proves NEON, and each table has 16 bytes.
            unsafe {
                let low = vqtbl1q_u8(vld1q_u8(low.as_ptr()), vandq_u8(self.0, vdupq_n_u8(0x0F)));
                let high = vqtbl1q_u8(vld1q_u8(high.as_ptr()), vshrq_n_u8::<4>(self.0));
                Self(veorq_u8(low, high))
            }
        }
    }
}

#[test]
fn the_bit_matrices_multiply_as_the_affine_instruction_is_defined_to() {
    for (constant, byte) in (0..=u8::MAX).flat_map(|constant| (0..=u8::MAX).map(move |byte| (constant, byte)))
    {
        let rows = bit_matrix(constant).to_le_bytes();
        let product =
            (0..8).fold(0, |product, bit| product | ((rows[7 - bit] & byte).count_ones() as u8 & 1) << bit);
        assert_eq!(product, gf256_multiples(constant)[usize::from(byte)]);
    }
}
