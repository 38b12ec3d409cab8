//! XOR of several cells into one.

use super::Kernel;

/// Wide enough to fill the vector registers' pipelines, and small enough to stay in them.
const BLOCK_BYTES: usize = 256;

/// Sets `output` to the XOR of the inputs from `offset` on.
pub(super) struct Sum<'a> {
    pub inputs: &'a [&'a [u8]],
    pub offset: usize,
    pub output: &'a mut [u8],
}

impl Kernel for Sum<'_> {
    #[inline(always)]
    fn run(self) {
        let mut offset = self.offset;
        let (blocks, tail) = self.output.as_chunks_mut::<BLOCK_BYTES>();
        for block in blocks {
            let mut sum = [0u64; BLOCK_BYTES / 8];
            for input in self.inputs {
                let (words, _) = input[offset..offset + BLOCK_BYTES].as_chunks::<8>();
                sum.iter_mut().zip(words).for_each(|(sum, word)| *sum ^= u64::from_ne_bytes(*word));
            }
            block
                .as_chunks_mut::<8>()
                .0
                .iter_mut()
                .zip(sum)
                .for_each(|(word, sum)| *word = sum.to_ne_bytes());
            offset += BLOCK_BYTES;
        }
        tail.fill(0);
        for input in self.inputs {
            tail.iter_mut().zip(&input[offset..]).for_each(|(sum, byte)| *sum ^= byte);
        }
    }
}
