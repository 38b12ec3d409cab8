//! Plans for long codes over small fields, from a list of their light parity checks.
//!
//! One loss is repaired by the lightest check through it. Two are repaired by two checks, and the q + 1
//! checks in their span have weights that add up to q times the size of their joint support. That
//! bounds how heavy a check can be and still matter, so a list that is complete that far is a proof.

use std::sync::{Arc, Mutex, PoisonError};

use super::Problem;
use crate::words::{Budget, Word, Words};
use crate::{Code, Field, ShardSet};

/// Binary and ternary codes up to this length get a proof for one or two losses, whatever it costs.
const ALWAYS_PROVEN: usize = 63;
const MAX_TIES: usize = 1 << 16;
/// Pairs of checks to try when no proof is owed.
const PAIR_BUDGET: u64 = 20_000_000;

/// The light checks of one code, listed as far as they have been needed.
#[derive(Default)]
pub(crate) struct Checks {
    words: Mutex<Option<Arc<Words>>>,
}

/// Whether a search wants every smallest set.
#[derive(Clone, Copy)]
pub(crate) enum Ties {
    All,
    /// One will do, and none has a support below this size, lost shards included.
    First {
        floor: usize,
    },
}

/// The best supports so far, lost shards included.
struct Best {
    size: usize,
    supports: Vec<ShardSet>,
    ties: Ties,
}

impl Checks {
    /// The checks up to `weight`, as far as `budget` reaches, and at least the lightest.
    pub fn listed_to(&self, code: &Code, weight: usize, budget: Budget) -> Arc<Words> {
        let mut slot = self.words.lock().unwrap_or_else(PoisonError::into_inner);
        let words = slot.get_or_insert_with(|| Arc::new(Words::lightest(code.checks(), 0, Budget::STANDARD)));
        let gave_up = words.complete_to < words.max_weight || words.list.len() >= budget.kept;
        let worth_more =
            if gave_up { budget.visited.is_infinite() && words.list.len() < budget.kept } else { true };
        if words.complete_to < weight.min(code.n()) && worth_more {
            *words = Arc::new(Words::up_to(code.checks(), weight.min(code.n()), budget));
        }
        words.clone()
    }

    /// The best sets of extra helpers that the checks give, and whether they are proven smallest.
    pub(super) fn repair_sets(&self, code: &Code, problem: &Problem) -> (Vec<ShardSet>, bool) {
        if problem.targets.len() > 2 {
            return (Vec::from_iter(peel(&self.listed_to(code, 0, Budget::STANDARD), problem)), false);
        }
        let (mut sets, proven) = self.smallest(code, problem, Ties::All, &mut 0);
        sets.sort_unstable();
        sets.dedup();
        (sets, proven)
    }

    /// For one or two targets. Adds the steps taken to `work`.
    pub fn smallest(
        &self,
        code: &Code,
        problem: &Problem,
        ties: Ties,
        work: &mut u64,
    ) -> (Vec<ShardSet>, bool) {
        let owes_proof = code.n() <= ALWAYS_PROVEN
            && code.field().order() <= 3
            && problem.direct.is_empty()
            && problem.unavailable.len() <= 2;
        let (budget, pair_budget) =
            if owes_proof { (Budget::PROOF, u64::MAX) } else { (Budget::STANDARD, PAIR_BUDGET) };
        let targets = ShardSet::from_iter(problem.targets.iter().copied());
        let blocked = problem.unavailable.difference(&targets);
        let mut words = self.listed_to(code, 0, budget);
        loop {
            let touches = |word: &Word| problem.targets.iter().any(|&target| word.support.contains(target));
            let usable = words.list.iter().filter(|word| touches(word) && word.support.is_disjoint(&blocked));
            let mut best = Best { size: usize::MAX / 1024, supports: Vec::new(), ties };
            let mut steps = 0;
            let heaviest_that_matters = match problem.targets[..] {
                [a, b] => best_pairs(
                    code.field(),
                    usable,
                    (a, b),
                    &problem.direct,
                    &mut best,
                    (&mut steps, pair_budget),
                ),
                _ => best_singles(usable, &problem.direct, &mut best),
            };
            *work += steps;
            let proven = steps < pair_budget && words.complete_to >= heaviest_that_matters.min(code.n());
            if !proven && steps < pair_budget {
                // A little further at a time: a better set often turns up and ends the search early.
                let more = self.listed_to(code, heaviest_that_matters.min(words.complete_to + 1), budget);
                if !Arc::ptr_eq(&more, &words) {
                    words = more;
                    continue;
                }
            }
            let given = targets.union(&problem.direct);
            let sets = Vec::from_iter(best.supports.iter().map(|support| support.difference(&given)));
            let proven = proven && !sets.is_empty();
            return (sets, proven);
        }
    }
}

impl Best {
    /// The largest support that is still of interest.
    fn limit(&self) -> usize {
        match self.ties {
            Ties::All => self.size,
            Ties::First { floor } if self.size <= floor => 0,
            Ties::First { .. } => self.size - 1,
        }
    }

    fn offer(&mut self, support: ShardSet) {
        if support.len() < self.size {
            self.size = support.len();
            self.supports.clear();
        }
        if self.supports.len() < MAX_TIES {
            self.supports.push(support);
        }
    }
}

/// Returns the weight of the heaviest check that could still matter.
fn best_singles<'a>(usable: impl Iterator<Item = &'a Word>, direct: &ShardSet, best: &mut Best) -> usize {
    for word in usable {
        if word.weight > best.limit() {
            break;
        }
        let support = word.support.union(direct);
        if support.len() <= best.limit() {
            best.offer(support);
        }
    }
    best.limit()
}

/// Tries each pair as the two lightest checks of their span. Returns the weight of the heaviest check
/// that could still matter.
fn best_pairs<'a>(
    field: Field,
    mut usable: impl Iterator<Item = &'a Word>,
    (a, b): (usize, usize),
    direct: &ShardSet,
    best: &mut Best,
    (steps, max_steps): (&mut u64, u64),
) -> usize {
    let q = field.order();
    let Some(lightest) = usable.next() else { return best.limit() };
    // Sorted by the targets that they cover, since two checks that miss the same one are of no use.
    let class =
        |word: &Word| usize::from(word.support.contains(a)) + 2 * usize::from(word.support.contains(b)) - 1;
    let mut lighter = [const { Vec::new() }; 3];
    lighter[class(lightest)].push(lightest);
    for second in usable {
        if lightest.weight + q * second.weight > q * best.limit() || *steps >= max_steps {
            break;
        }
        let second_and_direct = second.support.union(direct);
        let size = second_and_direct.len();
        let own = class(second);
        for other in (0..3).filter(|&other| other != own || (own == 2 && q > 2)) {
            for first in &lighter[other] {
                if first.weight + q * second.weight > q * best.limit() {
                    break;
                }
                *steps += 1;
                if size + first.weight - first.support.overlap(&second_and_direct) <= best.limit()
                    && field.mul(first.at(a), second.at(b)) != field.mul(first.at(b), second.at(a))
                {
                    best.offer(first.support.union(&second_and_direct));
                }
            }
        }
        lighter[own].push(second);
    }
    (q * best.limit()).saturating_sub(lightest.weight) / q
}

/// A good set for many losses: again and again, the check that settles one more target with the
/// fewest new helpers.
fn peel(words: &Words, problem: &Problem) -> Option<ShardSet> {
    let mut missing = problem.unavailable.clone();
    let mut known = problem.direct.clone();
    let mut open = ShardSet::from_iter(problem.targets.iter().copied());
    while !open.is_empty() {
        let settles_one =
            |word: &&Word| word.support.overlap(&missing) == 1 && !word.support.is_disjoint(&open);
        let word = words
            .list
            .iter()
            .filter(settles_one)
            .min_by_key(|word| word.weight - word.support.overlap(&known))?;
        known = known.union(&word.support);
        missing = missing.difference(&word.support);
        open = open.difference(&word.support);
    }
    Some(known.difference(&problem.unavailable).difference(&problem.direct))
}
