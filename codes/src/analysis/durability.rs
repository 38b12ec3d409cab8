//! Which losses are fatal: the distance, counts of fatal sets, and the mean time to data loss.
//!
//! A set of shards is fatal exactly if a codeword lies within it, or equally, if its columns of the
//! parity-check matrix are dependent.

use std::collections::HashSet;

use super::{Certainty, binomial};
use crate::words::{Budget, Words};
use crate::{Code, Field, Matrix, ShardSet};

/// Matrix entries that counting sets one by one may touch.
const COUNT_BUDGET: f64 = 1.5e8;
/// Likewise for a sample.
const SAMPLE_BUDGET: usize = 50_000_000;
const MAX_SAMPLES: usize = 20_000;

/// The fewest losses that can be fatal. The two ends meet unless a search ran out of budget.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Distance {
    /// Any fewer losses are proven harmless.
    pub at_least: usize,
    /// A fatal set of this size exists.
    pub at_most: usize,
}

/// How many of the ways to lose some number of shards lose data.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FatalSets {
    pub losses: usize,
    pub fatal: f64,
    pub of: f64,
    pub certainty: Certainty,
}

/// How nodes fail and are repaired, for [`Durability::mean_years_to_loss`].
#[derive(Clone, Copy, Debug)]
pub struct Rates {
    /// Failures of one node in a year. Nodes fail independently.
    pub failures_per_year: f64,
    /// The mean time until all of a stripe's lost shards are rebuilt.
    pub repair_hours: f64,
}

/// What is known of a code's fatal losses.
pub struct Durability<'a> {
    code: &'a Code,
    distance: Distance,
    /// Light codewords. Over GF(256) there are too many to list.
    words: Option<Words>,
}

impl<'a> Durability<'a> {
    pub fn of(code: &'a Code) -> Self {
        let singleton = code.n() - code.k() + 1;
        if code.is_mds() {
            return Self {
                code,
                distance: Distance { at_least: singleton, at_most: singleton },
                words: None,
            };
        }
        let mut distance = Distance { at_least: 1, at_most: code.update_cost() };
        let words =
            (code.field() != Field::Gf256).then(|| Words::lightest(code.generator(), 1, Budget::STANDARD));
        if let Some(words) = &words {
            distance.at_most = words.list.first().map_or(distance.at_most, |word| word.weight);
            distance.at_least = distance.at_most.min(words.complete_to + 1);
        }
        while distance.at_least < distance.at_most {
            match count_fatal(code, distance.at_least) {
                Some(0.0) => distance.at_least += 1,
                Some(_) => distance.at_most = distance.at_least,
                None => break,
            }
        }
        Self { code, distance, words }
    }

    pub fn distance(&self) -> Distance {
        self.distance
    }

    /// Takes in a lower bound on the distance that was proven another way.
    pub(super) fn raise_floor(&mut self, at_least: usize) {
        self.distance.at_least = self.distance.at_least.max(at_least).min(self.distance.at_most);
    }

    pub fn fatal_sets(&self, losses: usize) -> FatalSets {
        let of = binomial(self.code.n(), losses);
        let result = |fatal, certainty| FatalSets { losses, fatal, of, certainty };
        if losses < self.distance.at_least {
            return result(0.0, Certainty::Exact);
        }
        if losses > self.code.n() - self.code.k() {
            return result(of, Certainty::Exact);
        }
        let (around_words, complete) = self.count_around_words(losses);
        match complete.then_some(around_words).or_else(|| count_fatal(self.code, losses)) {
            Some(fatal) => result(fatal, Certainty::Exact),
            None => match (sample_fatal_share(self.code, losses) * of).round() {
                // Fatal sets so rare that a sample misses them.
                estimate if estimate < around_words => result(around_words, Certainty::LowerBound),
                estimate => result(estimate, Certainty::Sample),
            },
        }
    }

    /// The sets that hold a listed codeword with at most one shard to spare, and whether that is all.
    fn count_around_words(&self, losses: usize) -> (f64, bool) {
        let Some(words) = &self.words else { return (0.0, false) };
        let of_weight = |weight| words.list.iter().filter(move |word| word.weight == weight);
        let mut sets: HashSet<ShardSet> = of_weight(losses).map(|word| word.support.clone()).collect();
        let max_lighter = 500_000 / self.code.n();
        let affordable = of_weight(losses - 1).count() <= max_lighter;
        for word in of_weight(losses - 1).take(max_lighter) {
            let others = (0..self.code.n()).filter(|&shard| !word.support.contains(shard));
            sets.extend(others.map(|shard| word.support.union(&ShardSet::from_iter([shard]))));
        }
        (sets.len() as f64, affordable && words.complete_to >= losses && losses <= self.distance.at_least + 1)
    }

    /// The heaviest row of the lightest basis of the code.
    pub(super) fn lightest_generator(&self) -> (usize, Certainty) {
        let (code, systematic) = (self.code, self.code.update_cost());
        let mut cost = systematic;
        let mut proven = false;
        if let Some(words) = &self.words {
            // A codeword is determined by its data shards.
            let mut lightest_first =
                Matrix::from_fn(code.field(), code.k(), words.list.len().min(4096), |shard, word| {
                    words.list[word].at(shard)
                });
            let basis = lightest_first.eliminate(0..lightest_first.width());
            if basis.len() == code.k() {
                cost = systematic.min(words.list[basis[code.k() - 1]].weight);
                proven = cost <= words.complete_to + 1;
            }
        }
        (
            cost,
            if proven || cost == self.distance.at_least { Certainty::Exact } else { Certainty::UpperBound },
        )
    }

    /// The mean time until one stripe loses data.
    ///
    /// A stripe with i shards lost either loses another or is wholly repaired. Each spell from whole
    /// to whole ends in loss with some small probability, and the answer is its length over that.
    pub fn mean_years_to_loss(&self, rates: Rates) -> (f64, Certainty) {
        let repairs_per_year = 365.25 * 24.0 / rates.repair_hours;
        let (mut reach, mut years, mut loss, mut fatal_share) = (1.0, 0.0, 0.0, 0.0);
        let mut certainty = Certainty::Exact;
        for lost in 0..self.code.n() {
            let failures = (self.code.n() - lost) as f64 * rates.failures_per_year;
            let events = failures + if lost == 0 { 0.0 } else { repairs_per_year };
            years += reach / events;
            reach *= failures / events;
            // What is left cannot change the first two digits.
            if reach < loss * 1e-3 || reach == 0.0 {
                break;
            }
            let next = self.fatal_sets(lost + 1);
            let next_share = (next.fatal / next.of).max(fatal_share);
            let dies = (next_share - fatal_share) / (1.0 - fatal_share);
            if next.certainty != Certainty::Exact && reach * dies > loss * 1e-2 {
                certainty = Certainty::Sample;
            }
            (loss, reach, fatal_share) = (loss + reach * dies, reach * (1.0 - dies), next_share);
        }
        (years / loss, certainty)
    }
}

/// Counts one by one, if that is within the budget.
fn count_fatal(code: &Code, losses: usize) -> Option<f64> {
    fn independent_sets(checks: &Matrix, first: usize, size: usize) -> u64 {
        let pivot_row = |column| (0..checks.height()).find(|&row| checks[(row, column)] != 0);
        let columns = (first..=checks.width() - size).filter_map(|column| Some((pivot_row(column)?, column)));
        if size == 1 {
            return columns.count() as u64;
        }
        let with_column = |(row, column)| {
            let mut rest = checks.clone();
            rest.pivot(row, column);
            independent_sets(&rest.without_row(row), column + 1, size - 1)
        };
        columns.map(with_column).sum()
    }

    let each = ((code.checks().height() + 2).saturating_sub(losses) * code.n()) as f64 + 200.0;
    (binomial(code.n(), losses - 1) * each <= COUNT_BUDGET)
        .then(|| binomial(code.n(), losses) - independent_sets(code.checks(), 0, losses) as f64)
}

fn sample_fatal_share(code: &Code, losses: usize) -> f64 {
    let samples =
        (SAMPLE_BUDGET / (code.checks().height() * losses * (2 + losses / 8))).clamp(10, MAX_SAMPLES);
    let mut rng = fastrand::Rng::with_seed(1);
    let mut draw = || ShardSet::from_iter(rng.choose_multiple(0..code.n(), losses));
    (0..samples).filter(|_| !code.survives(&draw())).count() as f64 / samples as f64
}
