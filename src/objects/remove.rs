//! `fano rm`.

use std::pin::pin;

use anyhow::{Context, Result, ensure};
use clap::Args;
use fano_client::ObjectClient;
use futures::{StreamExt, TryStreamExt, stream};
use serde_json::json;

use super::explain;
use crate::connect;
use crate::output::{Format, count, line};
use crate::values::{self, ObjectPath};

const DELETES_AT_ONCE: usize = 16;

#[derive(Args)]
#[command(after_help = "Examples:\n  fano rm photos/cat.jpg photos/dog.jpg\n  fano rm --recursive web/v1")]
pub struct Arguments {
    #[arg(required = true, value_name = "BUCKET/KEY", value_parser = values::prefix)]
    objects: Vec<ObjectPath>,
    /// Take each for a folder or a whole bucket, and delete every object in it
    #[arg(long, short)]
    recursive: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    store: connect::Store,
}

pub async fn run(Arguments { objects, recursive, format, store }: Arguments) -> Result<()> {
    let (client, mut deleted) = (store.client()?, 0);
    // S3 would report success for a name that is mistyped.
    for object in objects.iter().filter(|_| !recursive) {
        ensure!(
            !object.key.is_empty(),
            "{} is a bucket; pass --recursive to delete its objects",
            object.bucket
        );
        if let Err(error) = client.head(&object.bucket, &object.key).await {
            return Err(explain(&client, object, error, "pass --recursive")
                .await
                .context(format!("cannot delete {object}")));
        }
    }
    for object in objects {
        deleted += match recursive {
            true => empty(&client, object.into_folder()).await?,
            false => delete(&client, object).await.map(|()| 1)?,
        };
    }
    format
        .print(&json!({ "deleted": deleted }), || line(format_args!("Deleted {}.", count(deleted, "object"))))
}

async fn empty(client: &ObjectClient, folder: ObjectPath) -> Result<usize> {
    let (mut pages, mut deleted) = (pin!(client.pages(&folder.bucket, &folder.key, false)), 0);
    while let Some(page) = pages.try_next().await? {
        deleted += page.objects.len();
        let deletes = page.objects.into_iter().map(|object| delete(client, folder.with_key(object.key)));
        stream::iter(deletes).buffer_unordered(DELETES_AT_ONCE).try_collect::<()>().await?;
    }
    ensure!(
        deleted > 0 || folder.key.is_empty(),
        "there is no object under {folder}; for a single one, leave --recursive out"
    );
    Ok(deleted)
}

async fn delete(client: &ObjectClient, object: ObjectPath) -> Result<()> {
    client.delete(&object.bucket, &object.key).await.with_context(|| format!("cannot delete {object}"))
}
