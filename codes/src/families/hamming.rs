//! Shortened Hamming codes, and the search for the columns that are best deleted.
//!
//! A column and a parity check are both `m`-bit masks; the check covers the column if they share an
//! odd number of bits. Every check of the full code covers 2^(m-1) columns, so deleting columns helps
//! a shard by as many of them as its best check covered.

use super::{below, with_cheap_updates};
use crate::{Code, Matrix};

/// The most deletions to try one by one.
const MAX_EXHAUSTIVE: f64 = 60_000.0;
/// Roughly the steps that a search by swapping may take.
const SWAP_BUDGET: usize = 40_000_000;

/// A choice of columns to delete from the parity-check matrix of Ham(2,m).
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shortening {
    /// Each column as a mask of its m bits.
    pub deleted: Vec<usize>,
    /// Helpers for the worst single loss.
    pub locality: usize,
    /// Helpers for the worst double loss.
    pub cooperative_locality: usize,
    /// Whether it is known that no other choice does better.
    pub proven_best: bool,
}

pub(crate) fn max_shortening(m: usize) -> usize {
    (1 << m) - m - 2
}

pub(crate) fn hamming(m: usize, s: usize) -> Code {
    let kept = kept_columns(m, &best_deletion(m, s).0);
    with_cheap_updates(Matrix::from_masks(m, &kept).null_space()).0
}

/// The `s` columns whose deletion gives the least locality, and then the least cooperative locality.
/// `None` unless 2 <= m <= 10 and a data shard is left.
pub fn best_shortening(m: usize, s: usize) -> Option<Shortening> {
    if !(2..=10).contains(&m) || s > max_shortening(m) {
        return None;
    }
    let (deleted, proven_best) = best_deletion(m, s);
    let shortened = Shortened::new(m, &deleted)?;
    let (locality, cooperative_locality) =
        (shortened.locality().0, shortened.cooperative_locality(usize::MAX));
    Some(Shortening { deleted, locality, cooperative_locality, proven_best })
}

/// Light columns last, where elimination puts the parity shards.
fn kept_columns(m: usize, deleted: &[usize]) -> Vec<usize> {
    let mut is_kept = vec![true; 1 << m];
    deleted.iter().for_each(|&column| is_kept[column] = false);
    let mut kept = Vec::from_iter((1..1usize << m).filter(|&column| is_kept[column]));
    kept.sort_by_key(|column| std::cmp::Reverse(column.count_ones()));
    kept
}

fn best_deletion(m: usize, s: usize) -> (Vec<usize>, bool) {
    // Independent columns are known to meet the lower bounds on both localities.
    let independent = Vec::from_iter((0..s.min(m)).map(|bit| 1 << bit));
    if s <= m && Shortened::new(m, &independent).is_some() {
        return (independent, true);
    }
    let choices = |rank: usize| crate::analysis::binomial((1 << rank) - 1 - rank, s - rank);
    match (1..=m).map(choices).sum::<f64>() <= MAX_EXHAUSTIVE {
        true => (try_every_deletion(m, s), true),
        false => (improve_by_swaps(m, s), false),
    }
}

/// Up to a change of basis, the deleted columns contain unit vectors that span them.
fn try_every_deletion(m: usize, s: usize) -> Vec<usize> {
    fn each_subset(pool: &[usize], chosen: &mut Vec<usize>, size: usize, visit: &mut impl FnMut(&[usize])) {
        if chosen.len() == size {
            return visit(chosen);
        }
        for (index, &column) in
            pool.iter().enumerate().take((pool.len() + 1).saturating_sub(size - chosen.len()))
        {
            chosen.push(column);
            each_subset(&pool[index + 1..], chosen, size, visit);
            chosen.pop();
        }
    }

    let mut best = ((usize::MAX, usize::MAX), Vec::new());
    for rank in (1..=m).rev() {
        let pool = Vec::from_iter((1..1usize << rank).rev().filter(|column| !column.is_power_of_two()));
        each_subset(&pool, &mut (0..rank).map(|bit| 1 << bit).collect(), s, &mut |deleted| {
            let Some(shortened) = Shortened::new(m, deleted) else { return };
            let (locality, (best_locality, best_cooperative)) = (shortened.locality().0, best.0);
            if locality <= best_locality {
                let give_up_at = if locality < best_locality { usize::MAX } else { best_cooperative };
                let score = (locality, shortened.cooperative_locality(give_up_at));
                if score < best.0 {
                    best = (score, deleted.to_vec());
                }
            }
        });
    }
    best.1
}

/// Starts from the sparsest matrix and swaps a deleted column for a kept one whenever that does no harm.
fn improve_by_swaps(m: usize, s: usize) -> Vec<usize> {
    // Keeping the units and a ring of their pairs leaves every check with a data shard to cover.
    let spare = |column: usize| column.count_ones() == 2 && column & (column >> 1 | column << (m - 1)) != 0;
    let mut columns = kept_columns(m, &[]);
    columns.sort_by_key(|&column| (column.is_power_of_two(), spare(column)));
    let data = columns.len() - m;
    if Shortened::new(m, &columns[..s]).is_none() {
        // Too few data shards for a ring: one of them takes part in every check.
        columns.swap(0, data - 1);
    }
    let score = |deleted: &[usize]| Shortened::new(m, deleted).map(|shortened| shortened.locality());
    let mut current = score(&columns[..s]).expect("the start is a valid shortening");
    let mut best = ((usize::MAX, usize::MAX), Vec::new());
    let mut rng = fastrand::Rng::with_seed(1);
    let mut budget = SWAP_BUDGET;
    loop {
        let shortened = Shortened::new(m, &columns[..s]).expect("only valid swaps are kept");
        let give_up_at = if current.0 < best.0.0 { usize::MAX } else { best.0.1 };
        let full_score = (current.0, shortened.cooperative_locality(give_up_at));
        if full_score < best.0 {
            best = (full_score, columns[..s].to_vec());
        }
        budget = budget.saturating_sub(4 << (2 * m));
        loop {
            budget = budget.saturating_sub(((16 * m) << m).max(10_000));
            if budget == 0 {
                return best.1;
            }
            let (out, back) = (below(&mut rng, s), s + below(&mut rng, columns.len() - s));
            columns.swap(out, back);
            match score(&columns[..s]) {
                Some(next) if next <= current => break current = next,
                _ => columns.swap(out, back),
            }
        }
    }
}

fn covers(check: usize, column: usize) -> bool {
    (check & column).count_ones() % 2 == 1
}

struct Shortened {
    kept: Vec<usize>,
    /// By check: the kept columns that it covers.
    weights: Vec<usize>,
    /// The nonzero checks, lightest first.
    checks: Vec<usize>,
}

impl Shortened {
    /// `None` if a check is left with less than two columns: the code would have a useless shard.
    fn new(m: usize, deleted: &[usize]) -> Option<Self> {
        // A Walsh-Hadamard transform counts the covered columns of all checks at once.
        let mut balance = vec![1isize; 1 << m];
        deleted.iter().chain([&0]).for_each(|&column| balance[column] = 0);
        let kept = Vec::from_iter((0..1 << m).filter(|&column| balance[column] == 1));
        for bit in 0..m {
            for low in (0..1 << m).filter(|low| low >> bit & 1 == 0) {
                let (a, b) = (balance[low], balance[low | 1 << bit]);
                (balance[low], balance[low | 1 << bit]) = (a + b, a - b);
            }
        }
        let weights =
            Vec::from_iter(balance.iter().map(|balance| (kept.len() as isize - balance) as usize / 2));
        let mut checks = Vec::from_iter(1..1 << m);
        checks.sort_by_key(|&check| weights[check]);
        (weights[checks[0]] >= 2).then_some(Self { kept, weights, checks })
    }

    /// The helpers of the worst single loss, and of all single losses together.
    fn locality(&self) -> (usize, usize) {
        let helpers = self.kept.iter().map(|&column| {
            let lightest = self.checks.iter().find(|&&check| covers(check, column));
            self.weights[*lightest.expect("half of the checks cover a column")] - 1
        });
        helpers.fold((0, 0), |(worst, total), helpers| (worst.max(helpers), total + helpers))
    }

    /// The helpers of the worst double loss, or at least `give_up_at` once that is reached.
    fn cooperative_locality(&self, give_up_at: usize) -> usize {
        let mut worst = 0;
        for (index, &a) in self.kept.iter().enumerate() {
            for &b in &self.kept[..index] {
                worst = worst.max(self.helpers_for_pair(a, b, worst));
                if worst >= give_up_at {
                    return worst;
                }
            }
        }
        worst
    }

    /// Exact if the answer is above `good_enough`.
    fn helpers_for_pair(&self, a: usize, b: usize, good_enough: usize) -> usize {
        // Two checks and their sum cover each column of their joint support twice.
        let mut least = usize::MAX;
        let pattern = |check| (covers(check, a), covers(check, b));
        let useful = || self.checks.iter().copied().filter(|&check| pattern(check) != (false, false));
        for (index, first) in useful().enumerate() {
            if 3 * self.weights[first] >= least {
                break;
            }
            for second in useful().skip(index + 1) {
                if self.weights[first] + 2 * self.weights[second] >= least {
                    break;
                }
                if pattern(first) != pattern(second) {
                    least =
                        least.min(self.weights[first] + self.weights[second] + self.weights[first ^ second]);
                    if least / 2 - 2 <= good_enough {
                        return least / 2 - 2;
                    }
                }
            }
        }
        least / 2 - 2
    }
}
