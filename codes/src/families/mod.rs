//! Constructions. Each only produces a matrix; nothing downstream knows which family it came from.

pub(crate) mod baselines;
pub(crate) mod hamming;
pub(crate) mod plane;
pub(crate) mod simplex;

use crate::matrix::weight;
use crate::{Code, Matrix};

/// Matrix entries that the choice of data shards may touch.
const BUDGET: usize = 4_000_000;
const MAX_SWAPS: usize = 4_000;

/// The code that the rows of `matrix` span, with data shards chosen so that an update touches few
/// shards. The second result is the column behind each shard.
///
/// A seeded walk that swaps a data shard with a parity shard, and prefers swaps that lighten rows.
fn with_cheap_updates(mut matrix: Matrix) -> (Code, Vec<usize>) {
    let mut data = matrix.eliminate(0..matrix.width());
    let score = |matrix: &Matrix| {
        let weights = matrix.rows().map(weight);
        weights.fold((0, 0), |(most, total), weight| (weight.max(most), total + weight))
    };
    let mut current = score(&matrix);
    let mut best = (current, data.clone());
    let mut rng = fastrand::Rng::with_seed(1);
    for _ in 0..MAX_SWAPS.min(BUDGET / matrix.entries().len()) {
        let row = below(&mut rng, data.len());
        let swaps = Vec::from_iter((0..matrix.width()).filter(|&c| c != data[row] && matrix[(row, c)] != 0));
        let Some(&column) = swaps.get(below(&mut rng, swaps.len().max(1))) else { continue };
        matrix.pivot(row, column);
        let next = score(&matrix);
        // Each unit of added weight makes a swap a third less likely.
        if (current.1..next.1).all(|_| below(&mut rng, 3) > 0) {
            (current, data[row]) = (next, column);
            if current < best.0 {
                best = (current, data.clone());
            }
        } else {
            matrix.pivot(row, data[row]);
        }
    }
    let mut data = best.1;
    data.sort_unstable();
    let columns = [&data[..], &matrix.columns_other_than(&data)].concat();
    let (code, _) = Code::spanned_by(matrix.select_columns(&columns)).expect("a family's code is not empty");
    (code, columns)
}

/// A number below `bound`, drawn the same way whatever the width of `usize`.
fn below(rng: &mut fastrand::Rng, bound: usize) -> usize {
    (rng.u64(..) % bound as u64) as usize
}
