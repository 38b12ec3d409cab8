//! `fano codes plan`.

use anyhow::Result;
use clap::Args;
use fano_codes::report::Losses;
use fano_codes::{Peeling, Plan, Planner, ShardSet, Spec};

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
    let losses = Losses::new(&arguments.spec, &arguments.lost, &arguments.unavailable)?;
    if as_json {
        output::json(&losses.json())?;
    } else {
        losses.plan.iter().try_for_each(|plan| print_plan(plan, &losses.planner))?;
        losses.peeling.iter().try_for_each(|peeling| print_peeling(peeling, &losses.unavailable))?;
    }
    Ok(losses.plan.map(drop)?)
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
