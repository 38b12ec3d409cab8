//! `fano user` and `fano keys`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use fano_protocol::access::{IssuedKey, Key, MasterKeyState, NewUser, Rotation};
use serde_json::json;

use crate::output::{self, Format, Table, line, note, printable};
use crate::{connect, values};

#[derive(Subcommand)]
pub enum Command {
    /// Make a user, and print its key pair
    #[command(after_help = "\
A user may do only what is given here, or later through IAM or a bucket's policy.

Examples:
  fano user add app --write photos/
  fano user add guest --read photos/2026/ --expires 30d
  fano user add acme --tenant")]
    Add {
        name: String,
        /// What it may list and read
        #[arg(long, value_parser = place, value_name = "BUCKET[/PREFIX]")]
        read: Vec<String>,
        /// What it may also write and delete
        #[arg(long, value_parser = place, value_name = "BUCKET[/PREFIX]")]
        write: Vec<String>,
        /// An identity policy in Amazon's language, for anything else
        #[arg(long, value_name = "FILE")]
        policy: Option<PathBuf>,
        /// How long its key lasts [default: for ever]
        #[arg(long, value_parser = values::timeout, value_name = "DURATION")]
        expires: Option<Duration>,
        /// Make an account of its own, which creates and owns buckets, and has its own users
        #[arg(long, conflicts_with_all = ["read", "write", "policy"])]
        tenant: bool,
        #[command(flatten)]
        common: Common,
    },
    /// List the users and the tenants
    #[command(after_help = "Example:\n  fano user list")]
    List {
        #[command(flatten)]
        common: Common,
    },
    /// Give a user a new key pair, and have its old ones expire
    #[command(
        after_help = "Examples:\n  fano user rotate app\n  fano user rotate app --overlap 0s    # the old key is stolen"
    )]
    Rotate {
        name: String,
        /// How long the old keys go on working
        #[arg(long, default_value = "24h", value_parser = values::duration, value_name = "DURATION")]
        overlap: Duration,
        /// How long the new key lasts [default: as long as the last one was made for]
        #[arg(long, value_parser = values::timeout, value_name = "DURATION")]
        expires: Option<Duration>,
        #[command(flatten)]
        common: Common,
    },
    /// Remove a user, or a tenant that has no bucket. Its keys stop working at once
    #[command(after_help = "Example:\n  fano user rm app")]
    Rm {
        name: String,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(Args)]
pub struct Common {
    #[command(flatten)]
    format: Format,
    #[command(flatten)]
    admin: connect::Admin,
}

fn place(text: &str) -> Result<String> {
    let values::ObjectPath { bucket, key } = values::prefix(text)?;
    anyhow::ensure!(!key.ends_with('*'), "a prefix needs no *; write it as in photos/2026/");
    Ok(format!("{bucket}/{key}"))
}

pub async fn run(command: Command) -> Result<()> {
    let whole_seconds = |duration: Duration| duration.as_millis().div_ceil(1000) as u64;
    match command {
        Command::Add { name, read, write, policy, expires, tenant, common: Common { format, admin } } => {
            let mut new = NewUser::default();
            (new.name, new.read, new.write, new.tenant) = (name, read, write, tenant);
            new.expires_seconds = expires.map(whole_seconds);
            new.policy = policy
                .map(|path| text_of(values::file(&path)?).context("the policy is not text"))
                .transpose()?;
            print_key(format, &admin.client()?.add_user(&new).await?)
        }
        Command::Rotate { name, overlap, expires, common: Common { format, admin } } => {
            let mut rotation = Rotation::default();
            (rotation.overlap_seconds, rotation.expires_seconds) =
                (whole_seconds(overlap), expires.map(whole_seconds));
            print_key(format, &admin.client()?.rotate_key(&name, &rotation).await?)?;
            if !overlap.is_zero() {
                note(format_args!(
                    "The old keys work for {} more at most.",
                    humantime::format_duration(overlap)
                ));
            }
            Ok(())
        }
        Command::Rm { name, common: Common { format, admin } } => {
            admin.client()?.remove_user(&name).await?;
            format.print(&json!({ "name": name }), || line(format_args!("Removed {name}.")))
        }
        Command::List { common: Common { format, admin } } => {
            let users = admin.client()?.users().await?;
            format.print(&users, || {
                let mut table = Table::new("<<<");
                table.row(["NAME", "ACCESS", "KEYS"]);
                for user in &users.users {
                    let access =
                        if user.tenant { format!("tenant {}", user.account) } else { user.access.join(", ") };
                    table.row([
                        &user.name,
                        &printable(&access),
                        &output::list(user.keys.iter().map(describe_key)),
                    ]);
                }
                if users.users.is_empty() {
                    line("There are no users yet. `fano user add` makes one.")
                } else {
                    table.print(0)
                }
            })
        }
    }
}

/// Windows' editors begin a file with a byte order mark, and its shell writes UTF-16.
fn text_of(bytes: Vec<u8>) -> Option<String> {
    let wide = |unit: fn([u8; 2]) -> u16| {
        String::from_utf16(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit))).ok()
    };
    let text = match bytes[..] {
        [0xFF, 0xFE, ..] => wide(u16::from_le_bytes),
        [0xFE, 0xFF, ..] => wide(u16::from_be_bytes),
        _ => String::from_utf8(bytes).ok(),
    };
    Some(text?.trim_start_matches('\u{FEFF}').into())
}

/// Standard output has the two variables alone, so that it can be saved or evaluated.
fn print_key(format: Format, key: &IssuedKey) -> Result<()> {
    format.print(key, || {
        line(format_args!("FANO_ACCESS_KEY={}\nFANO_SECRET_KEY={}", key.access_key, key.secret_key))?;
        let end = key.expires.as_ref().map(|time| format!(" It expires at {}.", output::time(time)));
        note(format_args!(
            "This is the key of {}, and is not shown again.{}",
            key.arn,
            end.unwrap_or_default()
        ));
        Ok(())
    })
}

fn describe_key(key: &Key) -> String {
    match (key.active, &key.expires) {
        (false, _) => format!("{} (inactive)", key.access_key),
        (true, Some(time)) => format!("{} (until {})", key.access_key, output::time(time)),
        (true, None) => key.access_key.clone(),
    }
}

pub async fn master_keys(Common { format, admin }: Common) -> Result<()> {
    let keys = admin.client()?.master_keys().await?;
    format.print(&keys, || {
        let mut table = Table::new("<<<");
        for key in &keys.keys {
            let state = match key.state {
                MasterKeyState::Default => "encrypts whatever names no key",
                MasterKeyState::InUse => "is in use",
                MasterKeyState::Unused => "is unused, and can be removed",
                MasterKeyState::Missing => "is in use, and MISSING from FANO_MASTER_KEYS",
            };
            table.row([&key.name, &key.fingerprint, state]);
        }
        if keys.keys.is_empty() {
            line("The server has no master key. FANO_MASTER_KEYS gives it some.")
        } else {
            table.print(0)
        }
    })
}
