//! Which codes are worth considering for a cluster: those that no other beats on all counts.

use super::{Certainty, Durability, Locality, Rates};
use crate::{Code, Planner, Spec};

/// Wider stripes than this are not proposed, however large the cluster.
pub const MAX_ADVISED_WIDTH: usize = 32;
/// Replication, Reed-Solomon and LRC are tried with up to this many more parities than were asked for.
const EXTRA_PARITIES: usize = 2;

#[derive(Clone, Copy, Debug)]
pub struct Needs {
    pub nodes: usize,
    /// Any this many nodes may be lost at once.
    pub tolerate: usize,
    pub max_overhead: f64,
    pub rates: Rates,
}

#[derive(Clone, Debug)]
pub struct Candidate {
    pub spec: Spec,
    pub n: usize,
    pub k: usize,
    pub d: usize,
    pub overhead: f64,
    /// Shards read to rebuild one, on average.
    pub repair_reads: f64,
    /// And at worst.
    pub locality: usize,
    /// The mean time until one stripe loses data.
    pub mean_years_to_loss: f64,
    pub certainty: Certainty,
}

#[derive(Clone, Debug)]
pub struct Advice {
    /// Least overhead first.
    pub best: Vec<Candidate>,
    /// How many codes met the needs.
    pub considered: usize,
}

pub fn advise(needs: &Needs) -> Advice {
    advise_among(needs, |_| true)
}

/// Considers only the codes that are `allowed`.
pub fn advise_among(needs: &Needs, allowed: impl Fn(&Code) -> bool) -> Advice {
    let candidates = Vec::from_iter(specs(needs).filter_map(|spec| Candidate::assess(spec, needs, &allowed)));
    // Of equals the first stays, and `specs` lists the simpler names first.
    let is_beaten = |index: usize, candidate: &Candidate| {
        let beats = |(rank, other): (usize, &Candidate)| {
            other.matches(candidate) && (rank < index || !candidate.matches(other))
        };
        candidates.iter().enumerate().any(beats)
    };
    let unbeaten = candidates.iter().enumerate().filter(|&(index, candidate)| !is_beaten(index, candidate));
    let mut best = Vec::from_iter(unbeaten.map(|(_, candidate)| candidate.clone()));
    best.sort_by(|a, b| a.overhead.total_cmp(&b.overhead).then(a.repair_reads.total_cmp(&b.repair_reads)));
    Advice { best, considered: candidates.len() }
}

impl Candidate {
    /// `None` if the code does not meet the needs.
    pub fn of(spec: Spec, needs: &Needs) -> Option<Self> {
        Self::assess(spec, needs, |_| true)
    }

    fn assess(spec: Spec, needs: &Needs, allowed: impl Fn(&Code) -> bool) -> Option<Self> {
        let planner = Planner::new(spec.build());
        let code = planner.code();
        let (n, k, overhead) = (code.n(), code.k(), code.stored_overhead());
        if n > needs.nodes.min(MAX_ADVISED_WIDTH) || overhead > needs.max_overhead + 1e-9 || !allowed(code) {
            return None;
        }
        let durability = Durability::of(code);
        let d = Some(durability.distance().at_least).filter(|&d| d > needs.tolerate)?;
        let Locality { mean: repair_reads, worst: locality, .. } = Locality::of_single_losses(&planner)?;
        let (mean_years_to_loss, certainty) = durability.mean_years_to_loss(needs.rates);
        Some(Self { spec, n, k, d, overhead, repair_reads, locality, mean_years_to_loss, certainty })
    }

    /// At least as good on every count.
    fn matches(&self, other: &Self) -> bool {
        const ROUNDING: f64 = 1.0 + 1e-9;
        self.overhead <= other.overhead * ROUNDING
            && self.repair_reads <= other.repair_reads * ROUNDING
            && self.locality <= other.locality
            && self.mean_years_to_loss * ROUNDING >= other.mean_years_to_loss
            && self.years_for_equal_data() * ROUNDING >= other.years_for_equal_data()
    }

    /// A small object is one stripe under any code, but a large one has k times fewer to lose.
    fn years_for_equal_data(&self) -> f64 {
        self.mean_years_to_loss * self.k as f64
    }
}

fn specs(needs: &Needs) -> impl Iterator<Item = Spec> {
    let width = needs.nodes.min(MAX_ADVISED_WIDTH);
    let tolerances = needs.tolerate.max(1)..=needs.tolerate.saturating_add(EXTRA_PARITIES).min(width);
    let mut names = Vec::from_iter(tolerances.clone().map(|losses| format!("replica:{}", losses + 1)));
    names.extend((2..width).map(|k| format!("parity:{k}")));
    names.extend([2, 3, 4, 5].iter().flat_map(|q| [format!("pg:{q}"), format!("pg-lines:{q}")]));
    for m in 3..=5usize {
        let full: usize = (1 << m) - 1;
        // Past its middle a shortened code is worse than one with a parity less.
        names.extend((full.saturating_sub(width)..=full / 2 + 1).map(|s| format!("hamming:{m},{s}")));
        names.extend([format!("simplex:{m}"), format!("augmented:{m}"), format!("augmented:{}", m + 1)]);
        for family in ["macdonald", "anticode-pairs", "anticode-middle"] {
            names.extend((1..=m).map(|l| format!("{family}:{m},{l}")));
        }
    }
    for losses in tolerances {
        names.extend((2..=width - losses).map(|k| format!("rs:{k},{losses}")));
        for groups in 2..=4 {
            let sizes = (2..).map(|size| size * groups).take_while(|k| k + groups + losses - 1 <= width);
            names.extend(sizes.map(|k| format!("lrc:{k},{groups},{}", losses - 1)));
        }
    }
    names.into_iter().filter_map(|name| name.parse().ok())
}
