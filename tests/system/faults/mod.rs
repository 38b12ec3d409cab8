//! Concurrent clients against real processes that are killed, frozen and wiped within the code's tolerance.
//!
//! `FAULT_SEED` picks the operations and the faults, and `FAULT_SECONDS` keeps it going for longer than one
//! round of each fault.

mod clients;
mod history;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::Signal;
use tokio::sync::RwLock;
use tokio::time::sleep;

use self::clients::{Client, KEYS};
use self::history::History;
use crate::harness::*;

const CLIENTS: usize = 6;
/// The bucket is recoded back and forth between these. The first bears fewer losses.
const CODES: [&str; 2] = ["hamming:4,5", "rs:6,4"];
const SHARDS: u64 = 10;
const TOLERANCE: usize = 2;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Freeze,
    Wipe,
    KillServer,
    FreezeServer,
    KillEverything,
}

#[derive(Default)]
struct Run {
    history: History,
    /// How often each thing was done, and how often it failed.
    counts: Mutex<BTreeMap<String, (u64, u64)>>,
    /// Shared by each operation while it lasts.
    operating: RwLock<()>,
    is_over: AtomicBool,
}

impl Run {
    fn count(&self, what: &str, succeeded: bool) {
        let mut counts = self.counts.lock().unwrap();
        let (done, failed) = counts.entry(what.into()).or_default();
        (*done, *failed) = (*done + 1, *failed + u64::from(!succeeded));
    }
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn every_history_is_linearizable_and_every_stripe_ends_whole() {
    let mut rng = Rng::with_seed(setting("FAULT_SEED").unwrap_or(1));
    let at_least = Duration::from_secs(setting("FAULT_SECONDS").unwrap_or(0));
    let setup = Setup {
        nodes: 12,
        code: CODES[0],
        dead_after: "2s",
        server_flags: &["--gc-grace", "1s"],
        ..Setup::default()
    };
    let mut cluster = setup.start().await;
    let run = Arc::<Run>::default();
    let clients = Vec::from_iter(
        (0..CLIENTS).map(|_| tokio::spawn(keep_busy(run.clone(), cluster.s3.clone(), rng.fork()))),
    );

    let started = Instant::now();
    loop {
        use Fault::*;
        let mut faults =
            [Kill, Kill, Freeze, Freeze, Wipe, Wipe, KillServer, FreezeServer, KillEverything, KillServer];
        rng.shuffle(&mut faults);
        for (together, code) in faults.chunks(TOLERANCE).zip(CODES.iter().cycle()) {
            run.count("recode", cluster.admin.recode("b00", code).await.is_ok());
            inflict(&mut cluster, together, &mut rng, &run).await;
        }
        if started.elapsed() >= at_least {
            break;
        }
    }
    run.is_over.store(true, Ordering::Relaxed);
    futures::future::try_join_all(clients).await.unwrap();
    eventually("the recode has finished", async || {
        !cluster.admin.recode_progress("b00").await.unwrap().running
    })
    .await;

    read_every_key(&cluster, &run).await;
    assert_eq!(run.history.violations(), [0; 0], "these keys' histories are not linearizable");
    expect_no_shard_missing_or_orphaned(&cluster).await;

    cluster.until_mirrored().await;
    cluster.server.kill();
    cluster.nodes[..TOLERANCE].iter_mut().for_each(Process::wipe);
    cluster.lose_the_catalog();
    read_every_key(&cluster, &run).await;
    assert_eq!(run.history.violations(), [0; 0], "recovery changed these keys");

    println!("in {:.0?}:", started.elapsed());
    for (what, (done, failed)) in run.counts.lock().unwrap().iter() {
        println!("{done:7} {what} ({failed} failed)");
        assert!(failed < done, "no {what} succeeded");
    }
}

async fn keep_busy(run: Arc<Run>, s3: S3, mut rng: Rng) {
    let client = Client { run: &run, s3 };
    while !run.is_over.load(Ordering::Relaxed) {
        let operating = run.operating.read().await;
        let succeeded = client.act(&mut rng).await;
        drop(operating);
        if !succeeded {
            sleep(Duration::from_millis(100)).await;
        }
    }
}

/// Lets the faults overlap, for less or more than `--dead-after`, and returns once the cluster is whole.
async fn inflict(cluster: &mut Cluster, faults: &[Fault], rng: &mut Rng, run: &Run) {
    for (&fault, victim) in faults.iter().zip(rng.choose_multiple(0..cluster.nodes.len(), faults.len())) {
        sleep(Duration::from_millis(rng.u64(..1000))).await;
        let (node, server) = (&mut cluster.nodes[victim], &mut cluster.server);
        match fault {
            Fault::Kill => node.kill(),
            Fault::Wipe => node.wipe(),
            Fault::Freeze => node.signal(Signal::STOP),
            Fault::KillServer => server.kill(),
            Fault::FreezeServer => server.signal(Signal::STOP),
            Fault::KillEverything => cluster.nodes.iter_mut().chain([server]).for_each(Process::kill),
        }
        run.count(&format!("fault: {fault:?}"), true);
    }
    sleep(Duration::from_millis(rng.u64(..3500))).await;
    cluster.nodes.iter().for_each(|node| node.signal(Signal::CONT));
    cluster.server.signal(Signal::CONT);
    if !cluster.server.is_running() {
        cluster.restart_server();
    }
    cluster.nodes.iter_mut().filter(|node| !node.is_running()).for_each(Process::start);
    // A write that began under these faults may yet commit with a shard missing.
    drop(run.operating.write().await);
    cluster.until_settled().await;
}

async fn read_every_key(cluster: &Cluster, run: &Run) {
    let client = Client { run, s3: cluster.s3.clone() };
    for key in 0..KEYS {
        assert!(client.read(key).await.is_some(), "key {key} cannot be read");
    }
}

async fn expect_no_shard_missing_or_orphaned(cluster: &Cluster) {
    let uploads = cluster.s3.get("b00?uploads").await;
    for (key, upload) in uploads.values("Key").iter().zip(uploads.values("UploadId")) {
        cluster.s3.ask(&format!("DELETE b00/{key}?uploadId={upload}"), &[]).await.expect(204);
    }
    let (mut stripes, mut files) = (0, 0);
    for key in cluster.s3.get("b00").await.values("Key") {
        for stripe in cluster.admin.locate("b00", &key).await.unwrap().stripes {
            stripes += 1;
            files += stripe.shards.iter().filter(|shard| shard.bytes > 4096).count();
        }
    }
    eventually("no shard is orphaned", async || {
        let on_disk = (0..cluster.nodes.len()).map(|node| cluster.payload_files(node).len()).sum::<usize>();
        (cluster.node_total("fano_node_shards").await, on_disk) == (SHARDS * stripes, files)
    })
    .await;
    assert_eq!(cluster.expect_whole_on_disk().await, SHARDS * stripes);
}
