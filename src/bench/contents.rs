//! What the objects hold: random bytes that cost nothing to make or to check.
//!
//! Each piece of each object is a different slice of one pool, so a store that deduplicates gains nothing.

use bytes::Bytes;

const PIECE_BYTES: u64 = 1 << 20;
/// How many different pieces there are.
const OFFSETS: u64 = 16 << 20;

#[derive(Clone)]
pub struct Contents {
    pool: Bytes,
    pub object_bytes: u64,
}

impl Contents {
    pub fn new(object_bytes: u64) -> Self {
        let mut pool = vec![0; (OFFSETS + PIECE_BYTES) as usize];
        fastrand::Rng::with_seed(object_bytes).fill(&mut pool);
        Self { pool: pool.into(), object_bytes }
    }

    pub fn pieces(&self, object: u64) -> impl Iterator<Item = Bytes> + use<> {
        let (Self { pool, object_bytes }, count) = (self.clone(), self.object_bytes.div_ceil(PIECE_BYTES));
        (0..count).map(move |piece| {
            let start = object.wrapping_mul(count).wrapping_add(piece) % OFFSETS;
            let length = PIECE_BYTES.min(object_bytes - piece * PIECE_BYTES);
            pool.slice(start as usize..(start + length) as usize)
        })
    }
}

/// Compares a download with what was stored.
pub struct Checker<P> {
    pieces: P,
    piece: Bytes,
}

impl<P: Iterator<Item = Bytes>> Checker<P> {
    pub fn new(pieces: P) -> Self {
        Self { pieces, piece: Bytes::new() }
    }

    pub fn continues_with(&mut self, mut chunk: &[u8]) -> bool {
        while !chunk.is_empty() && !self.is_at_the_end() {
            let expected = self.piece.split_to(chunk.len().min(self.piece.len()));
            let Some(rest) = chunk.strip_prefix(&expected[..]) else { return false };
            chunk = rest;
        }
        chunk.is_empty()
    }

    pub fn is_at_the_end(&mut self) -> bool {
        if self.piece.is_empty() {
            self.piece = self.pieces.next().unwrap_or_default();
        }
        self.piece.is_empty()
    }
}

#[test]
fn a_download_passes_only_if_it_is_whole_and_its_own() {
    let contents = Contents::new(PIECE_BYTES + 5);
    let bytes = Vec::from_iter(contents.pieces(7)).concat();
    let passes = |object, download: &[u8]| {
        let mut checker = Checker::new(contents.pieces(object));
        download.chunks(1000).all(|chunk| checker.continues_with(chunk)) && checker.is_at_the_end()
    };
    assert!(passes(7, &bytes));
    assert!(
        !passes(8, &bytes)
            && !passes(7, &bytes[..bytes.len() - 1])
            && !passes(7, &[&bytes[..], &[0]].concat())
    );
}
