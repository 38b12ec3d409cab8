//! Decides whether a stripe has enough shards to be acknowledged. This is invariant 4 of `docs/safety.md`.

use fano_codes::{Code, ShardSet};

/// What a stripe must be able to bear.
#[derive(Clone, Copy, Debug)]
pub enum Margin {
    /// New bytes are acknowledged only if they can lose one more node, which gives repair the time to make them whole.
    OneMoreLoss,
    /// Bytes that were acknowledged earlier are in repair's care already, and need only be readable.
    Readable,
}

impl Margin {
    /// Which shards are missing matters, and not just how many: a code survives some sets of d losses and not others.
    pub fn is_met(self, code: &Code, missing: &ShardSet) -> bool {
        match self {
            // A whole stripe is as safe as its code can make it, even if that code survives no loss at all.
            Self::OneMoreLoss => missing.is_empty() || code.survives_one_more(missing),
            Self::Readable => code.survives(missing),
        }
    }
}

#[test]
fn new_bytes_must_bear_one_more_loss_and_old_ones_must_be_readable() {
    for (spec, missing, may_be_written, is_readable) in [
        ("hamming:4,5", &[][..], true, true),
        ("hamming:4,5", &[9], true, true),
        ("hamming:4,5", &[6, 7, 8, 9], false, true),
        ("hamming:4,5", &[0, 6, 7, 8, 9], false, false),
        ("rs:2,2", &[0], true, true),
        ("rs:2,2", &[0, 3], false, true),
        ("rs:2,2", &[0, 1, 3], false, false),
        ("replica:2", &[1], false, true),
        ("replica:1", &[], true, true),
        ("replica:1", &[0], false, false),
    ] {
        let (codec, shards) = (crate::catalog::fixtures::codec(spec), missing.iter().copied().collect());
        let met = [Margin::OneMoreLoss, Margin::Readable].map(|margin| margin.is_met(codec.code(), &shards));
        assert_eq!(met, [may_be_written, is_readable], "{spec} without {missing:?}");
    }
}
