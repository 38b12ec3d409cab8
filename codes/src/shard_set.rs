//! Sets of shard indices.

use std::fmt;

use smallvec::SmallVec;

/// A set of shard indices, as a bit map that allocates only past 128 shards.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardSet {
    /// Never ends in a zero, so that equal sets compare equal.
    limbs: SmallVec<[u64; 2]>,
}

impl ShardSet {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn insert(&mut self, shard: usize) {
        if self.limbs.len() <= shard / 64 {
            self.limbs.resize(shard / 64 + 1, 0);
        }
        self.limbs[shard / 64] |= 1 << (shard % 64);
    }

    #[inline]
    pub fn contains(&self, shard: usize) -> bool {
        self.limb(shard / 64) >> (shard % 64) & 1 == 1
    }

    pub fn len(&self) -> usize {
        self.limbs.iter().map(|limb| limb.count_ones() as usize).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.limbs.is_empty()
    }

    /// The shards in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = usize> + '_ {
        self.limbs.iter().enumerate().flat_map(|(index, &limb)| {
            std::iter::successors(Some(limb), |rest| Some(rest & rest.wrapping_sub(1)))
                .take_while(|&rest| rest != 0)
                .map(move |rest| index * 64 + rest.trailing_zeros() as usize)
        })
    }

    pub fn to_vec(&self) -> Vec<usize> {
        self.iter().collect()
    }

    pub fn union(&self, other: &Self) -> Self {
        let limbs = self.limbs.len().max(other.limbs.len());
        Self { limbs: (0..limbs).map(|index| self.limb(index) | other.limb(index)).collect() }
    }

    pub fn difference(&self, other: &Self) -> Self {
        let mut limbs: SmallVec<_> =
            self.limbs.iter().enumerate().map(|(index, limb)| limb & !other.limb(index)).collect();
        while limbs.last() == Some(&0) {
            limbs.pop();
        }
        Self { limbs }
    }

    #[inline]
    pub fn is_disjoint(&self, other: &Self) -> bool {
        self.limbs.iter().zip(&other.limbs).all(|(a, b)| a & b == 0)
    }

    /// The size of the intersection.
    #[inline]
    pub fn overlap(&self, other: &Self) -> usize {
        self.limbs.iter().zip(&other.limbs).map(|(a, b)| (a & b).count_ones() as usize).sum()
    }

    #[inline]
    fn limb(&self, index: usize) -> u64 {
        self.limbs.get(index).copied().unwrap_or(0)
    }
}

impl FromIterator<usize> for ShardSet {
    fn from_iter<I: IntoIterator<Item = usize>>(shards: I) -> Self {
        let mut set = Self::new();
        shards.into_iter().for_each(|shard| set.insert(shard));
        set
    }
}

impl fmt::Debug for ShardSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.iter()).finish()
    }
}
