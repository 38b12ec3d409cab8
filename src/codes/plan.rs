//! `fano codes plan`.

use anyhow::{Result, bail};
use clap::Args;
use fano_codes::{Peeling, Plan, Planner, ShardSet, Spec};
use serde_json::json;

use crate::output::{self, count, list, say};
use crate::values;

#[derive(Args)]
#[command(
    after_help = "Examples:\n  fano codes plan hamming:4,5 --lost 0,3\n  fano codes plan pg:3 --lost 0 --unavailable 5,6"
)]
pub struct Arguments {
    #[arg(value_parser = values::spec)]
    spec: Spec,
    /// The shards to rebuild, counted from 0
    #[arg(long, required = true, value_delimiter = ',', value_parser = shard, value_name = "SHARD,...")]
    lost: Vec<usize>,
    /// Other shards that cannot be read
    #[arg(long, value_delimiter = ',', value_parser = shard, value_name = "SHARD,...")]
    unavailable: Vec<usize>,
}

fn shard(text: &str) -> Result<usize, &'static str> {
    text.trim().parse().map_err(|_| "write shard numbers such as 0,3")
}

pub fn run(arguments: &Arguments, as_json: bool) -> Result<()> {
    let (spec, planner) = (&arguments.spec, Planner::new(arguments.spec.build()));
    let (n, named) = (planner.code().n(), arguments.lost.iter().chain(&arguments.unavailable).copied());
    if let Some(shard) = named.clone().find(|&shard| shard >= n) {
        bail!("{spec} has no shard {shard}; its shards are 0 to {}", n - 1);
    }
    let (lost, unavailable) =
        (ShardSet::from_iter(arguments.lost.iter().copied()), ShardSet::from_iter(named));
    let plan = planner.plan(&lost, &unavailable, |_| 0);
    let peeling = spec.plane().and_then(|plane| plane.peel(&unavailable));

    if as_json {
        let peeling = peeling.map(|peeling| {
            let steps = peeling.steps.iter().map(|step| json!({"shard": step.shard, "from": step.from}));
            json!({"steps": Vec::from_iter(steps), "stopping_set": peeling.stopping_set})
        });
        output::json(&json!({
            "recoverable": plan.is_ok(),
            "helpers": plan.as_ref().map_or(&[][..], |plan| &plan.helpers),
            "proven_minimal": plan.as_ref().is_ok_and(|plan| plan.proven_minimal),
            "lost": lost.to_vec(),
            "coefficients": plan.as_ref().ok().map(|plan| Vec::from_iter(plan.transform.coefficients().rows())),
            "peeling": peeling,
        }))?;
    } else {
        plan.iter().try_for_each(|plan| print_plan(plan, &planner))?;
        peeling.iter().try_for_each(|peeling| print_peeling(peeling, &unavailable))?;
    }
    Ok(plan.map(drop)?)
}

fn print_plan(plan: &Plan, planner: &Planner) -> Result<()> {
    let verdict = if plan.proven_minimal {
        "No fewer will do"
    } else {
        "That is the best found, and not proven minimal"
    };
    say!("Read {}: {}", count(plan.helpers.len(), "helper"), list(&plan.helpers));
    say!("{verdict}. A full decode reads {}. In {}:\n", planner.code().k(), planner.code().field());
    for (shard, row) in plan.transform.outputs().iter().zip(plan.transform.coefficients().rows()) {
        let terms = row.iter().zip(&plan.helpers).filter(|(factor, _)| **factor != 0);
        let terms = terms.map(
            |(&factor, helper)| {
                if factor == 1 { format!("s{helper}") } else { format!("{factor}*s{helper}") }
            },
        );
        let sum = Vec::from_iter(terms).join(" + ");
        say!("  s{shard} = {}", if sum.is_empty() { "0" } else { &sum });
    }
    Ok(())
}

fn print_peeling(peeling: &Peeling, unavailable: &ShardSet) -> Result<()> {
    let read = ShardSet::from_iter(peeling.steps.iter().flat_map(|step| step.from.iter().copied()))
        .difference(unavailable);
    say!("\nPeeling along the plane's lines (Algorithm A) reads {}:", count(read.len(), "shard"));
    for (number, step) in (1..).zip(&peeling.steps) {
        say!("  {number}. shard {} from {}", step.shard, list(&step.from));
    }
    if !peeling.stopping_set.is_empty() {
        say!(
            "  It stalls at the stopping set {{{}}}: no line meets it in just one shard.",
            list(&peeling.stopping_set)
        );
    }
    Ok(())
}
