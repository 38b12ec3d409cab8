//! `fano codes show`.

use anyhow::Result;
use fano_codes::analysis::{Analysis, Certainty, FatalSets, Locality};
use fano_codes::{Code, Field, Plane, Spec, report};

use crate::output::{self, Table, count, list, say};

/// A wider generator is left to `--json`.
const MAX_PRINTED_COLUMNS: usize = 40;
const MAX_GROUP_WIDTH: usize = 76;

pub fn run(spec: &Spec, as_json: bool) -> Result<()> {
    if as_json {
        return output::json(&report::code(spec));
    }
    let (code, plane) = (spec.build(), spec.plane());
    let analysis = Analysis::of(&code);
    say!(
        "{spec} is a [{},{},{}] code over {}\n",
        code.n(),
        code.k(),
        analysis.distance.at_most,
        code.field()
    );
    figures(&code, &analysis, plane.as_ref()).print(2)?;

    say!("\nBounds");
    let mut bounds = Table::new("<<<");
    for bound in &analysis.bounds {
        let limit = format!(
            "{} {} {}",
            bound.parameter,
            if bound.parameter == "n" { ">=" } else { "<=" },
            bound.limit
        );
        bounds.row([
            bound.name,
            &limit,
            &if bound.is_met() { "met".into() } else { format!("this code has {}", bound.actual) },
        ]);
    }
    bounds.print(2)?;

    if analysis.availability.count > 0 {
        say!("\nDisjoint repair groups");
        let mut groups = Table::new("<<");
        for (shard, own) in
            analysis.availability.groups.iter().enumerate().take(if code.n() <= 21 { 21 } else { 3 })
        {
            let text =
                Vec::from_iter(own.iter().map(|group| format!("{{{}}}", list(group).replace(' ', ""))))
                    .join(" ");
            let text =
                if text.len() > MAX_GROUP_WIDTH { format!("{} ...", &text[..MAX_GROUP_WIDTH]) } else { text };
            groups.row([format!("shard {shard}"), text]);
        }
        groups.print(2)?;
    }
    if code.n() > MAX_PRINTED_COLUMNS {
        say!("\n--json has the generator and every shard's groups.");
        return Ok(());
    }
    say!("\nGenerator");
    let width = if code.field() == Field::Gf256 { 4 } else { 2 };
    for row in code.generator().rows() {
        say!(" {}", String::from_iter(row.iter().map(|entry| format!("{entry:width$}"))));
    }
    Ok(())
}

fn figures(code: &Code, analysis: &Analysis, plane: Option<&Plane>) -> Table {
    let locality = |locality: &Option<Locality>| match locality {
        Some(locality) => {
            format!(
                "{} at worst, {:.2} on average{}",
                count(locality.worst, "helper"),
                locality.mean,
                caveat(locality.certainty)
            )
        }
        None => "not always survived".into(),
    };
    let (distance, availability) = (analysis.distance, &analysis.availability);
    let survives = match distance.at_least == distance.at_most {
        true => format!("any {}", count(distance.at_most - 1, "lost shard")),
        false => format!(
            "any {} lost shards, proven; d = {} is an upper bound",
            distance.at_least - 1,
            distance.at_most
        ),
    };
    let mut table = Table::new("<<");
    table.row([
        "space",
        &format!("{:.2}x, in {} data and {} parity shards", code.overhead(), code.k(), code.n() - code.k()),
    ]);
    if code.stored_overhead() > code.overhead() {
        table.row([
            "",
            &format!("{:.2}x on disk, since packed parity is larger than data", code.stored_overhead()),
        ]);
    }
    table.row(["survives", &survives]);
    for fatal in &analysis.fatal {
        let counts = format!(
            "{} of {} sets are fatal{}",
            number(fatal.fatal),
            number(fatal.of),
            caveat(fatal.certainty)
        );
        table.row(["", &format!("{} of the losses of {}: {counts}", survived_percent(fatal), fatal.losses)]);
    }
    table.row(["one loss (r1)", &locality(&analysis.locality)]);
    table.row(["two losses (r2)", &locality(&analysis.cooperative_locality)]);
    table.row([
        "availability (t)",
        &format!(
            "{} for each shard{}",
            count(availability.count, "disjoint repair group"),
            caveat(availability.certainty)
        ),
    ]);
    table.row([
        "update cost (u)",
        &format!("up to {} for a change to one data shard", count(code.update_cost(), "shard")),
    ]);
    if let Some(plane) = plane {
        let (cost, certainty) = analysis.nonsystematic_update_cost;
        table.row([
            "",
            &format!("{cost} with the best generator that is not systematic{}", caveat(certainty)),
        ]);
        table.row(["difference set", &format!("{{{}}} modulo {}", list(&plane.difference_set), code.n())]);
        table.row(["p-rank", &plane.p_rank.to_string()]);
    }
    table
}

fn caveat(certainty: Certainty) -> String {
    if certainty == Certainty::Exact {
        String::new()
    } else {
        format!(" ({})", certainty.name().replace('_', " "))
    }
}

/// Never rounds up to a hundred.
fn survived_percent(sets: &FatalSets) -> String {
    match 100.0 * (1.0 - sets.fatal / sets.of) {
        percent if percent > 99.99 => "over 99.99%".into(),
        percent => format!("{percent:.2}%"),
    }
}

fn number(value: f64) -> String {
    if value < 1e12 { format!("{value:.0}") } else { format!("{value:.2e}") }
}
