//! Concurrent clients against real processes that are killed, frozen and wiped within the code's tolerance.
//!
//! `FAULT_SEED` picks the operations and the faults, and `FAULT_SECONDS` keeps it going for longer than one
//! round of each fault.

mod clients;
mod history;
mod load;

use std::time::{Duration, Instant};

use fastrand::Rng;
use rustix::process::Signal;
use tokio::time::sleep;

pub use self::load::{DOUBT_WITH_ETCD, Run};
use crate::harness::*;

/// The bucket is recoded back and forth between these. The first bears fewer losses.
const CODES: [&str; 2] = ["hamming:4,5", "rs:6,4"];
const SHARDS: u64 = 10;
const TOLERANCE: usize = 2;
pub const ETCD_MEMBERS: usize = 3;

#[derive(Clone, Copy, Debug)]
enum Fault {
    Kill,
    Freeze,
    Wipe,
    KillServer,
    FreezeServer,
    KillDaemon,
    FreezeDaemon,
    KillEtcd,
    FreezeEtcd,
    KillEverything,
}

struct Victims {
    cluster: Cluster,
    etcd: Option<Etcd>,
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().unwrap())
}

#[tokio::test(flavor = "multi_thread")]
async fn every_history_is_linearizable_and_every_stripe_ends_whole() {
    check(None).await;
}

/// With etcd, there are two gateways and two repair daemons.
pub async fn check(etcd: Option<Etcd>) {
    use Fault::*;
    let mut rng = Rng::with_seed(setting("FAULT_SEED").unwrap_or(1));
    let at_least = Duration::from_secs(setting("FAULT_SECONDS").unwrap_or(0));
    let mut faults =
        vec![Kill, Kill, Freeze, Freeze, Wipe, Wipe, KillServer, FreezeServer, KillEverything, KillServer];
    let (catalog, mut flags) = (etcd.as_ref().map(Etcd::address), vec!["--gc-grace", "1s"]);
    flags.extend(catalog.iter().flat_map(|catalog| ["--catalog", catalog, "--roles", "gateway"]));
    let setup =
        Setup { nodes: 12, code: CODES[0], dead_after: "2s", server_flags: &flags, ..Setup::default() };
    let mut cluster = setup.start().await;
    let (mut gateways, mut doubt) = (vec![cluster.s3.clone()], Duration::ZERO);
    if etcd.is_some() {
        gateways.push(cluster.add_server("gateway").await);
        cluster.add_server("repair").await;
        cluster.add_server("repair").await;
        faults.extend([KillDaemon, FreezeDaemon, KillEtcd, FreezeEtcd]);
        doubt = DOUBT_WITH_ETCD;
    }
    let (run, mut victims) = (Run::start(&gateways, doubt, &mut rng), Victims { cluster, etcd });

    let started = Instant::now();
    loop {
        rng.shuffle(&mut faults);
        for (together, code) in faults.chunks(TOLERANCE).zip(CODES.iter().cycle()) {
            run.count("recode", victims.cluster.admin.recode("b00", code).await.is_ok());
            victims.inflict(together, &mut rng, &run).await;
        }
        if started.elapsed() >= at_least {
            break;
        }
    }
    run.stop().await;
    let cluster = &mut victims.cluster;
    eventually("the recode has finished", async || {
        !cluster.admin.recode_progress("b00").await.unwrap().running
    })
    .await;

    assert_eq!(run.violations(&cluster.s3).await, [0; 0], "these keys' histories are not linearizable");
    expect_no_shard_missing_or_orphaned(cluster).await;

    cluster.until_mirrored().await;
    cluster.servers().for_each(Process::kill);
    cluster.nodes[..TOLERANCE].iter_mut().for_each(Process::wipe);
    match catalog {
        None => cluster.lose_the_catalog(),
        Some(catalog) => {
            let (folder, fresh) = (cluster.server.dir.display().to_string(), format!("{catalog}/recovered"));
            cluster.recover(&[]).unwrap();
            cluster.command(&["catalog", "copy", &folder, &fresh]).unwrap();
            cluster.server.set_flag("--catalog", &fresh);
            cluster.restart_server();
        }
    }
    assert_eq!(run.violations(&cluster.s3).await, [0; 0], "recovery changed these keys");

    println!("in {:.0?}:", started.elapsed());
    run.report();
}

impl Victims {
    /// Lets the faults overlap, for less or more than `--dead-after` and a lease, and returns once the cluster is whole.
    async fn inflict(&mut self, faults: &[Fault], rng: &mut Rng, run: &Run) {
        let Self { cluster, etcd } = self;
        let daemon = cluster.peer_on_duty().await.unwrap_or(1);
        for (&fault, node) in faults.iter().zip(rng.choose_multiple(0..cluster.nodes.len(), faults.len())) {
            sleep(Duration::from_millis(rng.u64(..1000))).await;
            let (gateway, member) =
                (rng.usize(..if etcd.is_some() { 2 } else { 1 }), rng.usize(..ETCD_MEMBERS));
            match fault {
                Fault::Kill => cluster.nodes[node].kill(),
                Fault::Wipe => cluster.nodes[node].wipe(),
                Fault::Freeze => cluster.nodes[node].signal(Signal::STOP),
                Fault::KillServer => cluster.servers().nth(gateway).unwrap().kill(),
                Fault::FreezeServer => cluster.servers().nth(gateway).unwrap().signal(Signal::STOP),
                Fault::KillDaemon => cluster.peers[daemon].kill(),
                Fault::FreezeDaemon => cluster.peers[daemon].signal(Signal::STOP),
                Fault::KillEtcd => etcd.as_mut().unwrap().kill(member),
                Fault::FreezeEtcd => etcd.as_ref().unwrap().signal(member, Signal::STOP),
                Fault::KillEverything => {
                    cluster.servers().for_each(Process::kill);
                    cluster.nodes.iter_mut().for_each(Process::kill);
                    etcd.iter_mut().for_each(|etcd| (0..ETCD_MEMBERS).for_each(|member| etcd.kill(member)));
                }
            }
            run.count(&format!("fault: {fault:?}"), true);
        }
        sleep(Duration::from_millis(rng.u64(..if etcd.is_some() { 10_000 } else { 3500 }))).await;

        if let Some(etcd) = etcd {
            etcd.revive().await;
        }
        if !cluster.server.is_running() {
            cluster.restart_server();
        }
        let revive = |process: &mut Process| {
            if process.is_running() { process.signal(Signal::CONT) } else { process.start() }
        };
        cluster.servers().for_each(revive);
        cluster.nodes.iter_mut().for_each(revive);
        // A write that began under these faults may yet commit with a shard missing.
        run.flush().await;
        cluster.until_settled().await;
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
