//! `fano codes advise`.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use fano_codes::analysis::{Candidate, Certainty, Needs, Rates, advise};
use serde_json::json;

use crate::output::{self, Table, count, say};
use crate::values;

#[derive(Args)]
#[command(after_help = "Example:\n  fano codes advise --nodes 15 --tolerate 2 --max-overhead 1.7")]
pub struct Arguments {
    /// The nodes in the cluster
    #[arg(long, value_name = "N")]
    nodes: u32,
    /// How many of them may be lost at once
    #[arg(long, value_name = "F", value_parser = clap::value_parser!(u16).range(1..))]
    tolerate: u16,
    /// The most bytes to store for each byte of data [default: what replication takes]
    #[arg(long, value_name = "X", value_parser = positive)]
    max_overhead: Option<f64>,
    /// Failures of one node in a year
    #[arg(long, value_name = "RATE", default_value = "0.05", value_parser = positive)]
    failure_rate: f64,
    /// The time from a failure until its shards are rebuilt
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = values::timeout)]
    repair_time: Duration,
}

fn positive(text: &str) -> Result<f64, &'static str> {
    let number = text.trim().trim_end_matches(['x', 'X']).parse().ok();
    number.filter(|number| (1e-9..1e6).contains(number)).ok_or("write a positive number such as 1.5")
}

pub fn run(arguments: &Arguments, as_json: bool) -> Result<()> {
    let (nodes, tolerate) = (arguments.nodes as usize, usize::from(arguments.tolerate));
    let max_overhead = arguments.max_overhead.unwrap_or(tolerate as f64 + 1.0);
    let rates = Rates {
        failures_per_year: arguments.failure_rate,
        repair_hours: arguments.repair_time.as_secs_f64() / 3600.0,
    };
    let advice = advise(&Needs { nodes, tolerate, max_overhead, rates });
    ensure!(
        !advice.best.is_empty(),
        "no code of up to {} survives {} within {max_overhead}x the space; add nodes, or allow more overhead",
        count(nodes.min(fano_codes::analysis::MAX_ADVISED_WIDTH), "shard"),
        count(tolerate, "lost node"),
    );

    if as_json {
        let describe = |code: &Candidate| {
            json!({
                "spec": code.spec.to_string(), "n": code.n, "k": code.k, "d": code.d, "overhead": code.overhead,
                "repair_reads": code.repair_reads, "mttdl_years": code.mean_years_to_loss,
                "mttdl_certainty": code.certainty.name(), "locality": code.locality, "spare_nodes": nodes - code.n,
            })
        };
        return output::json(&json!({
            "failures_per_node_year": rates.failures_per_year, "repair_hours": rates.repair_hours,
            "considered": advice.considered, "codes": Vec::from_iter(advice.best.iter().map(describe)),
        }));
    }

    say!(
        "Of {} that fit, none beats these on space, repair reads and durability at once.\n",
        count(advice.considered, "code")
    );
    let mut table = Table::new("<<>>>>>");
    table.row(["CODE", "[n,k,d]", "SPACE", "REPAIR READS", "AT WORST", "YEARS TO LOSS", "SPARE NODES"]);
    for code in &advice.best {
        let years = format!(
            "{}{:.1e}",
            if code.certainty == Certainty::Exact { "" } else { "~" },
            code.mean_years_to_loss
        );
        let (shape, space) =
            (format!("[{},{},{}]", code.n, code.k, code.d), format!("{:.2}x", code.overhead));
        table.row([
            code.spec.to_string(),
            shape,
            space,
            format!("{:.2}", code.repair_reads),
            code.locality.to_string(),
            years,
            (nodes - code.n).to_string(),
        ]);
    }
    table.print(2)?;
    say!(
        "
Repair reads are the shards read to rebuild one, on average. Years to loss is the mean time to data
loss of one stripe (~ where fatal patterns were sampled), if nodes fail independently at {} a year
and repair takes {} h. Twice the k needs half the stripes for the same data. With no spare node,
repair waits until the dead one is replaced.",
        rates.failures_per_year,
        rates.repair_hours,
    );
    Ok(())
}
