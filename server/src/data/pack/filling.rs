//! Decides where in a pack the next objects go. It does no I/O.

use std::ops::Range;

use fano_protocol::MAX_DATA_SHARD_BYTES;
use fano_protocol::node::Purpose;

/// Clients' objects go to one lane up to this size, where they share the syncs of its few holders.
const APPEND_BYTES: usize = 256 << 10;
/// This bounds the message that has a pack sealed.
pub const MAX_ENTRIES: usize = 16_384;

pub struct Filling {
    lane_bytes: Vec<usize>,
    entries: usize,
}

/// Some of the waiting objects, which go end to end into one lane.
#[derive(Debug, PartialEq)]
pub struct Run {
    pub lane: usize,
    pub offset: usize,
    pub objects: Range<usize>,
}

impl Filling {
    pub fn new(lanes: usize) -> Self {
        Self { lane_bytes: vec![0; lanes], entries: 0 }
    }

    /// Places as many of the objects with these `sizes` as one append to each lane takes, from the first on. It places
    /// none if the pack is full. The shortest lanes come first, since sealing extends all to the length of the longest.
    pub fn place(&mut self, sizes: &[usize], purpose: Purpose) -> Vec<Run> {
        let mut lanes = Vec::from_iter(0..self.lane_bytes.len());
        lanes.sort_by_key(|&lane| self.lane_bytes[lane]);
        // No client waits for a move, so it spends some syncs on keeping even a short pack level.
        let share = match purpose {
            Purpose::Move => sizes.iter().sum::<usize>().div_ceil(lanes.len()).min(APPEND_BYTES),
            _ => APPEND_BYTES,
        };
        let (mut runs, mut next) = (Vec::new(), 0);
        for lane in lanes {
            let (offset, first) = (self.lane_bytes[lane], next);
            while let Some(&size) = sizes.get(next)
                && self.entries < MAX_ENTRIES
                && self.lane_bytes[lane] + size <= MAX_DATA_SHARD_BYTES
                && (next == first || self.lane_bytes[lane] + size <= offset + share)
            {
                self.lane_bytes[lane] += size;
                self.entries += 1;
                next += 1;
            }
            runs.extend((next > first).then_some(Run { lane, offset, objects: first..next }));
        }
        runs
    }
}

#[test]
fn objects_share_an_append_to_the_shortest_lane_until_the_pack_is_full() {
    use Purpose::{Client, Move};
    const K: usize = 1 << 10;
    for (case, lane_bytes, entries, sizes, purpose, expected) in [
        ("together", [5, 2, 9], 0, &[1, 1, 1][..], Client, vec![(1, 2, 0..3)]),
        ("spread by a move", [5, 2, 9], 0, &[1, 1, 1], Move, vec![(1, 2, 0..1), (0, 5, 1..2), (2, 9, 2..3)]),
        (
            "too much for one append",
            [0; 3],
            0,
            &[200 * K, 200 * K, K],
            Client,
            vec![(0, 0, 0..1), (1, 0, 1..3)],
        ),
        (
            "too much for one round",
            [0; 3],
            0,
            &[999 * K; 4],
            Client,
            vec![(0, 0, 0..1), (1, 0, 1..2), (2, 0, 2..3)],
        ),
        ("the last bytes", [4095 * K, 4096 * K, 4096 * K], 0, &[K, K], Client, vec![(0, 4095 * K, 0..1)]),
        ("no room", [4095 * K; 3], 0, &[2 * K], Client, vec![]),
        ("the last entry", [0; 3], MAX_ENTRIES - 1, &[1, 1], Client, vec![(0, 0, 0..1)]),
    ] {
        let expected = expected.into_iter().map(|(lane, offset, objects)| Run { lane, offset, objects });
        let runs = Filling { lane_bytes: lane_bytes.into(), entries }.place(sizes, purpose);
        assert_eq!(runs, Vec::from_iter(expected), "{case}");
    }
}
