//! How many repair groups a shard has that share no helper.

use super::Certainty;
use crate::words::Budget;
use crate::{Field, Planner, ShardSet};

/// Comparisons of groups to spend on all the shards together.
const BUDGET: u64 = 100_000_000;

/// Disjoint repair groups, none larger than the code's locality.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Availability {
    /// The groups that every shard has.
    pub count: usize,
    pub certainty: Certainty,
    /// For each shard, at least `count` of its groups.
    pub groups: Vec<Vec<Vec<usize>>>,
}

impl Availability {
    pub(super) fn of(planner: &Planner, locality: usize) -> Self {
        let code = planner.code();
        let words = (code.field() != Field::Gf256 && !code.is_mds())
            .then(|| planner.checks().listed_to(code, locality + 1, Budget::STANDARD));
        let (mut groups, mut ceiling) = (Vec::new(), usize::MAX);
        for shard in 0..code.n() {
            let own = ShardSet::from_iter([shard]);
            let (found, at_most) = match &words {
                Some(words) => {
                    let light = words.list.iter().take_while(|word| word.weight <= locality + 1);
                    let through = light.filter(|word| word.support.contains(shard));
                    let options = Vec::from_iter(through.map(|word| word.support.difference(&own)));
                    let (found, exhaustive) = largest_packing(&options, BUDGET / code.n() as u64);
                    let at_most = match exhaustive && words.complete_to > locality {
                        true => found.len(),
                        false => {
                            (code.n() - 1)
                                / options.first().map_or(1, ShardSet::len).min(words.complete_to).max(1)
                        }
                    };
                    (found, at_most)
                }
                None => greedy_groups(planner, &own, locality),
            };
            ceiling = ceiling.min(at_most);
            groups.push(Vec::from_iter(found.iter().map(ShardSet::to_vec)));
        }
        let count = groups.iter().map(Vec::len).min().unwrap_or(0);
        Self {
            count,
            certainty: if count >= ceiling { Certainty::Exact } else { Certainty::LowerBound },
            groups,
        }
    }
}

/// Asks the planner for one group after another. Also returns how many there can be at most.
fn greedy_groups(planner: &Planner, own: &ShardSet, locality: usize) -> (Vec<ShardSet>, usize) {
    let others = planner.code().n() - 1;
    let (mut groups, mut used, mut at_most) = (Vec::new(), own.clone(), others);
    while let Some(plan) =
        planner.plan(own, &used, |_| 0).ok().filter(|plan| (1..=locality).contains(&plan.helpers.len()))
    {
        if groups.is_empty() && plan.proven_minimal {
            at_most = others / plan.helpers.len();
        }
        let group = ShardSet::from_iter(plan.helpers);
        used = used.union(&group);
        groups.push(group);
    }
    (groups, at_most)
}

/// The most disjoint sets found among `options`, which are sorted by size, and whether no more exist.
fn largest_packing(options: &[ShardSet], budget: u64) -> (Vec<ShardSet>, bool) {
    let mut search = Packing { chosen: Vec::new(), best: shuffle_into_place(options, budget / 64), budget };
    search.extend(Vec::from_iter(options));
    (search.best.into_iter().cloned().collect(), search.budget > 0)
}

/// A good packing to start from: a random set goes in whenever it displaces at most one other.
fn shuffle_into_place(options: &[ShardSet], max_tries: u64) -> Vec<&ShardSet> {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut chosen: Vec<&ShardSet> = Vec::new();
    for _ in 0..max_tries.min(options.len().pow(2) as u64) {
        let option = &options[rng.usize(..options.len())];
        let mut clashes = (0..chosen.len()).filter(|&index| !chosen[index].is_disjoint(option));
        match (clashes.next(), clashes.next()) {
            (None, _) if !option.is_empty() => chosen.push(option),
            (Some(index), None) => chosen[index] = option,
            _ => {}
        }
    }
    chosen
}

struct Packing<'a> {
    chosen: Vec<&'a ShardSet>,
    best: Vec<&'a ShardSet>,
    budget: u64,
}

impl<'a> Packing<'a> {
    fn extend(&mut self, options: Vec<&'a ShardSet>) {
        if self.chosen.len() > self.best.len() {
            self.best.clone_from(&self.chosen);
        }
        let room = options.iter().fold(ShardSet::new(), |all, option| all.union(option)).len();
        for (index, option) in options.iter().enumerate() {
            let could_add = (options.len() - index).min(room / option.len().max(1));
            // The first descent is the greedy answer, and is always finished.
            if self.chosen.len() + could_add <= self.best.len() || (self.budget == 0 && index > 0) {
                return;
            }
            self.budget = self.budget.saturating_sub(4 * (options.len() - index) as u64 + 20);
            self.chosen.push(option);
            self.extend(
                options[index + 1..].iter().copied().filter(|other| other.is_disjoint(option)).collect(),
            );
            self.chosen.pop();
        }
    }
}
