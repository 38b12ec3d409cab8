//! etcd is restored from a snapshot, or loses keys.

use super::start_on;
use crate::harness::*;

/// Waits for the refusal, and makes a new catalog from the nodes.
async fn expect_refusal_and_recover(cluster: &mut Cluster, etcd: &Etcd) {
    eventually("the catalog is refused", async || {
        cluster.s3.get("b00").await.text().contains("fano recover")
    })
    .await;
    cluster.server.kill();
    let (folder, fresh) = (cluster.server.dir.display().to_string(), format!("{}/recovered", etcd.address()));
    cluster.recover(&[]).unwrap();
    cluster.command(&["catalog", "copy", &folder, &fresh]).unwrap();
    cluster.server.set_flag("--catalog", &fresh);
    cluster.restart_server();
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_snapshot_that_is_restored_under_a_running_server_or_a_new_one_is_refused() {
    for restarts_the_server in [false, true] {
        let mut etcd = Etcd::start(1, &[]).await;
        let mut cluster = start_on(&etcd.address(), "gateway,repair").await;
        let (data, snapshot) = (etcd.dir.path().join("m0.etcd"), etcd.dir.path().join("snapshot"));
        let mut objects = cluster.fill(5, 100).await;
        cluster.until_replicated().await;
        // With the server's lease in it.
        etcd.kill(0);
        copy_folder(&data, &snapshot);
        etcd.revive().await;
        objects.splice(..1, cluster.fill(1, 200).await);

        if restarts_the_server {
            cluster.server.kill();
        }
        cluster.nodes.iter_mut().for_each(Process::kill);
        etcd.kill(0);
        std::fs::remove_dir_all(&data).unwrap();
        std::fs::rename(snapshot, &data).unwrap();
        etcd.revive().await;
        if restarts_the_server {
            cluster.restart_server();
        }
        // Commits of its own must not make it look newer.
        for _ in 0..20 {
            _ = cluster.admin.start_scrub().await;
        }
        cluster.nodes.iter_mut().for_each(Process::start);
        expect_refusal_and_recover(&mut cluster, &etcd).await;
        cluster.read_all(&objects).await;
    }
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn keys_that_are_deleted_by_hand_cost_no_object() {
    for table in ["o", "s", "c", "b"] {
        let etcd = Etcd::start(1, &[]).await;
        let mut cluster = start_on(&etcd.address(), "gateway,repair").await;
        // In parts, so that it has a garbage mark which is no deletion.
        let (upload, body) = (cluster.s3.start_upload("b00/a", &[]).await, random_bytes(100, 0));
        cluster.s3.put_part("b00/a", &upload, 1, &body).await.expect(200);
        cluster.s3.complete("b00/a", &upload, &[(1, &body)]).await.expect(200);
        let objects = [("b00/a".into(), body)];
        cluster.server.kill();
        etcd.ctl(&format!("del --prefix /fano/{table}")).unwrap();
        cluster.restart_server();
        expect_refusal_and_recover(&mut cluster, &etcd).await;
        cluster.read_all(&objects).await;
    }
}
