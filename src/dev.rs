//! `fano dev`: a cluster to try things on, which keeps its data from one start to the next.

use std::fs::File;
use std::io::{ErrorKind, Seek, SeekFrom};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::Args;
use fano_codes::Spec;
use fano_daemon::folder::{self, Folder};
use fano_protocol::Secret;
use serde::{Deserialize, Serialize};

use crate::interrupt::on_interrupt;
use crate::local::{DEFAULT_NODES, LocalCluster, Plan};
use crate::output::{Table, say};
use crate::values;

const ACCESS_KEY: &str = "fano";

#[derive(Args)]
#[command(after_help = "Example:\n  fano dev --nodes 24 --code pg:4")]
pub struct Arguments {
    /// How many storage nodes to run [default: as many as last time, or 15]
    #[arg(long, env = "FANO_NODES", value_parser = clap::value_parser!(u16).range(1..=256))]
    nodes: Option<u16>,
    /// The code for objects whose request and bucket name none
    #[arg(long, env = "FANO_CODE", default_value = values::DEFAULT_CODE, value_parser = values::spec, value_name = "SPEC")]
    code: Spec,
    /// Folder for the data and the logs
    #[arg(long, env = "FANO_DIR", default_value = ".fano")]
    dir: PathBuf,
    /// S3's port. The admin API takes the next, and the nodes those from 10 above; 0 takes any free ones
    #[arg(long, env = "FANO_PORT", default_value_t = 9000)]
    port: u16,
}

/// Made at the first start, so that clients need to be set up only once.
#[derive(Serialize, Deserialize)]
struct Secrets {
    cluster_secret: String,
    secret_key: String,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let interrupted = on_interrupt()?;
    let folder = Folder::open(&arguments.dir, "dev cluster")?;
    let secrets = Secrets::load_or_make(&folder.path().join("secrets.json"))?;
    let existing = (1..).take_while(|number| folder.path().join(format!("node{number}")).exists()).last();
    let plan = Plan {
        dir: folder.path(),
        nodes: arguments.nodes.map(usize::from).or(existing).unwrap_or(DEFAULT_NODES),
        code: &arguments.code,
        port: arguments.port,
        dead_after: "5s",
        variables: &[
            ("FANO_CLUSTER_SECRET", &secrets.cluster_secret),
            ("FANO_ACCESS_KEY", ACCESS_KEY),
            ("FANO_SECRET_KEY", &secrets.secret_key),
        ],
    };
    let mut cluster = LocalCluster::default();
    let serve = async {
        cluster.start(&plan).await?;
        let mut log = File::open(&cluster.server().log)?;
        log.seek(SeekFrom::End(0))?;
        introduce(&cluster, &plan, &secrets)?;
        watch(&mut cluster, log).await
    };
    let outcome = interrupted.run_until_cancelled(serve).await;
    cluster.stop().await;
    outcome.unwrap_or(Ok(()))
}

fn introduce(cluster: &LocalCluster, plan: &Plan, secrets: &Secrets) -> Result<()> {
    let (s3, admin) = (&cluster.server().urls[0], &cluster.server().urls[1]);
    say!(
        "Fano is running with {} on {} nodes. Data and logs are in {}.\n",
        plan.code,
        plan.nodes,
        plan.dir.display()
    );
    let mut table = Table::new("<<<");
    for process in &cluster.processes {
        table.row([&process.name, &format!("pid {}", process.pid), process.address()]);
    }
    table.print(2)?;
    say!(
        "
S3 is at {s3}, and the dashboard at {admin}. Both are open without a key.
Clients that want one can use:

  export AWS_ACCESS_KEY_ID={ACCESS_KEY} AWS_SECRET_ACCESS_KEY={} AWS_ENDPOINT_URL={s3}

Open the dashboard, and try this in another terminal. A killed node counts as dead after {}, and is then repaired:

  curl -X PUT {s3}/demo
  curl -T /bin/sh {s3}/demo/file
  kill -9 {}
  curl -s {s3}/demo/file | cmp - /bin/sh
  curl {admin}/api/v1/repairs

Press Ctrl-C to stop.",
        secrets.secret_key,
        plan.dead_after,
        cluster.nodes()[cluster.nodes().len().min(3) - 1].pid,
    );
    Ok(())
}

/// Shows the server's log, and leaves a node that dies dead. Returns only if the server exits.
async fn watch(cluster: &mut LocalCluster, mut log: File) -> Result<()> {
    loop {
        tokio::time::sleep(Duration::from_millis(100)).await;
        _ = std::io::copy(&mut log, &mut std::io::stderr());
        for (index, process) in
            cluster.processes.iter_mut().enumerate().filter(|(_, process)| process.child.id().is_some())
        {
            match process.child.try_wait()? {
                Some(status) if index == 0 => {
                    bail!("the server exited ({status}); see {}", process.log.display())
                }
                Some(status) => {
                    _ = crate::output::line(format_args!(
                        "{} exited ({status}), and stays dead",
                        process.name
                    ))
                }
                None => {}
            }
        }
    }
}

impl Secrets {
    fn load_or_make(path: &Path) -> Result<Self> {
        match std::fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                let random = || Secret::random().expose().to_owned();
                let secrets = Self { cluster_secret: random(), secret_key: random() };
                folder::write_atomically(path, &serde_json::to_vec(&secrets)?)?;
                Ok(secrets)
            }
            bytes => serde_json::from_slice(&bytes?)
                .with_context(|| format!("{} is damaged; delete it to get new keys", path.display())),
        }
    }
}
