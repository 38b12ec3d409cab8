//! `fano patch`.

use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use fano_protocol::MAX_PATCH_BYTES;

use crate::connect;
use crate::output::{Format, line, size};
use crate::values::{self, ObjectPath};

#[derive(Args)]
#[command(after_help = "\
The patch is atomic, and only the shards that depend on its bytes are touched.

Examples:
  fano patch header.bin disks/vm.img --offset 0
  echo 'one more line' | fano patch - logs/today --append")]
pub struct Arguments {
    /// The new bytes, at most 64 MiB, or - for standard input
    file: PathBuf,
    #[arg(value_name = "BUCKET/KEY", value_parser = values::object)]
    object: ObjectPath,
    /// Where in the object they go. They may run past its end
    #[arg(long, value_parser = values::size, value_name = "BYTES", required_unless_present = "append")]
    offset: Option<u64>,
    /// Put them at the object's end
    #[arg(long, conflicts_with = "offset")]
    append: bool,
    /// Only if the object still has this ETag
    #[arg(long, value_name = "ETAG")]
    if_match: Option<String>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    store: connect::Store,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let (client, ObjectPath { bucket, key }) = (arguments.store.client()?, &arguments.object);
    let bytes = read(&arguments.file).with_context(|| format!("cannot read {}", arguments.file.display()))?;
    ensure!(!bytes.is_empty(), "the patch is empty, so there is nothing to change");
    ensure!(
        bytes.len() as u64 <= MAX_PATCH_BYTES,
        "a patch may have at most {}; send it in pieces",
        size(MAX_PATCH_BYTES)
    );
    let (offset, etag) = match arguments.offset {
        Some(offset) => (offset, arguments.if_match),
        // Held to the version whose end this is, so that it cannot land on another's append.
        None => client
            .head(bucket, key)
            .await
            .map(|object| (object.bytes, arguments.if_match.or(Some(object.etag))))?,
    };
    let length = size(bytes.len() as u64);
    let object = client.patch(bucket, key, offset, bytes.into(), etag.as_deref()).await?;
    arguments.format.print(&object, || {
        let (whole, etag) = (size(object.bytes), &object.etag);
        line(format_args!(
            "Wrote {length} at byte {offset}. {} now has {whole}, and the ETag {etag}.",
            arguments.object
        ))
    })
}

/// One byte past the limit at most.
fn read(path: &std::path::Path) -> std::io::Result<Vec<u8>> {
    let source: Box<dyn Read> = if values::is_standard_stream(path) {
        Box::new(std::io::stdin())
    } else {
        Box::new(std::fs::File::open(path)?)
    };
    let mut bytes = Vec::new();
    source.take(MAX_PATCH_BYTES + 1).read_to_end(&mut bytes)?;
    Ok(bytes)
}
