//! Branch and bound over any field and any number of losses.
//!
//! The targets are written in a basis of the available shards. A basis shard that they use is either
//! taken as a helper, or ruled out and replaced by another. The tree is at most k takes and n - k
//! replacements deep, so it is small for short codes and for long ones of very high or very low rate.

use smallvec::SmallVec;

use super::Problem;
use crate::matrix::weight;
use crate::{Code, Matrix, ShardSet};

/// Every repair set of the least size, and whether the search ran to its end. None is listed if no
/// set beats a full decode. `known` are sets of equal size to start from.
pub(super) fn smallest_sets(
    code: &Code,
    problem: &Problem,
    candidates: &[usize],
    known: Vec<ShardSet>,
    budget: u64,
) -> (Vec<ShardSet>, bool) {
    let tableau = Tableau::new(code, problem, candidates);
    let full_decode = tableau.basis.len();
    let best = Vec::from_iter(known.into_iter().filter(|set| set.len() < full_decode));
    let max_size = best.first().map_or(full_decode - 1, ShardSet::len);
    let mut search = Search { taken: Vec::new(), best, max_size, budget };
    search.explore(tableau);
    search.best.sort_unstable();
    search.best.dedup();
    (search.best, search.budget > 0)
}

/// Copied at every step, so kept off the heap for the codes that are always searched to the end.
type Shards = SmallVec<[usize; super::ALWAYS_EXACT]>;

/// The shards outside the basis, and then the targets, as combinations of the basis.
struct Tableau {
    matrix: Matrix,
    /// The shard of each row.
    basis: Shards,
    /// The shard of each column before the targets. A column of zeros is spent.
    spares: Shards,
}

struct Search {
    taken: Vec<usize>,
    best: Vec<ShardSet>,
    max_size: usize,
    budget: u64,
}

impl Search {
    fn explore(&mut self, mut tableau: Tableau) {
        let room = self.max_size.saturating_sub(self.taken.len());
        let at_least = self.taken.len() + tableau.helpers_at_least(room);
        while at_least <= self.max_size && self.budget > 0 {
            let Some((row, irreplaceable)) = tableau.hardest_to_replace() else { return self.record() };
            if self.taken.len() + irreplaceable > self.max_size {
                return;
            }
            self.budget = self.budget.saturating_sub(tableau.matrix.entries().len() as u64 + 100);
            self.taken.push(tableau.basis[row]);
            self.explore(tableau.taking(row));
            self.taken.pop();
            if !tableau.replace(row) {
                return;
            }
        }
    }

    fn record(&mut self) {
        if self.taken.len() < self.max_size {
            self.max_size = self.taken.len();
            self.best.clear();
        }
        self.best.push(self.taken.iter().copied().collect());
    }
}

impl Tableau {
    fn new(code: &Code, problem: &Problem, candidates: &[usize]) -> Self {
        let mut solved = code.generator().clone();
        let direct = problem.direct.len();
        let basis =
            solved.eliminate(problem.direct.iter().chain(candidates.iter().copied())).split_off(direct);
        let spares = Vec::from_iter(candidates.iter().copied().filter(|shard| !basis.contains(shard)));
        let columns = [&spares[..], &problem.targets].concat();
        let matrix = Matrix::from_fn(code.field(), basis.len(), columns.len(), |row, i| {
            solved[(direct + row, columns[i])]
        });
        Self { matrix, basis: basis.into(), spares: spares.into() }
    }

    /// No fewer helpers than this can span the targets: their rank, and one more unless that many shards
    /// lie within their span. Not worked out while there is `room` for more than that anyway.
    fn helpers_at_least(&self, room: usize) -> usize {
        let (matrix, field, spares) = (&self.matrix, self.matrix.field(), self.spares.len());
        let (targets, rows) = (matrix.width() - spares, matrix.height());
        if room > targets {
            return 0;
        }
        let mut span = Matrix::from_fn(field, targets, rows, |target, row| matrix[(row, spares + target)]);
        let pivots = span.eliminate(0..rows);
        if pivots.len() != room {
            return pivots.len();
        }
        let is_within = |&spare: &usize| {
            let term = |row, (i, &pivot): (usize, &usize)| field.mul(matrix[(pivot, spare)], span[(i, row)]);
            let projected =
                |row| pivots.iter().enumerate().fold(0, |sum, pivot| field.add(sum, term(row, pivot)));
            pivots.iter().any(|&pivot| matrix[(pivot, spare)] != 0)
                && (0..rows).rev().all(|row| projected(row) == matrix[(row, spare)])
        };
        let within =
            span.rows().filter(|row| weight(row) == 1).count() + (0..spares).filter(is_within).count();
        pivots.len() + usize::from(within < pivots.len())
    }

    /// Of the rows that the targets use, the one with the fewest replacements, which forks least; and how
    /// many have none at all.
    fn hardest_to_replace(&self) -> Option<(usize, usize)> {
        let rows = self.matrix.rows().map(|row| row.split_at(self.spares.len())).enumerate();
        let used = rows.filter(|(_, (_, targets))| targets.iter().any(|&entry| entry != 0));
        let mut irreplaceable = 0;
        let replacements = used.map(|(row, (spares, _))| (weight(spares), row));
        let (_, row) = replacements.inspect(|&(count, _)| irreplaceable += usize::from(count == 0)).min()?;
        Some((row, irreplaceable))
    }

    fn taking(&self, row: usize) -> Self {
        let mut basis = Shards::from_slice(&self.basis);
        basis.remove(row);
        Self { matrix: self.matrix.without_row(row), basis, spares: Shards::from_slice(&self.spares) }
    }

    /// Rules out the shard of `row`. False if the targets cannot do without it.
    fn replace(&mut self, row: usize) -> bool {
        let Some(column) = (0..self.spares.len()).find(|&column| self.matrix[(row, column)] != 0) else {
            return false;
        };
        self.matrix.pivot(row, column);
        self.matrix[(row, column)] = 0;
        self.basis[row] = self.spares[column];
        true
    }
}
