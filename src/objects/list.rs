//! `fano ls`.

use std::pin::pin;

use anyhow::Result;
use clap::Args;
use fano_client::Page;
use futures::TryStreamExt;
use serde_json::json;

use crate::output::{self, Format, printable, say, size};
use crate::values::{self, ObjectPath};
use crate::{buckets, connect};

#[derive(Args)]
#[command(
    after_help = "Times are in UTC.\n\nExamples:\n  fano ls\n  fano ls photos/2026/\n  fano ls photos --recursive --json"
)]
pub struct Arguments {
    /// Without it, the buckets are listed
    #[arg(value_name = "BUCKET[/PREFIX]", value_parser = values::prefix)]
    prefix: Option<ObjectPath>,
    /// List every object, instead of rolling them up into folders
    #[arg(long, short)]
    recursive: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    store: connect::Store,
}

pub async fn run(Arguments { prefix, recursive, format, store }: Arguments) -> Result<()> {
    let Some(ObjectPath { bucket, key }) = &prefix else { return buckets::list(format, &store).await };
    let (client, mut folders, mut objects) = (store.client()?, Vec::new(), Vec::new());
    let mut pages = pin!(client.pages(bucket, key, !recursive));
    while let Some(page) = pages.try_next().await? {
        if format.json {
            folders.extend(page.folders);
            objects.extend(page.objects);
        } else {
            print(&page)?;
        }
    }
    format.print(&json!({ "bucket": bucket, "folders": folders, "objects": objects }), || Ok(()))
}

/// The columns are of fixed widths, so that a long listing need not be waited for.
fn print(page: &Page) -> Result<()> {
    let folders = page.folders.iter().map(|folder| (folder, String::new(), "folder".into()));
    let objects =
        page.objects.iter().map(|object| (&object.key, output::time(&object.modified), size(object.bytes)));
    let mut rows = Vec::from_iter(folders.chain(objects));
    rows.sort_unstable();
    for (key, time, size) in rows {
        say!("{time:19}  {size:>10}  {}", printable(key));
    }
    Ok(())
}
