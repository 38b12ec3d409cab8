//! Codes from the projective plane PG(2,q), and repair by peeling along its lines.

use super::with_cheap_updates;
use crate::{Code, Field, Matrix, ShardSet};

/// The plane behind a code, with its points numbered as the code's shards.
#[derive(Clone, Debug)]
pub struct Plane {
    pub order: usize,
    /// Its shifts modulo q² + q + 1 are the lines, in the cyclic numbering of the points.
    pub difference_set: Vec<usize>,
    /// The cyclic number of each shard's point.
    pub points: Vec<usize>,
    /// The shards on each line.
    pub lines: Vec<ShardSet>,
    /// The rank of the incidence matrix over the code's field.
    pub p_rank: usize,
    /// True for `pg:Q`, where the shards of a line sum to zero; false for its dual.
    pub lines_are_checks: bool,
}

/// The outcome of repairing one line at a time.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Peeling {
    pub steps: Vec<PeelingStep>,
    /// What is left when every line through a lost shard meets another. Empty if peeling finished.
    pub stopping_set: Vec<usize>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PeelingStep {
    pub shard: usize,
    /// The other shards of the line.
    pub from: Vec<usize>,
}

impl Plane {
    /// Repeatedly repairs the one lost shard of a line that has just one, preferring lines whose
    /// shards have been read already. `None` if the lines are not parity checks.
    pub fn peel(&self, lost: &ShardSet) -> Option<Peeling> {
        if !self.lines_are_checks {
            return None;
        }
        let (mut lost, mut known, mut steps) = (lost.clone(), ShardSet::new(), Vec::new());
        while let Some(line) = self
            .lines
            .iter()
            .rev()
            .filter(|line| line.overlap(&lost) == 1)
            .max_by_key(|line| line.overlap(&known))
        {
            let shard = line.iter().find(|&shard| lost.contains(shard))?;
            steps.push(PeelingStep { shard, from: line.difference(&lost).to_vec() });
            known = known.union(line);
            lost = lost.difference(line);
        }
        Some(Peeling { steps, stopping_set: lost.to_vec() })
    }
}

pub(crate) fn plane(order: usize, lines_are_checks: bool) -> (Code, Plane) {
    let field = Field::of_order(order).unwrap_or(Field::Gf2);
    let n = order * order + order + 1;
    let difference_set = extend_difference_set(vec![0, 1], order + 1, n).expect("prime powers have one");
    let on_line = |line: usize, point: usize| difference_set.contains(&((point + n - line) % n));
    let incidence = Matrix::from_fn(field, n, n, |line, point| on_line(line, point).into());
    let p_rank = incidence.rank();
    let (code, points) =
        with_cheap_updates(if lines_are_checks { incidence.null_space() } else { incidence });
    let lines = (0..n).map(|line| (0..n).filter(|&shard| on_line(line, points[shard])).collect()).collect();
    (code, Plane { order, difference_set, points, lines, p_rank, lines_are_checks })
}

/// The first way to grow `set` to `size` residues whose differences modulo `n` are all distinct.
fn extend_difference_set(set: Vec<usize>, size: usize, n: usize) -> Option<Vec<usize>> {
    let differences = set.iter().flat_map(|a| set.iter().map(move |b| (a + n - b) % n));
    if ShardSet::from_iter(differences).len() < set.len() * (set.len() - 1) + 1 {
        return None;
    }
    if set.len() == size {
        return Some(set);
    }
    (set[set.len() - 1] + 1..n).find_map(|next| extend_difference_set([&set[..], &[next]].concat(), size, n))
}
