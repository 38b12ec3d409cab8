//! How many helpers one loss and two losses take.

use super::Certainty;
use crate::planner::{Problem, Ties};
use crate::words::Budget;
use crate::{Field, Planner, ShardSet};

/// Steps to spend on all the patterns together; the rest are left out of a sample.
const BUDGET: u64 = 40_000_000;
/// What one search by the planner is charged.
const PLANNER_STEPS: u64 = 50_000;

/// The size of the smallest repair set, over all losses of some number of shards.
#[derive(Clone, Debug, PartialEq)]
pub struct Locality {
    pub worst: usize,
    pub mean: f64,
    pub certainty: Certainty,
}

impl Locality {
    /// `None` if some single loss cannot be repaired.
    pub fn of_single_losses(planner: &Planner) -> Option<Self> {
        let code = planner.code();
        code.survives_one_more(&ShardSet::new())
            .then(|| Self::over(planner, (0..code.n()).map(|a| vec![a]).collect(), 0))?
    }

    /// The code must survive every double loss.
    pub(super) fn of_double_losses(planner: &Planner) -> Option<Self> {
        let pairs = (0..planner.code().n()).flat_map(|b| (0..b).map(move |a| vec![a, b]));
        Self::over(planner, pairs.collect(), least_joint_support(planner))
    }

    fn over(planner: &Planner, mut patterns: Vec<Vec<usize>>, floor: usize) -> Option<Self> {
        fastrand::Rng::with_seed(1).shuffle(&mut patterns);
        let (mut sizes, mut proven, mut work) = (Vec::new(), true, 0);
        for lost in &patterns {
            if work > BUDGET {
                break;
            }
            let (size, exact) = helpers_needed(planner, lost, floor, &mut work)?;
            sizes.push(size);
            proven &= exact;
        }
        let certainty = match (sizes.len() == patterns.len(), proven) {
            (true, true) => Certainty::Exact,
            (true, false) => Certainty::UpperBound,
            (false, _) => Certainty::Sample,
        };
        let mean = sizes.iter().sum::<usize>() as f64 / sizes.len() as f64;
        Some(Self { worst: sizes.into_iter().max()?, mean, certainty })
    }
}

fn helpers_needed(planner: &Planner, lost: &[usize], floor: usize, work: &mut u64) -> Option<(usize, bool)> {
    let code = planner.code();
    if code.is_mds() {
        return Some((code.k(), true));
    }
    if code.field() != Field::Gf256 {
        let (sets, proven) =
            planner.checks().smallest(code, &Problem::losing(lost), Ties::First { floor }, work);
        if let Some(set) = sets.first() {
            return Some((set.len(), proven));
        }
    }
    let lost = ShardSet::from_iter(lost.iter().copied());
    let plan = planner.plan(&lost, &lost, |_| 0).ok()?;
    *work += if plan.proven_minimal { PLANNER_STEPS } else { BUDGET / 16 };
    Some((plan.helpers.len(), plan.proven_minimal))
}

/// No two independent checks cover fewer shards together, so a pair of losses that gets by with this
/// needs no further search.
fn least_joint_support(planner: &Planner) -> usize {
    let code = planner.code();
    if code.field() == Field::Gf256 {
        return 0;
    }
    let words = planner.checks().listed_to(code, 0, Budget::STANDARD);
    let lightest = words.list.first().map_or(0, |word| word.weight).min(words.complete_to + 1);
    if words.complete_to < code.n() || code.field() != Field::Gf2 {
        return lightest + lightest.div_ceil(code.field().order());
    }
    let pairs = words.list.iter().enumerate().flat_map(|(i, a)| words.list[..i].iter().map(move |b| (a, b)));
    pairs.map(|(a, b)| a.weight + b.weight - a.support.overlap(&b.support)).min().unwrap_or(0)
}
