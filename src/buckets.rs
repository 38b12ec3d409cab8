//! `fano bucket`.

use anyhow::Result;
use clap::{Args, Subcommand};
use fano_client::{Error, ObjectClient};
use fano_codes::Spec;
use fano_protocol::admin::Recode;
use reqwest::StatusCode;
use serde_json::json;

use crate::connect::{self, POLL_PAUSE};
use crate::output::{Format, Table, count, line, size};
use crate::progress::Progress;
use crate::values;

#[derive(Subcommand)]
pub enum Command {
    /// Make a bucket
    #[command(
        after_help = "Examples:\n  fano bucket create photos\n  fano bucket create archive --code rs:6,2"
    )]
    Create {
        #[arg(value_parser = values::bucket)]
        name: String,
        /// The code for its objects [default: the server's]
        #[arg(long, value_parser = values::spec, value_name = "SPEC")]
        code: Option<Spec>,
        /// Succeed if it exists already, and leave it as it is
        #[arg(long)]
        if_not_exists: bool,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        store: connect::Store,
    },
    /// Move a bucket's objects to another code, while it serves
    Recode(RecodeArguments),
    /// List the buckets
    #[command(after_help = "Example:\n  fano bucket list")]
    List {
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        store: connect::Store,
    },
    /// Remove a bucket that is empty
    #[command(after_help = "Example:\n  fano bucket rm photos")]
    Rm {
        #[arg(value_parser = values::bucket)]
        name: String,
        #[command(flatten)]
        format: Format,
        #[command(flatten)]
        store: connect::Store,
    },
}

#[derive(Args)]
#[command(after_help = "\
New objects get the code at once. The server moves the stored ones, within its --recode-bandwidth.

Examples:
  fano bucket recode photos --code rs:6,2 --wait
  fano bucket recode photos              # how far it has got
  fano bucket recode photos --cancel")]
pub struct RecodeArguments {
    #[arg(value_parser = values::bucket)]
    name: String,
    /// The code to move to. Without it, the latest recode is shown
    #[arg(long, value_parser = values::spec, value_name = "SPEC")]
    code: Option<Spec>,
    /// Wait until every object has been moved
    #[arg(long)]
    wait: bool,
    /// Stop moving objects. Each keeps the code that it has by then
    #[arg(long, conflicts_with_all = ["code", "wait"])]
    cancel: bool,
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    admin: connect::Admin,
}

pub async fn run(command: Command) -> Result<()> {
    match command {
        Command::Create { name, code, if_not_exists, format, store } => {
            let (client, code) = (store.client()?, code.map(|code| code.to_string()));
            let is_new = match if_not_exists {
                true => ensure(&client, &name, code.as_deref()).await?,
                false => client.create_bucket(&name, code.as_deref()).await.map(|()| true)?,
            };
            format.print(
                &json!({ "bucket": name, "code": code.filter(|_| is_new), "created": is_new }),
                || {
                    line(if is_new {
                        format!("Made the bucket {name}.")
                    } else {
                        format!("The bucket {name} exists.")
                    })
                },
            )
        }
        Command::Recode(arguments) => recode(arguments).await,
        Command::List { format, store } => list(format, &store).await,
        Command::Rm { name, format, store } => {
            store.client()?.delete_bucket(&name).await?;
            format.print(&json!({ "bucket": name }), || line(format_args!("Removed the bucket {name}.")))
        }
    }
}

/// Returns whether it had to be made.
pub async fn ensure(client: &ObjectClient, name: &str, code: Option<&str>) -> Result<bool, Error> {
    // It is looked for first, since a key that may use a bucket need not be one that may make it.
    if client.list(name, "", "").await.is_ok() {
        return Ok(false);
    }
    match client.create_bucket(name, code).await {
        Err(Error::Refused { status: StatusCode::CONFLICT, .. })
            if client.list(name, "", "").await.is_ok() =>
        {
            Ok(false)
        }
        outcome => outcome.map(|()| true),
    }
}

pub async fn list(format: Format, store: &connect::Store) -> Result<()> {
    let buckets = store.client()?.buckets().await?;
    format.print(&json!({ "buckets": buckets }), || {
        let mut table = Table::new("<<");
        buckets
            .iter()
            .for_each(|bucket| _ = table.row([&crate::output::time(&bucket.created), &bucket.name]));
        table.print(0)
    })
}

async fn recode(arguments: RecodeArguments) -> Result<()> {
    let (admin, name) = (arguments.admin.client()?, &arguments.name);
    let mut recode = match &arguments.code {
        Some(code) => admin.recode(name, &code.to_string()).await?,
        None if arguments.cancel => admin.cancel_recode(name).await?,
        None => admin.recode_progress(name).await?,
    };
    let mut progress = Progress::of_bytes("Recoding");
    while arguments.wait && recode.running {
        progress.show(recode.bytes_done, recode.bytes_left);
        progress.explain(&recode.waiting);
        tokio::time::sleep(POLL_PAUSE).await;
        recode = admin.recode_progress(name).await?;
    }
    drop(progress);
    arguments.format.print(&recode, || line(describe(&recode)))?;
    anyhow::ensure!(
        !arguments.wait || recode.objects_left == 0,
        "the recode was cancelled; start it again with --code"
    );
    Ok(())
}

fn describe(recode: &Recode) -> String {
    let amount = |objects, bytes| format!("{} ({})", count(objects, "object"), size(bytes));
    let (done, left) =
        (amount(recode.objects_done, recode.bytes_done), amount(recode.objects_left, recode.bytes_left));
    let Recode { bucket, code, .. } = recode;
    match (recode.running, recode.objects_left) {
        (true, _) => [
            vec![format!("{bucket} is moving to {code}: {done} done, and {left} left.")],
            recode.waiting.clone(),
        ]
        .concat()
        .join("\n"),
        (false, 0) => format!("All of {bucket} is under {code}. The recode moved {done}."),
        (false, _) => {
            format!("The recode of {bucket} to {code} was cancelled, with {done} done and {left} left.")
        }
    }
}
