//! `fano put`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use fano_client::{Summary, UploadOptions};
use fano_codes::Spec;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;
use tokio::io::AsyncRead;
use walkdir::WalkDir;

use super::FILES_AT_ONCE;
use crate::connect;
use crate::interrupt::on_interrupt;
use crate::output::{self, Format, count, line, size};
use crate::progress::Progress;
use crate::values::{self, ObjectPath};

#[derive(Args)]
#[command(after_help = "\
An object appears whole or not at all. Large ones go in parts, each with a checksum, and failures are retried.

Examples:
  fano put cat.jpg photos/2026/      # as photos/2026/cat.jpg
  fano put ./site web/v2             # every file in the folder, under web/v2/
  tar c src | fano put - backups/src.tar")]
pub struct Arguments {
    /// A file, a folder, or - for standard input
    file: PathBuf,
    /// A bucket alone, or a key that ends in /, is followed by the file's name
    #[arg(value_name = "BUCKET/KEY", value_parser = values::prefix)]
    object: ObjectPath,
    /// The code to store it under [default: the bucket's]
    #[arg(long, value_parser = values::spec, value_name = "SPEC")]
    code: Option<Spec>,
    /// [default: by the key's extension]
    #[arg(long, value_name = "TYPE")]
    content_type: Option<reqwest::header::HeaderValue>,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    store: connect::Store,
}

struct Source {
    path: PathBuf,
    /// Not known of a pipe.
    bytes: Option<u64>,
    object: ObjectPath,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let (client, interrupted) = (arguments.store.client()?, on_interrupt()?);
    let sources = sources(&arguments.file, arguments.object.clone())?;
    let total: Option<u64> = sources.iter().map(|source| source.bytes).sum();
    let progress =
        if total.is_some() { Progress::of_bytes("Uploading") } else { Progress::of_stream("Uploading") };
    progress.expect(total.unwrap_or(0));

    let upload = async |Source { path, object, .. }: &Source| -> Result<Summary> {
        let mut options = UploadOptions::default();
        let given = arguments.content_type.as_ref().and_then(|kind| kind.to_str().ok());
        options.content_type = given.or(mime_guess::from_path(&object.key).first_raw()).map(Into::into);
        (options.code, options.cancel) = (arguments.code.as_ref().map(Spec::to_string), interrupted.clone());
        let contents = open(path).await.with_context(|| format!("cannot read {}", path.display()))?;
        let uploaded =
            client.upload(&object.bucket, &object.key, contents, &options, |bytes| progress.advance(bytes));
        uploaded.await.with_context(|| format!("cannot store {object}"))
    };
    let stored: Vec<_> = stream::iter(&sources).map(upload).buffered(FILES_AT_ONCE).try_collect().await?;
    drop(progress);

    let objects = sources.iter().zip(&stored).map(
        |(source, stored)| json!({ "key": source.object.key, "bytes": stored.bytes, "etag": stored.etag }),
    );
    let bytes = size(stored.iter().map(|object| object.bytes).sum());
    arguments.format.print(
        &json!({ "bucket": arguments.object.bucket, "objects": Vec::from_iter(objects) }),
        || match &sources[..] {
            [only] => line(format_args!("Stored {} ({bytes}).", only.object)),
            all => line(format_args!(
                "Stored {} ({bytes}) under {}.",
                count(all.len(), "file"),
                arguments.object.clone().into_folder()
            )),
        },
    )
}

async fn open(path: &Path) -> std::io::Result<Box<dyn AsyncRead + Unpin>> {
    Ok(match values::is_standard_stream(path) {
        true => Box::new(tokio::io::stdin()),
        false => Box::new(tokio::fs::File::open(path).await?),
    })
}

fn sources(path: &Path, object: ObjectPath) -> Result<Vec<Source>> {
    if values::is_standard_stream(path) {
        ensure!(!object.is_folder(), "standard input has no name; write BUCKET/KEY");
        return Ok(vec![Source { path: path.into(), bytes: None, object }]);
    }
    let metadata = path.metadata().with_context(|| format!("cannot read {}", path.display()))?;
    if !metadata.is_dir() {
        let object = if object.is_folder() {
            under(&object, path.file_name().unwrap_or_default().as_ref())?
        } else {
            object
        };
        return Ok(vec![Source {
            path: path.into(),
            bytes: metadata.is_file().then_some(metadata.len()),
            object,
        }]);
    }
    let (folder, mut sources) = (object.into_folder(), Vec::new());
    for entry in WalkDir::new(path).follow_links(true).sort_by_file_name() {
        let entry = entry?;
        if entry.file_type().is_file() {
            let (object, bytes) =
                (under(&folder, entry.path().strip_prefix(path)?)?, entry.metadata()?.len());
            sources.push(Source { path: entry.into_path(), bytes: Some(bytes), object });
        } else if !entry.file_type().is_dir() {
            output::note(format_args!("skipped {}, which is not a file", entry.path().display()));
        }
    }
    Ok(sources)
}

fn under(folder: &ObjectPath, relative: &Path) -> Result<ObjectPath> {
    let name = relative.to_str().with_context(|| format!("a key must be UTF-8, so rename {relative:?}"))?;
    Ok(folder.with_key(format!("{}{name}", folder.key)))
}
