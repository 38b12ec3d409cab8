//! Printing: lines, tables, JSON and human units.

use std::fmt::Display;
use std::io::{ErrorKind, Write};

/// Whoever was reading standard output has gone, as `head` does. That is no failure.
#[derive(Debug)]
pub struct Closed;

impl Display for Closed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("standard output is closed")
    }
}

impl std::error::Error for Closed {}

/// `println!` that returns an error from the calling function instead of panicking.
macro_rules! say {
    ($($format:tt)*) => {
        $crate::output::line(format_args!($($format)*).to_string())?
    };
}

pub(crate) use say;

pub fn line(text: impl Display) -> anyhow::Result<()> {
    writeln!(std::io::stdout(), "{text}").map_err(|error| match error.kind() {
        ErrorKind::BrokenPipe => Closed.into(),
        _ => error.into(),
    })
}

pub fn json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    line(serde_json::to_string(value)?)
}

#[derive(Clone, Copy, clap::Args)]
pub struct Format {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

impl Format {
    /// Prints `value` as JSON, or else has `tell` put it in words.
    pub fn print(
        self,
        value: &impl serde::Serialize,
        tell: impl FnOnce() -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        if self.json { json(value) } else { tell() }
    }
}

/// A remark on standard error, which leaves standard output to the result.
pub fn note(text: impl Display) {
    _ = writeln!(std::io::stderr(), "{text}");
}

/// Prints an error and its causes, leaving out those that it has spelled out already.
pub fn complain(error: &anyhow::Error, remedy: Option<String>) {
    let mut text = String::from("error");
    for cause in error.chain().map(ToString::to_string) {
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    note(remedy.iter().fold(text, |text, remedy| format!("{text}; {remedy}")));
}

/// Rows of cells, printed in aligned columns.
pub struct Table {
    /// `<` or `>` for each column.
    alignment: String,
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(alignment: &str) -> Self {
        Self { alignment: alignment.into(), rows: Vec::new() }
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl Display>) -> &mut Self {
        self.rows.push(cells.into_iter().map(|cell| cell.to_string()).collect());
        self
    }

    pub fn print(&self, indent: usize) -> anyhow::Result<()> {
        let width = |column: usize| {
            self.rows.iter().filter_map(|row| row.get(column)).map(|cell| cell.chars().count()).max()
        };
        let widths = Vec::from_iter((0..).map_while(width));
        for row in &self.rows {
            let cells = row.iter().zip(&widths).zip(self.alignment.chars().chain(std::iter::repeat('<')));
            let cells =
                cells.map(
                    |((cell, &width), side)| {
                        if side == '>' { format!("{cell:>width$}") } else { format!("{cell:width$}") }
                    },
                );
            say!("{:indent$}{}", "", Vec::from_iter(cells).join("  ").trim_end());
        }
        Ok(())
    }
}

pub fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

pub fn list(items: impl IntoIterator<Item = impl Display>) -> String {
    Vec::from_iter(items.into_iter().map(|item| item.to_string())).join(", ")
}

/// `1 shard`, `2 shards`.
pub fn count(number: impl Display, noun: &str) -> String {
    let number = number.to_string();
    format!("{number} {noun}{}", if number == "1" { "" } else { "s" })
}

/// A name that others chose, with nothing in it that a terminal would act on.
pub fn printable(name: &str) -> String {
    name.chars()
        .map(|c| if c.is_control() { c.escape_default().collect() } else { String::from(c) })
        .collect()
}

pub fn duration(seconds: f64) -> String {
    match seconds {
        ..1.0 => format!("{:.0} ms", seconds * 1e3),
        ..10.0 => format!("{seconds:.1} s"),
        ..120.0 => format!("{seconds:.0} s"),
        ..7200.0 => format!("{:.0} min", seconds / 60.0),
        _ => format!("{:.1} h", seconds / 3600.0),
    }
}

/// An RFC 3339 time in UTC, to the second.
pub fn time(text: &str) -> String {
    text.get(..19).unwrap_or(text).replace('T', " ")
}
