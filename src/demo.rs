//! `fano demo`: stores a file on a real, temporary cluster, kills nodes, and shows what repair reads.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use fano_client::{AdminClient, Http, ObjectClient};
use fano_codes::{Code, ShardSet, Spec};
use fano_protocol::admin::{NodeState, Repair, Status};
use fano_protocol::{NodeId, Secret};
use futures::TryStreamExt;
use tokio::fs::File;
use tokio::io::{AsyncReadExt, BufReader};
use tokio_util::io::ReaderStream;

use crate::interrupt::on_interrupt;
use crate::local::{self, DEFAULT_NODES, LocalCluster, Plan};
use crate::output::{Table, count, list, say, size};
use crate::values;

const BUCKET: &str = "demo";
const KEY: &str = "file";
const DEAD_AFTER: &str = "2s";
const REPAIR_TIMEOUT: Duration = Duration::from_secs(600);
const SAMPLE_SHARD_BYTES: usize = 2 << 20;
const READ_BUFFER_BYTES: usize = 1 << 20;
const MAX_NODES: usize = 128;
const REPAIRS_SHOWN: usize = 4;

#[derive(Args)]
#[command(after_help = "Examples:\n  fano demo\n  fano demo holiday.mp4 --code pg:4")]
pub struct Arguments {
    /// The file to store [default: random bytes]
    file: Option<PathBuf>,
    /// The code to store it under
    #[arg(long, default_value = values::DEFAULT_CODE, value_parser = values::spec, value_name = "SPEC")]
    code: Spec,
}

struct Demo<'a> {
    cluster: &'a mut LocalCluster,
    admin: AdminClient,
    objects: ObjectClient,
    code: &'a Code,
    file: &'a Path,
    /// Each node's place in `cluster.processes`.
    places: BTreeMap<NodeId, usize>,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let (interrupted, started) = (on_interrupt()?, Instant::now());
    let (spec, code) = (&arguments.code, arguments.code.build());
    ensure!(
        code.survives_one_more(&ShardSet::new()),
        "{spec} does not survive the loss of every node, so there is no repair to show"
    );
    // Three nodes are killed, and each needs a spare.
    let nodes = DEFAULT_NODES.max(code.n() + 3);
    ensure!(
        nodes <= MAX_NODES,
        "{spec} would take {nodes} processes, and the demo runs at most {MAX_NODES}; choose a narrower code"
    );

    let dir =
        tempfile::Builder::new().prefix("fano-demo-").tempdir().context("cannot make a temporary folder")?;
    let file = match arguments.file {
        Some(file) => file,
        None => write_sample(dir.path(), code.k() * SAMPLE_SHARD_BYTES)?,
    };
    let metadata = std::fs::metadata(&file).with_context(|| format!("cannot read {}", file.display()))?;
    ensure!(metadata.is_file(), "{} is not a regular file", file.display());
    ensure!(
        metadata.len() > 0,
        "{} is empty, so it has no shards to lose; choose another file",
        file.display()
    );

    let secret = Secret::random();
    // Even a small file gets shards of its own, so that every byte which the demo counts is the file's.
    let variables = [
        ("FANO_PACK_MAX", "0"),
        ("FANO_CLUSTER_SECRET", secret.expose()),
        ("FANO_ACCESS_KEY", ""),
        ("FANO_SECRET_KEY", ""),
    ];
    let plan =
        Plan { dir: dir.path(), nodes, code: spec, port: 0, dead_after: DEAD_AFTER, variables: &variables };
    let mut cluster = LocalCluster::default();
    let story = async {
        let (n, k) = (code.n(), code.k());
        say!("Starting a server and {nodes} nodes, each its own process.");
        say!(
            "The code is {spec}: {} and {} parity, {:.2}x the space.\n",
            count(k, "data shard"),
            n - k,
            code.overhead()
        );
        let admin = cluster.start(&plan).await?;
        Demo::new(&mut cluster, admin, &code, &file).await?.tell(metadata.len()).await
    };
    let outcome = interrupted.run_until_cancelled(story).await;
    cluster.stop().await;
    dir.close().context("cannot remove the temporary folder")?;
    outcome.unwrap_or_else(|| Err(anyhow!("interrupted")))?;
    say!(
        "\nDone in {:.1} s, and cleaned up. `fano dev` gives you a cluster to keep.",
        started.elapsed().as_secs_f64()
    );
    Ok(())
}

fn write_sample(dir: &Path, bytes: usize) -> Result<PathBuf> {
    let (path, mut contents) = (dir.join("sample"), vec![0; bytes]);
    fastrand::fill(&mut contents);
    std::fs::write(&path, contents)?;
    Ok(path)
}

impl<'a> Demo<'a> {
    async fn new(
        cluster: &'a mut LocalCluster,
        admin: AdminClient,
        code: &'a Code,
        file: &'a Path,
    ) -> Result<Self> {
        let place = |address: &str| cluster.processes.iter().position(|process| process.address() == address);
        let places = admin
            .status()
            .await?
            .nodes
            .iter()
            .filter_map(|node| Some((node.id, place(&node.address)?)))
            .collect();
        Ok(Self {
            objects: ObjectClient::new(Http::plain(), &cluster.server().urls[0], None),
            cluster,
            admin,
            code,
            file,
            places,
        })
    }

    async fn tell(&mut self, bytes: u64) -> Result<()> {
        let contents = ReaderStream::with_capacity(self.open().await?, READ_BUFFER_BYTES);
        self.objects.create_bucket(BUCKET, None).await?;
        self.objects.put(BUCKET, KEY, bytes, reqwest::Body::wrap_stream(contents)).await?;
        let stripes = self.admin.locate(BUCKET, KEY).await?.stripes;
        say!(
            "1. Stored {} in {}. The shards of the first are on",
            size(bytes),
            count(stripes.len(), "stripe")
        );
        say!("   {}.", self.names(stripes[0].shards.iter().filter_map(|shard| shard.node)));

        self.kill_and_heal(2, &[0]).await?;
        // Every pair must be survivable, since in other stripes the two nodes hold other shards.
        match (0..self.code.n()).all(|shard| self.code.survives_one_more(&ShardSet::from_iter([shard]))) {
            true => self.kill_and_heal(3, &[0, 1]).await?,
            false => say!("\n3. This code survives one loss only, so two nodes are not killed at once."),
        }
        self.verify().await?;
        say!("\n4. Verified: every stripe is whole again, and the file is identical to the original.");
        Ok(())
    }

    /// Kills the nodes that hold these shards of the first stripe.
    async fn kill_and_heal(&mut self, step: usize, shards: &[usize]) -> Result<()> {
        let first = self.admin.locate(BUCKET, KEY).await?.stripes.swap_remove(0);
        let victims = Vec::from_iter(shards.iter().filter_map(|&shard| first.shards[shard].node));
        let (before, earlier) = (self.bytes_served().await?, self.admin.repairs().await?.repairs.pop());
        for victim in &victims {
            self.cluster.processes[self.places[victim]].child.kill().await?;
        }
        let killed = Instant::now();
        let named = victims.iter().map(|victim| &self.cluster.processes[self.places[victim]]);
        let named = Vec::from_iter(named.map(|process| format!("{} (pid {})", process.name, process.pid)))
            .join(" and ");
        say!("\n{step}. kill -9 {named}{}.", if victims.len() > 1 { " at once" } else { "" });
        self.verify().await?;
        say!("   The file still reads back, byte for byte.");

        let is_healed = |status: &Status| {
            status.stripes.degraded == 0
                && status
                    .nodes
                    .iter()
                    .all(|node| node.state == NodeState::Dead || !victims.contains(&node.id))
        };
        local::wait_for(&self.admin, REPAIR_TIMEOUT, is_healed).await.context("the repair did not finish")?;
        say!(
            "   The repair daemon noticed, and {:.1} s after the kill all was healed:",
            killed.elapsed().as_secs_f64()
        );
        let mut repairs = self.admin.repairs().await?.repairs;
        let is_earlier = |repair: &Repair| {
            earlier
                .as_ref()
                .is_some_and(|last| (last.stripe, last.seconds) == (repair.stripe, repair.seconds))
        };
        let repairs = repairs.split_off(repairs.iter().rposition(is_earlier).map_or(0, |last| last + 1));
        self.report(&repairs, &before).await
    }

    async fn report(&self, repairs: &[Repair], before: &BTreeMap<usize, u64>) -> Result<()> {
        for repair in repairs.iter().take(REPAIRS_SHOWN) {
            let (shards, helpers) =
                (if repair.lost.len() > 1 { "shards" } else { "shard" }, count(repair.helpers.len(), "node"));
            say!(
                "     {shards} {} rebuilt from {helpers}: {}",
                list(&repair.lost),
                self.names(repair.helper_nodes.iter().copied())
            );
        }
        if repairs.len() > REPAIRS_SHOWN {
            say!("     and likewise in {}", count(repairs.len() - REPAIRS_SHOWN, "more stripe"));
        }

        let after = self.bytes_served().await?;
        let served = Vec::from_iter(after.iter().map(|(place, bytes)| bytes - before[place]));
        let (measured, contacted) =
            (served.iter().sum::<u64>(), served.iter().filter(|&&bytes| bytes > 0).count());
        let (k, helpers) = (self.code.k(), repairs.iter().map(|repair| repair.helpers.len()).sum::<usize>());
        let baseline = repairs
            .iter()
            .map(|repair| repair.bytes_written / repair.lost.len() as u64 * k as u64)
            .sum::<u64>();
        let bar = |bytes: u64| "#".repeat((24 * bytes).div_ceil(measured.max(baseline).max(1)) as usize);
        let rival = format!("Reed-Solomon {k}+{} reads", self.code.n() - k);
        say!("   By the nodes' own byte counters, {contacted} of the {} survivors were read:", served.len());
        let mut table = Table::new("<>><");
        table.row(["this repair read", &count(helpers, "shard"), &size(measured), &bar(measured)]);
        table.row([&rival, &count(k * repairs.len(), "shard"), &size(baseline), &bar(baseline)]).print(5)
    }

    /// What each living node says that it has read for repairs.
    async fn bytes_served(&self) -> Result<BTreeMap<usize, u64>> {
        let (http, mut served) = (Http::plain(), BTreeMap::new());
        for (place, node) in
            self.cluster.processes.iter().enumerate().skip(1).filter(|(_, node)| node.child.id().is_some())
        {
            let metrics = http.metrics(&node.urls[0]).await?;
            let line = metrics
                .lines()
                .find_map(|line| line.strip_prefix(r#"fano_node_read_bytes_total{purpose="repair"} "#));
            served.insert(place, line.context("the node has no such counter")?.parse()?);
        }
        Ok(served)
    }

    async fn verify(&self) -> Result<()> {
        let mut original = BufReader::with_capacity(READ_BUFFER_BYTES, self.open().await?);
        let mut stored = std::pin::pin!(self.objects.get(BUCKET, KEY).await?);
        let mut expected = Vec::new();
        while let Some(chunk) = stored.try_next().await? {
            expected.resize(chunk.len(), 0);
            ensure!(
                original.read_exact(&mut expected).await.is_ok() && chunk == expected,
                "the file came back different"
            );
        }
        ensure!(original.read_u8().await.is_err(), "the file came back short");
        Ok(())
    }

    async fn open(&self) -> Result<File> {
        File::open(self.file).await.with_context(|| format!("cannot read {}", self.file.display()))
    }

    fn names(&self, nodes: impl Iterator<Item = NodeId>) -> String {
        list(nodes.map(|node| &self.cluster.processes[self.places[&node]].name))
    }
}
