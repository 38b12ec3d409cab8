//! What a code costs and what it survives, computed from its matrix.
//!
//! Every search has a fixed budget, so a figure comes with how far it can be trusted.

mod advice;
mod availability;
mod bounds;
mod durability;
mod fleet;
mod locality;

pub use self::advice::{Advice, Candidate, MAX_ADVISED_WIDTH, Needs, advise, advise_among};
pub use self::availability::Availability;
pub use self::bounds::Bound;
pub use self::durability::{Distance, Durability, FatalSets, Rates};
pub use self::fleet::{Fit, Fleet, Service};
pub use self::locality::Locality;
use crate::{Code, Planner};

/// How a figure relates to the truth.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Certainty {
    Exact,
    /// The truth is this or less.
    UpperBound,
    /// The truth is this or more.
    LowerBound,
    /// Estimated from randomly drawn cases.
    Sample,
}

/// The figures of one code.
#[derive(Clone, Debug)]
pub struct Analysis {
    pub distance: Distance,
    /// `None` if some single loss cannot be repaired.
    pub locality: Option<Locality>,
    /// `None` if some double loss cannot be repaired.
    pub cooperative_locality: Option<Locality>,
    pub availability: Availability,
    /// For d and d + 1 losses, as far as the code has that many shards.
    pub fatal: Vec<FatalSets>,
    /// The least update cost of any generator, systematic or not.
    pub nonsystematic_update_cost: (usize, Certainty),
    pub bounds: Vec<Bound>,
}

impl Analysis {
    pub fn of(code: &Code) -> Self {
        let planner = Planner::new(code.clone());
        let mut durability = Durability::of(code);
        let locality = Locality::of_single_losses(&planner);
        let availability = Availability::of(&planner, locality.as_ref().map_or(0, |locality| locality.worst));
        // A codeword that is nonzero at a shard is nonzero somewhere in each of its repair groups.
        durability.raise_floor(availability.count + 1);
        let distance = durability.distance();
        let d = distance.at_most;
        Self {
            distance,
            cooperative_locality: (d > 2).then(|| Locality::of_double_losses(&planner)).flatten(),
            fatal: (d..=code.n().min(d + 1)).map(|losses| durability.fatal_sets(losses)).collect(),
            nonsystematic_update_cost: durability.lightest_generator(),
            bounds: bounds::all(
                code,
                d,
                locality.as_ref().map(|locality| locality.worst),
                availability.count,
            ),
            locality,
            availability,
        }
    }
}

pub(crate) fn binomial(n: usize, k: usize) -> f64 {
    if k > n {
        return 0.0;
    }
    (0..k.min(n - k)).fold(1.0, |ways: f64, i| (ways * (n - i) as f64 / (i + 1) as f64).round())
}
