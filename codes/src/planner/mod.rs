//! Answers "I want these shards, and those are unavailable" with the smallest set of helpers.
//!
//! Finding the smallest sets is the costly step and is cached. Picking the cheapest of them and
//! solving for its coefficients is quick, so costs may change from call to call.

mod checks;
mod search;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

pub(crate) use self::checks::{Checks, Ties};
use crate::{Code, Field, Matrix, ShardSet, Transform};

/// Up to this length the search runs to its end whatever the pattern.
const ALWAYS_EXACT: usize = 21;
/// Matrix entries that the search may touch for a longer code.
const SEARCH_BUDGET: u64 = 40_000_000;
/// Repair sets to keep cached.
const CACHE_CAPACITY: usize = 200_000;

/// Wanted shards that the available ones do not determine.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("data is lost: shards {shards:?} cannot be rebuilt from the rest")]
pub struct DataLost {
    pub shards: Vec<usize>,
}

/// What to read, and how to compute the wanted shards that are not read.
#[derive(Clone, Debug)]
pub struct Plan {
    /// The shards to read, ascending. Wanted shards that are available are among them.
    pub helpers: Vec<usize>,
    /// From the helpers to the other wanted shards.
    pub transform: Transform,
    pub proven_minimal: bool,
}

/// The smallest repair sets for one question.
#[derive(Debug)]
pub struct RepairSets {
    wanted: ShardSet,
    direct: ShardSet,
    extra: Extra,
    proven_minimal: bool,
}

/// The helpers that are needed besides the wanted shards that can be read.
#[derive(Debug)]
enum Extra {
    OneOf(Vec<ShardSet>),
    /// Nothing short of a full decode will do, and any basis of these shards gives one.
    BasisOf(Vec<usize>),
}

/// A question with everything that is easy taken out.
pub(crate) struct Problem {
    /// Wanted shards that are read as they are.
    direct: ShardSet,
    /// Wanted shards that are independent of `direct` and of each other. The rest follow from them.
    targets: Vec<usize>,
    unavailable: ShardSet,
}

type Answer = Result<Arc<RepairSets>, DataLost>;

#[derive(Default)]
struct Cache {
    answers: HashMap<(ShardSet, ShardSet), Answer>,
    sets: usize,
}

/// The planner of one code. Shard indices must be below the code's n.
pub struct Planner {
    code: Code,
    checks: Checks,
    cache: Mutex<Cache>,
}

impl Planner {
    pub fn new(code: Code) -> Self {
        Self { code, checks: Checks::default(), cache: Mutex::default() }
    }

    pub fn code(&self) -> &Code {
        &self.code
    }

    /// A smallest plan, and among those the one whose helpers cost least. May search: see
    /// [`Planner::repair_sets`].
    pub fn plan(
        &self,
        wanted: &ShardSet,
        unavailable: &ShardSet,
        cost: impl Fn(usize) -> u64,
    ) -> Result<Plan, DataLost> {
        Ok(self.repair_sets(wanted, unavailable)?.cheapest(&self.code, cost))
    }

    /// The answer if it is known already. Never searches, so an async task may call it.
    pub fn cached(
        &self,
        wanted: &ShardSet,
        unavailable: &ShardSet,
    ) -> Option<Result<Arc<RepairSets>, DataLost>> {
        let cache = self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        cache.answers.get(&(wanted.clone(), unavailable.clone())).cloned()
    }

    /// The smallest repair sets. A new question takes milliseconds up to 21 shards and may take
    /// seconds beyond, so async callers run it on a blocking thread.
    pub fn repair_sets(
        &self,
        wanted: &ShardSet,
        unavailable: &ShardSet,
    ) -> Result<Arc<RepairSets>, DataLost> {
        if let Some(answer) = self.cached(wanted, unavailable) {
            return answer;
        }
        let answer = self.reduce(wanted, unavailable).map(|problem| {
            let (extra, proven_minimal) = self.solve(&problem);
            Arc::new(RepairSets { wanted: wanted.clone(), direct: problem.direct, extra, proven_minimal })
        });
        let mut cache = self.cache.lock().unwrap_or_else(PoisonError::into_inner);
        if cache.sets > CACHE_CAPACITY {
            *cache = Cache::default();
        }
        cache.sets += match answer.as_deref() {
            Ok(RepairSets { extra: Extra::OneOf(sets), .. }) => sets.len(),
            _ => 1,
        };
        cache.answers.insert((wanted.clone(), unavailable.clone()), answer.clone());
        answer
    }

    pub(crate) fn checks(&self) -> &Checks {
        &self.checks
    }

    /// Reading a wanted shard that is available never makes a plan larger: it can take the place of
    /// one of the helpers that would have produced it.
    fn reduce(&self, wanted: &ShardSet, unavailable: &ShardSet) -> Result<Problem, DataLost> {
        let mut all = self.code.generator().clone();
        let rank = all.eliminate((0..self.code.n()).filter(|&shard| !unavailable.contains(shard))).len();
        let is_lost = |&shard: &usize| (rank..all.height()).any(|row| all[(row, shard)] != 0);
        let lost = Vec::from_iter(wanted.iter().filter(is_lost));
        if !lost.is_empty() {
            return Err(DataLost { shards: lost });
        }
        let (missing, present): (Vec<_>, Vec<_>) =
            wanted.iter().partition(|&shard| unavailable.contains(shard));
        let basis = all.eliminate(present.into_iter().chain(missing));
        let (targets, direct): (Vec<_>, Vec<_>) =
            basis.into_iter().partition(|&shard| unavailable.contains(shard));
        Ok(Problem { direct: direct.into_iter().collect(), targets, unavailable: unavailable.clone() })
    }

    fn solve(&self, problem: &Problem) -> (Extra, bool) {
        let code = &self.code;
        if problem.targets.is_empty() {
            return (Extra::OneOf(vec![ShardSet::new()]), true);
        }
        let candidates = Vec::from_iter((0..code.n()).filter(|&shard| problem.may_add(shard)));
        if code.is_mds() {
            return (Extra::BasisOf(candidates), true);
        }
        let mut known = Vec::new();
        if code.n() > ALWAYS_EXACT && code.field() != Field::Gf256 {
            let proven;
            (known, proven) = self.checks.repair_sets(code, problem);
            if proven {
                return (Extra::OneOf(known), true);
            }
        }
        let budget = if code.n() <= ALWAYS_EXACT { u64::MAX } else { SEARCH_BUDGET };
        let (sets, proven) = search::smallest_sets(code, problem, &candidates, known, budget);
        (if sets.is_empty() { Extra::BasisOf(candidates) } else { Extra::OneOf(sets) }, proven)
    }
}

impl Problem {
    /// Rebuilding `lost`, which must be independent, with every other shard at hand.
    pub(crate) fn losing(lost: &[usize]) -> Self {
        Self { direct: ShardSet::new(), targets: lost.to_vec(), unavailable: lost.iter().copied().collect() }
    }

    fn may_add(&self, shard: usize) -> bool {
        !self.unavailable.contains(shard) && !self.direct.contains(shard)
    }
}

impl RepairSets {
    /// The plan whose helpers' costs have the least sum. `code` is the planner's.
    pub fn cheapest(&self, code: &Code, cost: impl Fn(usize) -> u64) -> Plan {
        let extra = match &self.extra {
            Extra::OneOf(sets) => {
                let total = |set: &&ShardSet| set.iter().map(|shard| u128::from(cost(shard))).sum::<u128>();
                sets.iter().min_by_key(total).expect("there is a repair set").to_vec()
            }
            // Elimination takes columns greedily, which yields a matroid's cheapest basis.
            Extra::BasisOf(shards) => {
                let mut shards = shards.clone();
                shards.sort_by_cached_key(|&shard| cost(shard));
                shards
            }
        };
        let mut solved = code.generator().clone();
        let basis = solved.eliminate(self.direct.iter().chain(extra));
        let is_used = |&row: &usize| self.wanted.iter().any(|shard| solved[(row, shard)] != 0);
        let mut rows = Vec::from_iter((0..basis.len()).filter(is_used));
        rows.sort_unstable_by_key(|&row| basis[row]);

        let helpers = Vec::from_iter(rows.iter().map(|&row| basis[row]));
        let rebuilt = Vec::from_iter(self.wanted.iter().filter(|shard| !helpers.contains(shard)));
        let coefficients = Matrix::from_fn(code.field(), rebuilt.len(), rows.len(), |out, i| {
            solved[(rows[i], rebuilt[out])]
        });
        let transform = Transform::new(code.k(), helpers.clone(), rebuilt, coefficients)
            .expect("there is a coefficient for each helper of each rebuilt shard");
        Plan { helpers, transform, proven_minimal: self.proven_minimal }
    }
}
