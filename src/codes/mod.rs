//! `fano codes`: everything here is computed on the spot, with no cluster.

mod advise;
mod plan;
mod show;
mod table;

use anyhow::Result;
use clap::{Args, Subcommand};
use fano_codes::{FAMILIES, Spec};
use serde_json::json;

use crate::output::{self, Table, say};
use crate::values;

#[derive(Args)]
pub struct Arguments {
    /// Print one JSON value
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// The families of codes, each with an example
    #[command(after_help = "Example:\n  fano codes list")]
    List,
    /// What a code costs, what it survives, and how it stands against the bounds
    #[command(
        after_help = "Examples:\n  fano codes show pg:4\n  fano codes show matrix:checks.csv,gf3,checks"
    )]
    Show {
        #[arg(value_parser = values::spec)]
        spec: Spec,
    },
    /// The fewest shards that rebuild some lost ones
    Plan(plan::Arguments),
    /// The best shortened Hamming codes
    Table(table::Arguments),
    /// The codes that are worth considering for a cluster
    Advise(advise::Arguments),
}

pub fn run(Arguments { json, command }: Arguments) -> Result<()> {
    match command {
        Command::List => list(json),
        Command::Show { spec } => show::run(&spec, json),
        Command::Plan(arguments) => plan::run(&arguments, json),
        Command::Table(arguments) => table::run(&arguments, json),
        Command::Advise(arguments) => advise::run(&arguments, json),
    }
}

fn list(as_json: bool) -> Result<()> {
    let (mut table, mut entries) = (Table::new("<<<<"), Vec::new());
    table.row(["FAMILY", "EXAMPLE", "[n,k,d]", "WHAT IT IS"]);
    for family in &FAMILIES {
        let code = family.example.parse::<Spec>()?.build();
        let (n, k, d) = (code.n(), code.k(), fano_codes::analysis::Durability::of(&code).distance().at_most);
        table.row([family.usage, family.example, &format!("[{n},{k},{d}]"), family.summary]);
        entries.push(json!({
            "family": family.name(), "usage": family.usage, "limits": family.limits, "summary": family.summary,
            "example": {"spec": family.example, "n": n, "k": k, "d": d},
        }));
    }
    let (usage, summary) = ("matrix:FILE", "Your own generator or parity-check matrix");
    if as_json {
        entries.push(json!({"family": "matrix", "usage": usage, "limits": "128 columns", "summary": summary, "example": null}));
        return output::json(&entries);
    }
    table.row([usage, "", "", summary]).print(0)?;
    say!(
        "\nA stripe has n shards, k of them data, and survives any d-1 losses. `fano codes show SPEC` says more."
    );
    Ok(())
}
