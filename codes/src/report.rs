//! A code, and the repair of some losses, as the JSON that the command and the admin API share.

use serde_json::{Value, json};

use crate::analysis::{Analysis, Certainty};
use crate::{DataLost, Peeling, Plan, Planner, ShardSet, Spec};

/// What it costs, what it survives, and its matrix.
pub fn code(spec: &Spec) -> Value {
    let code = spec.build();
    let analysis = Analysis::of(&code);
    let (single, double, distance) =
        (analysis.locality.as_ref(), analysis.cooperative_locality.as_ref(), analysis.distance);
    let whole = |number: f64| if number < 2f64.powi(53) { json!(number as u64) } else { json!(number) };
    let losses = analysis.fatal.iter().map(|sets| {
        let survived = 1.0 - sets.fatal / sets.of;
        json!({"losses": sets.losses, "fatal": whole(sets.fatal), "sets": whole(sets.of), "survived": survived, "certainty": sets.certainty.name()})
    });
    let bounds = analysis.bounds.iter().map(|bound| {
        json!({"name": bound.name, "parameter": bound.parameter, "limit": bound.limit, "actual": bound.actual, "met": bound.is_met()})
    });
    let plane = spec.plane().map(|plane| {
        json!({
            "order": plane.order,
            "difference_set": plane.difference_set,
            "p_rank": plane.p_rank,
            "points": plane.points,
            "lines": Vec::from_iter(plane.lines.iter().map(|line| line.to_vec())),
            "nonsystematic_update_cost": analysis.nonsystematic_update_cost.0,
            "nonsystematic_update_cost_certainty": analysis.nonsystematic_update_cost.1.name(),
        })
    });
    json!({
        "spec": spec.to_string(),
        "field": code.field().order(),
        "n": code.n(),
        "k": code.k(),
        "d": distance.at_most,
        "d_at_least": distance.at_least,
        "overhead": code.overhead(),
        "stored_overhead": code.stored_overhead(),
        "locality": single.map(|locality| locality.worst),
        "mean_locality": single.map(|locality| locality.mean),
        "cooperative_locality": double.map(|locality| locality.worst),
        "mean_cooperative_locality": double.map(|locality| locality.mean),
        "availability": analysis.availability.count,
        "repair_groups": analysis.availability.groups,
        "update_cost": code.update_cost(),
        "certainty": {
            "d": (if distance.at_least == distance.at_most { Certainty::Exact } else { Certainty::UpperBound }).name(),
            "locality": single.map(|locality| locality.certainty.name()),
            "cooperative_locality": double.map(|locality| locality.certainty.name()),
            "availability": analysis.availability.certainty.name(),
        },
        "losses": Vec::from_iter(losses),
        "bounds": Vec::from_iter(bounds),
        "plane": plane,
        "generator": Vec::from_iter(code.generator().rows()),
    })
}

#[derive(Debug, thiserror::Error)]
#[error("{spec} has no shard {shard}; its shards are 0 to {last}")]
pub struct NoSuchShard {
    spec: String,
    shard: usize,
    last: usize,
}

/// What it takes to rebuild some shards.
pub struct Losses {
    pub planner: Planner,
    pub lost: ShardSet,
    /// The lost shards are among them.
    pub unavailable: ShardSet,
    pub plan: Result<Plan, DataLost>,
    /// For a plane whose lines are parity checks.
    pub peeling: Option<Peeling>,
}

impl Losses {
    pub fn new(spec: &Spec, lost: &[usize], unavailable: &[usize]) -> Result<Self, NoSuchShard> {
        let (planner, named) = (Planner::new(spec.build()), lost.iter().chain(unavailable).copied());
        let last = planner.code().n() - 1;
        if let Some(shard) = named.clone().find(|&shard| shard > last) {
            return Err(NoSuchShard { spec: spec.to_string(), shard, last });
        }
        let (lost, unavailable) = (ShardSet::from_iter(lost.iter().copied()), ShardSet::from_iter(named));
        let (plan, peeling) = (
            planner.plan(&lost, &unavailable, |_| 0),
            spec.plane().and_then(|plane| plane.peel(&unavailable)),
        );
        Ok(Self { planner, lost, unavailable, plan, peeling })
    }

    pub fn json(&self) -> Value {
        let plan = self.plan.as_ref().ok();
        let peeling = self.peeling.as_ref().map(|peeling| {
            let steps = peeling.steps.iter().map(|step| json!({"shard": step.shard, "from": step.from}));
            json!({"steps": Vec::from_iter(steps), "stopping_set": peeling.stopping_set})
        });
        json!({
            "recoverable": plan.is_some(),
            "helpers": plan.map_or(&[][..], |plan| &plan.helpers),
            "proven_minimal": plan.is_some_and(|plan| plan.proven_minimal),
            "lost": self.lost.to_vec(),
            "coefficients": plan.map(|plan| Vec::from_iter(plan.transform.coefficients().rows())),
            "peeling": peeling,
        })
    }
}

impl Certainty {
    pub fn name(self) -> &'static str {
        match self {
            Self::Exact => "exact",
            Self::UpperBound => "upper_bound",
            Self::LowerBound => "lower_bound",
            Self::Sample => "sample",
        }
    }
}
