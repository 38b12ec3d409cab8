//! The loops that touch every byte, compiled once for each tier of vector instructions.
#![allow(unsafe_code)]

pub(crate) mod packed;
pub(crate) mod plain;
mod ternary;
mod vector;

use std::fmt;
use std::str::FromStr;
use std::sync::OnceLock;

use self::vector::Vector;

/// A set of vector instructions that this processor has. There is no way to name one that it lacks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tier(Instructions);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Instructions {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Gfni,
    #[cfg(target_arch = "aarch64")]
    Neon,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("this processor can run {}", Vec::from_iter(Tier::available().iter().map(Tier::to_string)).join(", "))]
pub struct NoSuchTier;

static CURRENT: OnceLock<Tier> = OnceLock::new();

impl Tier {
    pub const PORTABLE: Self = Self(Instructions::Portable);

    /// The tiers that this processor can run, slowest first.
    pub fn available() -> Vec<Self> {
        let tiers = [
            (Instructions::Portable, true),
            #[cfg(target_arch = "x86_64")]
            (Instructions::Avx2, is_x86_feature_detected!("avx2")),
            #[cfg(target_arch = "x86_64")]
            (Instructions::Avx512, is_x86_feature_detected!("avx512bw")),
            #[cfg(target_arch = "x86_64")]
            (Instructions::Gfni, is_x86_feature_detected!("avx512bw") && is_x86_feature_detected!("gfni")),
            #[cfg(target_arch = "aarch64")]
            (Instructions::Neon, std::arch::is_aarch64_feature_detected!("neon")),
        ];
        tiers
            .into_iter()
            .filter(|&(_, present)| present)
            .map(|(instructions, _)| Self(instructions))
            .collect()
    }

    /// The tier that transforms use: the one that was forced, or else the fastest that computes a sample
    /// as the portable one does.
    pub fn current() -> Self {
        *CURRENT.get_or_init(|| {
            Self::available()
                .into_iter()
                .rfind(|tier| tier.sample() == Self::PORTABLE.sample())
                .unwrap_or(Self::PORTABLE)
        })
    }

    /// Makes this the current tier. False if a transform has settled on another already.
    pub fn force(self) -> bool {
        *CURRENT.get_or_init(|| self) == self
    }

    fn sample(self) -> Vec<Vec<u8>> {
        let mut cells = vec![vec![0; 1000]; 2];
        cells.iter_mut().zip(0..).for_each(|(cell, seed)| fastrand::Rng::with_seed(seed).fill(cell));
        let (inputs, mut samples) = ([&cells[0][..], &cells[1]], Vec::new());
        for (order, constants) in [(2, [1, 1, 0, 1]), (3, [1, 2, 0, 1]), (256, [2, 29, 143, 255])] {
            let matrix = crate::Field::of_order(order)
                .and_then(|field| crate::Matrix::new(field, 2, 2, constants.into()));
            let transform =
                matrix.and_then(|matrix| crate::Transform::new(2, vec![0, 1], vec![2, 3], matrix));
            samples.extend(transform.expect("the sample is well formed").compute_with(self, 1000, &inputs));
        }
        samples
    }

    pub(crate) fn run(self, kernel: impl Kernel) {
        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx2")]
        fn with_avx2(kernel: impl Kernel) {
            // SAFETY: this function runs only with the instructions.
            unsafe { kernel.run::<vector::x86::Avx2>() }
        }

        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx512bw,gfni")]
        fn with_gfni(kernel: impl Kernel) {
            // SAFETY: this function runs only with the instructions.
            unsafe { kernel.run::<vector::x86::Gfni>() }
        }

        #[cfg(target_arch = "x86_64")]
        #[target_feature(enable = "avx512bw")]
        fn with_avx512(kernel: impl Kernel) {
            // SAFETY: this function runs only with the instructions.
            unsafe { kernel.run::<vector::x86::Avx512>() }
        }

        // SAFETY: a `Tier` is made only for instructions that the processor has.
        unsafe {
            match self.0 {
                Instructions::Portable => kernel.run::<vector::Portable>(),
                #[cfg(target_arch = "x86_64")]
                Instructions::Avx2 => with_avx2(kernel),
                #[cfg(target_arch = "x86_64")]
                Instructions::Avx512 => with_avx512(kernel),
                #[cfg(target_arch = "x86_64")]
                Instructions::Gfni => with_gfni(kernel),
                #[cfg(target_arch = "aarch64")]
                Instructions::Neon => kernel.run::<vector::arm::Neon>(),
            }
        }
    }
}

impl fmt::Display for Tier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self.0 {
            Instructions::Portable => "portable",
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => "avx2",
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512 => "avx512",
            #[cfg(target_arch = "x86_64")]
            Instructions::Gfni => "gfni",
            #[cfg(target_arch = "aarch64")]
            Instructions::Neon => "neon",
        })
    }
}

impl FromStr for Tier {
    type Err = NoSuchTier;

    fn from_str(name: &str) -> Result<Self, NoSuchTier> {
        let name = name.trim().replace('-', "");
        Self::available()
            .into_iter()
            .find(|tier| tier.to_string().eq_ignore_ascii_case(&name))
            .ok_or(NoSuchTier)
    }
}

pub(crate) trait Kernel {
    /// Must be `#[inline(always)]`, or it is not compiled anew for each tier.
    ///
    /// # Safety
    /// The processor has `V`'s instructions.
    unsafe fn run<V: Vector>(self);
}
