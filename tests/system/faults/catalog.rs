//! What can be done to a catalog in a folder. The server must then serve everything, or refuse and name the remedy.

use std::fs::File;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::sleep;

use super::Run;
use crate::harness::*;

#[derive(Clone, Copy, Debug)]
pub enum CatalogFault {
    RestoreCatalog,
    RotCatalog,
    CutCatalogShort,
}

pub async fn inflict(fault: CatalogFault, cluster: &mut Cluster, run: &Run, rng: &mut Rng) {
    let backup = cluster.path("backup");
    cluster.server.snapshot(&backup);
    sleep(Duration::from_millis(rng.u64(..500))).await;
    // Recovery may undo a write that was never acknowledged, even if a reader has seen it.
    let _paused = run.pause().await;
    cluster.until_replicated().await;
    cluster.server.kill();
    let log = cluster.server.dir.join("catalog/db");
    match fault {
        CatalogFault::RestoreCatalog => cluster.server.restore(&backup),
        CatalogFault::RotCatalog => {
            flip_bits(&log, 4, rng);
            flip_bits(&log.with_file_name("journal"), 100, rng);
        }
        CatalogFault::CutCatalogShort => {
            let log = File::options().write(true).open(log).unwrap();
            log.set_len(rng.u64(..log.metadata().unwrap().len())).unwrap();
        }
    }
    run.count(&format!("fault: {fault:?}"), true);

    let refusal = match cluster.server.try_start() {
        Ok(()) => {
            cluster.reconnect();
            // A catalog that has lost its list of nodes too knows of nobody to wait for.
            eventually("it has heard the nodes", async || {
                let status = cluster.status().await;
                let is_up = |node: &Process| {
                    status.nodes.iter().any(|shown| shown.address == node.address() && shown.state.answers())
                };
                status.refusal.is_some_and(|refusal| refusal.contains("fano recover"))
                    || cluster.nodes.iter().all(is_up)
            })
            .await;
            cluster.status().await.refusal
        }
        Err(log) => Some(log),
    };
    run.count(if refusal.is_some() { "catalog refused" } else { "catalog served" }, true);
    if let Some(refusal) = refusal {
        assert!(refusal.contains("fano recover"), "{refusal}");
        cluster.lose_the_catalog();
    }
    assert_eq!(run.violations(&cluster.s3).await, [0; 0], "{fault:?} changed these keys");
    cluster.until_settled().await;
}
