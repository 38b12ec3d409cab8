//! `fano codes advise`.

use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use fano_codes::analysis::{Candidate, Certainty, Fit, Fleet, Needs, Rates, Service, advise_among};
use serde_json::{Value, json};

use crate::output::{self, Table, count, say};
use crate::values;

#[derive(Args)]
#[command(after_help = "\
Examples:
  fano codes advise --disks 8
  fano codes advise --machines 3 --disks 4
  fano codes advise --nodes 15 --tolerate 2 --max-overhead 1.7 --all")]
pub struct Arguments {
    /// The machines, or the racks or zones, whose disks fail together
    #[arg(long, default_value_t = 1, requires = "disks", value_name = "M", value_parser = clap::value_parser!(u16).range(1..))]
    machines: u16,
    /// The disks of each machine
    #[arg(long, value_name = "D", value_parser = clap::value_parser!(u16).range(1..))]
    disks: Option<u16>,
    /// The nodes in the cluster, if each fails by itself
    #[arg(long, required_unless_present = "disks", conflicts_with = "disks", value_name = "N")]
    nodes: Option<u32>,
    /// How many disks may be lost at once [default: 2, or 1 with fewer than four]
    #[arg(long, value_name = "F", value_parser = clap::value_parser!(u16).range(1..))]
    tolerate: Option<u16>,
    /// The most bytes to store for each byte of data [default: what replication takes]
    #[arg(long, value_name = "X", value_parser = positive)]
    max_overhead: Option<f64>,
    /// Failures of one node in a year
    #[arg(long, value_name = "RATE", default_value = "0.05", value_parser = positive)]
    failure_rate: f64,
    /// The time from a failure until its shards are rebuilt
    #[arg(long, value_name = "DURATION", default_value = "24h", value_parser = values::timeout)]
    repair_time: Duration,
    /// List every code that no other beats, and not just a few
    #[arg(long)]
    all: bool,
}

/// The code with the cheapest repair, or the most durable, is looked for among those that take at most this much more
/// space than the smallest.
const AFFORDABLE: f64 = 1.5;

fn positive(text: &str) -> Result<f64, &'static str> {
    let number = text.trim().trim_end_matches(['x', 'X']).parse().ok();
    number.filter(|number| (1e-9..1e6).contains(number)).ok_or("write a positive number such as 1.5")
}

/// A code, and the reasons for it.
type Pick = (Candidate, Vec<&'static str>);

pub fn run(arguments: &Arguments, as_json: bool) -> Result<()> {
    let disks = arguments.disks.map_or(arguments.nodes.unwrap_or(0) as usize, usize::from);
    let fleet = Fleet::new(vec![disks; arguments.machines.into()]);
    let tolerate = arguments.tolerate.map_or(fleet.usual_tolerance().max(1), usize::from);
    let rates = Rates {
        failures_per_year: arguments.failure_rate,
        repair_hours: arguments.repair_time.as_secs_f64() / 3600.0,
    };
    // On two machines, a code that survives the loss of one may have to keep a whole copy on each.
    let replication = (tolerate + 1).max(if fleet.machines() > 1 { 3 } else { 0 }) as f64;
    let needs = Needs {
        nodes: fleet.disks(),
        tolerate,
        max_overhead: arguments.max_overhead.unwrap_or(replication),
        rates,
    };

    // Only if no code keeps writes going without a machine are lesser ones considered.
    let at_least = |service| {
        advise_among(&needs, |code| {
            fleet.fit(code).is_some_and(|fit| fit.without_a_machine.is_none_or(|own| own >= service))
        })
    };
    let levels = [Service::ReadsAndWrites, Service::Reads, Service::Nothing];
    let Some(advice) = levels.into_iter().map(at_least).find(|advice| !advice.best.is_empty()) else {
        bail!(
            "no code of up to {} survives {} within {}x the space; add nodes, or allow more overhead",
            count(needs.nodes.min(fano_codes::analysis::MAX_ADVISED_WIDTH), "shard"),
            count(tolerate, "lost node"),
            needs.max_overhead,
        );
    };
    let picks = recommend(&advice.best, fleet.choose(tolerate).and_then(|spec| Candidate::of(spec, &needs)));
    let unexplained = Vec::from_iter(advice.best.into_iter().map(|code| (code, Vec::new())));

    if as_json {
        let describe = |picks: &[Pick]| Vec::from_iter(picks.iter().map(|pick| describe(pick, &fleet)));
        return output::json(&json!({
            "failures_per_node_year": rates.failures_per_year, "repair_hours": rates.repair_hours,
            "considered": advice.considered, "codes": describe(&unexplained), "recommended": describe(&picks),
        }));
    }
    let fitting = count(advice.considered, "code");
    if arguments.all {
        say!("Of {fitting} that fit, none beats these on space, repair reads and durability at once.\n");
    } else {
        say!(
            "Of {fitting} that fit, these are the ones to choose from. --all lists {}.\n",
            unexplained.len()
        );
    }
    print(if arguments.all { &unexplained } else { &picks }, &fleet)?;
    say!(
        "
Repair reads are the shards read to rebuild one, on average. Years to loss is the mean time to data
loss of one stripe (~ where fatal patterns were sampled), if disks fail independently at {} a year
and repair takes {} h. Twice the k needs half the stripes for the same data. With no spare disk,
repair waits until the dead one is replaced.",
        rates.failures_per_year,
        rates.repair_hours,
    );
    Ok(())
}

/// `unbeaten` has the least overhead first.
fn recommend(unbeaten: &[Candidate], default: Option<Candidate>) -> Vec<Pick> {
    let affordable =
        || unbeaten.iter().filter(|code| code.overhead <= unbeaten[0].overhead * AFFORDABLE + 1e-9);
    let reasons = [
        (default.as_ref(), "what `fano serve` takes"),
        (unbeaten.first(), "least space"),
        (affordable().min_by(|a, b| a.repair_reads.total_cmp(&b.repair_reads)), "cheap repair"),
        (affordable().max_by(|a, b| a.mean_years_to_loss.total_cmp(&b.mean_years_to_loss)), "most durable"),
    ];
    let mut picks: Vec<Pick> = Vec::new();
    for (code, reason) in reasons.into_iter().filter_map(|(code, reason)| Some((code?, reason))) {
        match picks.iter_mut().find(|(picked, _)| picked.spec.to_string() == code.spec.to_string()) {
            Some((_, reasons)) => reasons.push(reason),
            None => picks.push((code.clone(), vec![reason])),
        }
    }
    picks
}

fn fit(code: &Candidate, fleet: &Fleet) -> Fit {
    fleet.fit(&code.spec.build()).expect("a code that is advised has no more shards than there are disks")
}

fn describe((code, reasons): &Pick, fleet: &Fleet) -> Value {
    let Fit { without_a_disk, without_a_machine } = fit(code, fleet);
    json!({
        "spec": code.spec.to_string(), "n": code.n, "k": code.k, "d": code.d, "overhead": code.overhead,
        "repair_reads": code.repair_reads, "mttdl_years": code.mean_years_to_loss,
        "mttdl_certainty": code.certainty.name(), "locality": code.locality, "spare_nodes": fleet.disks() - code.n,
        "writes_without_a_disk": without_a_disk == Service::ReadsAndWrites,
        "reads_without_a_machine": without_a_machine.map(|service| service >= Service::Reads),
        "writes_without_a_machine": without_a_machine.map(|service| service == Service::ReadsAndWrites),
        "reasons": reasons,
    })
}

fn print(picks: &[Pick], fleet: &Fleet) -> Result<()> {
    let mut table = Table::new("<<>>>>><<");
    let loss = if fleet.machines() > 1 { "WITHOUT A MACHINE" } else { "WITHOUT A DISK" };
    table.row(["CODE", "[n,k,d]", "SPACE", "REPAIR READS", "AT WORST", "YEARS TO LOSS", "SPARES", loss]);
    for (code, reasons) in picks {
        let Fit { without_a_disk, without_a_machine } = fit(code, fleet);
        let service = match without_a_machine.unwrap_or(without_a_disk) {
            Service::ReadsAndWrites => "reads and writes",
            Service::Reads => "reads only",
            Service::Nothing => "data is unreadable",
        };
        table.row([
            code.spec.to_string(),
            format!("[{},{},{}]", code.n, code.k, code.d),
            format!("{:.2}x", code.overhead),
            format!("{:.2}", code.repair_reads),
            code.locality.to_string(),
            format!(
                "{}{:.1e}",
                if code.certainty == Certainty::Exact { "" } else { "~" },
                code.mean_years_to_loss
            ),
            (fleet.disks() - code.n).to_string(),
            service.into(),
            reasons.join(", "),
        ]);
    }
    table.print(2)
}
