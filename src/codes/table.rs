//! `fano codes table hamming`: the four tables of Bom's thesis, with its open cells closed.

use anyhow::Result;
use clap::Args;
use fano_codes::{Shortening, best_shortening};
use serde_json::json;

use crate::output::{self, Table, say};

const PARITIES: std::ops::RangeInclusive<usize> = 3..=9;
const SHORTENINGS: std::ops::RangeInclusive<usize> = 0..=9;

#[derive(Args)]
#[command(after_help = "Example:\n  fano codes table hamming")]
pub struct Arguments {
    #[arg(value_parser = ["hamming"], ignore_case = true)]
    family: String,
}

struct Cell {
    m: usize,
    s: usize,
    n: usize,
    best: Shortening,
}

impl Cell {
    fn rate(&self) -> f64 {
        (self.n - self.m) as f64 / self.n as f64
    }

    /// The two losses that a Hamming code always survives, as a share of its shards.
    fn repairability(&self) -> f64 {
        2.0 / self.n as f64
    }

    /// The thesis gives only a range past s = m + 1 for one loss, and past s = m for two.
    fn was_open(&self, losses: usize) -> bool {
        self.s + losses > self.m + 2
    }
}

pub fn run(_: &Arguments, as_json: bool) -> Result<()> {
    let cell = |m: usize, s| best_shortening(m, s).map(|best| Cell { m, s, n: (1 << m) - 1 - s, best });
    let cells = Vec::from_iter(PARITIES.flat_map(|m| SHORTENINGS.filter_map(move |s| cell(m, s))));
    if as_json {
        return output::json(&Vec::from_iter(cells.iter().map(|cell| {
            json!({
                "m": cell.m, "s": cell.s, "n": cell.n, "k": cell.n - cell.m,
                "locality": cell.best.locality, "cooperative_locality": cell.best.cooperative_locality,
                "rate": cell.rate(), "repairability": cell.repairability(),
                "deleted_columns": cell.best.deleted, "proven_best": cell.best.proven_best,
                "open_in_thesis": {"locality": cell.was_open(1), "cooperative_locality": cell.was_open(2)},
            })
        })));
    }

    let marked = |value: usize, was_open: bool| format!("{value}{}", if was_open { '*' } else { ' ' });
    print("A.1  Helpers for the worst single loss", &cells, |cell| {
        marked(cell.best.locality, cell.was_open(1))
    })?;
    print("A.2  Helpers for the worst double loss", &cells, |cell| {
        marked(cell.best.cooperative_locality, cell.was_open(2))
    })?;
    print("B.1  Information rate, k/n", &cells, |cell| format!("{:.5} ", cell.rate()))?;
    print("B.2  Losses survived for each shard, 2/n", &cells, |cell| {
        format!("{:.6} ", cell.repairability())
    })?;
    let closed: usize =
        cells.iter().map(|cell| usize::from(cell.was_open(1)) + usize::from(cell.was_open(2))).sum();
    say!(
        "Each cell is hamming:M,S. The {closed} marked * are ranges in Bom's thesis (TU Delft, 2017), closed here"
    );
    say!("by trying every shortening.");
    Ok(())
}

fn print(title: &str, cells: &[Cell], value: impl Fn(&Cell) -> String) -> Result<()> {
    say!("{title}");
    let mut table = Table::new(">>>>>>>>");
    table.row([String::new()].into_iter().chain(PARITIES.map(|m| format!("M={m} "))));
    for s in SHORTENINGS {
        let row = PARITIES
            .map(|m| cells.iter().find(|cell| (cell.m, cell.s) == (m, s)).map(&value).unwrap_or_default());
        table.row([format!("S={s}")].into_iter().chain(row));
    }
    table.print(2)?;
    say!("");
    Ok(())
}
