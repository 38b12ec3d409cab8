//! `fano scrub` and `fano drain`.

use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;

use crate::connect::{self, explain};
use crate::output::{self, count, say};

const POLL_PAUSE: Duration = Duration::from_millis(250);

#[derive(Args)]
#[command(after_help = "Example:\n  fano scrub --wait")]
pub struct ScrubArguments {
    /// Wait until it has finished, and say what it found
    #[arg(long)]
    wait: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: connect::Admin,
}

#[derive(Args)]
#[command(after_help = "\
A dead node that is drained is forgotten once its shards have been rebuilt.

Example:
  fano drain 10.0.0.5:9010 --wait")]
pub struct DrainArguments {
    /// Its id, its address or its host name
    node: String,
    /// Wait until the node may be switched off
    #[arg(long)]
    wait: bool,
    /// Stop draining it, and let it take shards again
    #[arg(long, conflicts_with = "wait")]
    cancel: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: connect::Admin,
}

pub async fn scrub(arguments: ScrubArguments) -> Result<()> {
    let admin = arguments.admin.client()?;
    let mut scrub = admin.start_scrub().await.map_err(explain)?;
    while arguments.wait && scrub.running {
        tokio::time::sleep(POLL_PAUSE).await;
        scrub = admin.scrub().await.map_err(explain)?;
    }
    match (arguments.json, scrub.running) {
        (true, _) => output::json(&scrub)?,
        (false, true) => say!("Scrub {} has started.", scrub.number),
        (false, false) => say!(
            "Checked {} ({}): {} damaged{}.",
            count(scrub.shards_checked, "shard"),
            output::size(scrub.bytes_checked),
            scrub.shards_damaged,
            if scrub.shards_damaged > 0 { ", and queued for repair" } else { "" }
        ),
    }
    let skipped = count(scrub.shards_skipped, "shard");
    ensure!(
        scrub.shards_skipped == 0,
        "{skipped} went unchecked, on nodes that did not answer; scrub again when they do"
    );
    Ok(())
}

pub async fn drain(arguments: DrainArguments) -> Result<()> {
    let (admin, name) = (arguments.admin.client()?, &arguments.node);
    if arguments.cancel {
        admin.cancel_drain(name).await.map_err(explain)?;
        return match arguments.json {
            true => output::json(&serde_json::json!({ "cancelled": true })),
            false => output::line(format_args!("{name} takes shards again.")),
        };
    }
    let (mut drain, mut told) = (admin.drain(name).await.map_err(explain)?, Vec::new());
    while arguments.wait && !drain.done {
        if !drain.waiting.is_empty() && drain.waiting != told {
            told = drain.waiting;
            told.iter().for_each(output::note);
        }
        tokio::time::sleep(POLL_PAUSE).await;
        drain = admin.drain_progress(drain.node).await.map_err(explain)?;
    }
    match (arguments.json, drain.done) {
        (true, _) => output::json(&drain),
        (false, true) => {
            output::line(format_args!("{name} holds nothing that is needed, and may be switched off."))
        }
        (false, false) => {
            output::line(format_args!("{name} is draining, with {} left.", count(drain.shards_left, "shard")))
        }
    }
}
