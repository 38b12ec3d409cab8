//! Lists the light words of a row space. Light codewords are a code's fatal losses, and light words
//! of its dual are its repair groups.
//!
//! A word that is light overall is light on one of several disjoint information sets, so combining a
//! few rows of each set's systematic basis finds every such word (Brouwer and Zimmermann's argument).

use crate::matrix::weight;
use crate::{Field, Matrix, ShardSet};

/// One word, standing for all its multiples.
#[derive(Clone, Debug)]
pub(crate) struct Word {
    pub weight: usize,
    pub support: ShardSet,
    /// Empty over GF(2), where the support says it all.
    entries: Box<[u8]>,
}

impl Word {
    #[inline]
    pub fn at(&self, position: usize) -> u8 {
        self.entries.get(position).copied().unwrap_or_else(|| self.support.contains(position).into())
    }
}

/// The words found of weight up to `max_weight`, lightest first, one for each support.
#[derive(Debug)]
pub(crate) struct Words {
    pub list: Vec<Word>,
    pub max_weight: usize,
    /// No word of this weight or less is missing.
    pub complete_to: usize,
}

/// How much a search may do. Counted in words, not in time, so that answers repeat.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Budget {
    pub visited: f64,
    pub kept: usize,
}

impl Budget {
    pub const STANDARD: Self = Self { visited: 3e7, kept: 300_000 };
    pub const PROOF: Self = Self { visited: f64::INFINITY, kept: 8_000_000 };
}

/// A space this small is listed whole.
const SMALL_SPACE: f64 = 4096.0;
/// Words and matrix entries to spend on random information sets.
const LUCK: f64 = 6e6;

impl Words {
    /// The words of the span of `basis`, whose rows must be independent.
    pub fn up_to(basis: &Matrix, max_weight: usize, budget: Budget) -> Self {
        let mut search = Search::new(basis, max_weight, budget.kept);
        let sets = disjoint_information_sets(basis);
        let (used, depth, proven) = cheapest_proof(basis, &sets, max_weight, budget.visited);
        for set in &sets[..used] {
            search.combine_rows(set, depth);
        }
        if proven < search.max_weight {
            search.try_random_sets(basis);
        }
        search.tidy();
        let complete_to = proven.min(search.max_weight);
        Self { list: search.found, max_weight: search.max_weight, complete_to }
    }

    /// The lightest words that a search within `budget` finds, and those up to `margin` heavier.
    pub fn lightest(basis: &Matrix, margin: usize, budget: Budget) -> Self {
        let mut probe = Search::new(basis, basis.width(), usize::MAX);
        probe.chase_lightest = true;
        if !is_small(basis) {
            probe.try_random_sets(basis);
        }
        Self::up_to(basis, (probe.max_weight + margin).min(basis.width()), budget)
    }
}

fn is_small(basis: &Matrix) -> bool {
    combinations(basis, basis.height()) <= SMALL_SPACE
}

/// The words, up to scale, that combine at most `depth` rows.
fn combinations(basis: &Matrix, depth: usize) -> f64 {
    let scalars = (basis.field().order() - 1) as f64;
    let (mut term, mut total) = (1.0 / scalars, 0.0);
    for rows in 0..depth.min(basis.height()) {
        term *= scalars * (basis.height() - rows) as f64 / (rows + 1) as f64;
        total += term;
    }
    total
}

/// A basis that is the identity on the columns `pivots`.
struct InformationSet {
    pivots: Vec<usize>,
    others: Vec<usize>,
    /// The basis on the columns `others`.
    redundancy: Matrix,
    /// How many pivots an earlier set has too.
    shared: usize,
}

impl InformationSet {
    fn new(basis: &Matrix, preference: impl IntoIterator<Item = usize>) -> Self {
        let mut reduced = basis.clone();
        let pivots = reduced.eliminate(preference);
        let others = reduced.columns_other_than(&pivots);
        Self { redundancy: reduced.select_columns(&others), pivots, others, shared: 0 }
    }
}

fn disjoint_information_sets(basis: &Matrix) -> Vec<InformationSet> {
    let mut sets = Vec::new();
    let mut taken = Vec::new();
    loop {
        let fresh = basis.columns_other_than(&taken);
        let mut set = InformationSet::new(basis, fresh.iter().chain(&taken).copied());
        let gained = Vec::from_iter(set.pivots.iter().copied().filter(|pivot| fresh.contains(pivot)));
        if gained.is_empty() {
            return sets;
        }
        set.shared = set.pivots.len() - gained.len();
        taken.extend(gained);
        sets.push(set);
        if is_small(basis) {
            return sets;
        }
    }
}

/// How many sets to search and how deep, and the weight up to which that misses nothing: the cheapest
/// choice that reaches `max_weight`, or else the one that comes closest within `budget`.
fn cheapest_proof(
    basis: &Matrix,
    sets: &[InformationSet],
    max_weight: usize,
    budget: f64,
) -> (usize, usize, usize) {
    // Long words take proportionally longer to add.
    let unit = ((basis.width() - basis.height()) as f64 / 64.0).max(1.0);
    let mut best = (0, 0, if sets.is_empty() { max_weight } else { 0 });
    let mut best_cost = 0.0;
    for depth in 1..=basis.height() {
        let each = combinations(basis, depth) * unit;
        let mut least_missed = 0;
        for (index, set) in sets.iter().enumerate() {
            least_missed += (depth + 1).saturating_sub(set.shared);
            let proven = if depth == basis.height() { max_weight } else { max_weight.min(least_missed - 1) };
            let cost = each * (index + 1) as f64;
            if cost <= budget && (proven > best.2 || (proven == best.2 && cost < best_cost)) {
                (best, best_cost) = ((index + 1, depth, proven), cost);
            }
        }
    }
    best
}

/// Words are added in blocks of this many entries, which the compiler keeps in vector registers.
type Block = [u8; 16];

struct Search {
    field: Field,
    length: usize,
    max_weight: usize,
    max_kept: usize,
    /// Keep nothing, and lower `max_weight` to each word seen.
    chase_lightest: bool,
    found: Vec<Word>,
}

/// The state of one depth-first walk over combinations of rows.
struct Walk<'a> {
    set: &'a InformationSet,
    blocks: usize,
    /// Each row times each nonzero scalar, `blocks` long.
    multiples: Vec<Block>,
    chosen: Vec<(usize, u8)>,
}

impl Search {
    fn new(basis: &Matrix, max_weight: usize, max_kept: usize) -> Self {
        let (field, length) = (basis.field(), basis.width());
        Self { field, length, max_weight, max_kept, chase_lightest: false, found: Vec::new() }
    }

    /// Proves nothing, but soon meets the light words of a code that has many.
    fn try_random_sets(&mut self, basis: &Matrix) {
        let entries = (basis.height() * basis.width()) as f64;
        let each = combinations(basis, 2) + entries * (self.field.order() + basis.height() / 16) as f64 / 4.0;
        let mut rng = fastrand::Rng::with_seed(1);
        let mut columns = Vec::from_iter(0..basis.width());
        for _ in 0..((LUCK / each) as usize).clamp(1, 16 * basis.width()) {
            rng.shuffle(&mut columns);
            self.combine_rows(&InformationSet::new(basis, columns.iter().copied()), 2);
        }
    }

    fn combine_rows(&mut self, set: &InformationSet, depth: usize) {
        let blocks = set.others.len().div_ceil(size_of::<Block>()).max(1);
        let mut multiples = vec![Block::default(); set.pivots.len() * (self.field.order() - 1) * blocks];
        let scaled_rows = set.redundancy.rows().flat_map(|row| self.field.nonzero().map(move |by| (row, by)));
        for (multiple, (row, by)) in multiples.chunks_exact_mut(blocks).zip(scaled_rows) {
            self.field.add_scaled(multiple.as_flattened_mut(), row, by);
        }
        let mut sums = vec![Block::default(); (depth + 1) * blocks];
        self.extend(&mut Walk { set, blocks, multiples, chosen: Vec::new() }, 0, &mut sums);
    }

    /// Adds one more row to the sum at the front of `sums`; the rest of `sums` is room for deeper ones.
    fn extend(&mut self, walk: &mut Walk, first_row: usize, sums: &mut [Block]) {
        let (blocks, scalars, prime) = (walk.blocks, self.field.order() - 1, self.field.odd_prime());
        let (sum, deeper) = sums.split_at_mut(blocks);
        let factors = if walk.chosen.is_empty() { 1 } else { scalars };
        let rows = walk.chosen.len() + 1;
        for row in first_row..walk.set.pivots.len() {
            for factor in 0..factors {
                let term = &walk.multiples[(row * scalars + factor) * blocks..][..blocks];
                let weight = rows + add_and_weigh(prime, &mut deeper[..blocks], sum, term);
                let goes_on = deeper.len() > blocks && rows < self.max_weight;
                if weight > self.max_weight && !goes_on {
                    continue;
                }
                walk.chosen.push((row, factor as u8 + 1));
                if weight <= self.max_weight {
                    self.keep(walk, deeper[..blocks].as_flattened(), weight);
                }
                if goes_on {
                    self.extend(walk, row + 1, deeper);
                }
                walk.chosen.pop();
            }
        }
    }

    fn keep(&mut self, walk: &Walk, redundancy: &[u8], word_weight: usize) {
        if self.chase_lightest {
            self.max_weight = word_weight;
            return;
        }
        let mut entries = vec![0; self.length];
        walk.chosen.iter().for_each(|&(row, factor)| entries[walk.set.pivots[row]] = factor);
        walk.set.others.iter().zip(redundancy).for_each(|(&column, &entry)| entries[column] = entry);
        debug_assert_eq!(weight(&entries), word_weight);
        let support = (0..self.length).filter(|&position| entries[position] != 0).collect();
        let entries = if self.field == Field::Gf2 { Box::default() } else { entries.into() };
        self.found.push(Word { weight: word_weight, support, entries });
        if self.found.len() / 2 > self.max_kept {
            self.tidy();
        }
    }

    /// Sorts, drops repeats, and gives up on the heaviest weights if there are too many words.
    fn tidy(&mut self) {
        self.found.sort_unstable_by(|a, b| (a.weight, &a.support).cmp(&(b.weight, &b.support)));
        self.found.dedup_by(|a, b| a.support == b.support);
        if let Some(first_dropped) = self.found.get(self.max_kept) {
            self.max_weight = first_dropped.weight - 1;
            self.found.truncate(self.max_kept);
        }
    }
}

/// Writes `a + b` and returns its weight.
#[inline(always)]
fn add_and_weigh(prime: Option<u8>, sum: &mut [Block], a: &[Block], b: &[Block]) -> usize {
    let mut total = 0;
    for ((sum, a), b) in sum.iter_mut().zip(a).zip(b) {
        *sum = match prime {
            Some(p) => std::array::from_fn(|i| (a[i] + b[i]).min((a[i] + b[i]).wrapping_sub(p))),
            None => std::array::from_fn(|i| a[i] ^ b[i]),
        };
        total += usize::from(sum.iter().map(|&entry| entry.min(1)).sum::<u8>());
    }
    total
}
