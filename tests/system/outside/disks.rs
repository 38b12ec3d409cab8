//! Real file systems that fail, fill up and lose power, and clocks that jump.

use std::process::Command;
use std::time::Duration;

use crate::faults;
use crate::harness::*;

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root and libfaketime"]
async fn every_history_on_failing_disks_is_linearizable_and_every_stripe_ends_whole() {
    faults::check(faults::Ground::Disks).await;
}

/// A cluster whose first `count` nodes each have a disk. The cluster comes first, so that it is dropped first.
async fn on_disks(setup: Setup<'_>, count: usize) -> (Cluster, Vec<Disk>, tempfile::TempDir) {
    let (mut cluster, folder) = (setup.start().await, tempfile::tempdir().unwrap());
    let disks =
        Vec::from_iter((0..count).map(|node| Disk::new(folder.path().join(format!("disk{node}")), 256, 256)));
    for (disk, node) in disks.iter().zip(&mut cluster.nodes) {
        disk.take_in(node);
        node.start();
    }
    cluster.restart_server();
    cluster.until_all_up().await;
    (cluster, disks, folder)
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_node_whose_disk_fails_says_so_and_is_rebuilt() {
    let (mut cluster, disks, _folder) =
        on_disks(Setup { nodes: 4, dead_after: "2s", ..Setup::default() }, 1).await;
    let objects = cluster.fill(10, 20_000).await;
    cluster.add_node(&[]);
    disks[0].fail();
    cluster.until_problem(0, "replace the disk").await;
    cluster.until_dead(0).await;
    cluster.until_healed().await;
    cluster.nodes[..3].iter_mut().for_each(Process::kill);
    cluster.read_all(&objects).await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn nodes_that_can_only_be_read_still_serve_reads_and_their_own_repair() {
    let (mut cluster, _disks, _folder) =
        on_disks(Setup { nodes: 4, dead_after: "2s", ..Setup::default() }, 3).await;
    let objects = cluster.fill(10, 20_000).await;
    for node in 0..3 {
        run(Command::new("chattr").arg("+i").arg(cluster.nodes[node].dir.join("payloads"))).unwrap();
    }
    for node in 0..3 {
        cluster.until_problem(node, "cannot be written").await;
        cluster.until_dead(node).await;
    }
    assert_eq!(cluster.status().await.stripes.lost, 0);
    cluster.read_all(&objects).await;
    (0..3).for_each(|_| _ = cluster.add_node(&[]));
    cluster.until_healed().await;
    cluster.nodes[..5].iter_mut().for_each(Process::kill);
    cluster.read_all(&objects).await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_node_on_the_bare_mount_point_of_its_disk_is_refused_until_the_old_one_is_drained() {
    let (mut cluster, disks, _folder) = on_disks(Setup::default(), 1).await;
    let old = cluster.ids().await[0];
    cluster.nodes[0].kill();
    disks[0].unmount();
    cluster.nodes[0].start();
    cluster.restart_server();
    cluster.until_problem(0, "mount that disk").await;
    cluster.fill(10, 100).await;
    assert_eq!(cluster.node_metrics("fano_node_shards").await[0], 0);
    cluster.command(&["drain", &old.to_string()]).unwrap();
    cluster.until_settled().await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_node_without_inodes_counts_as_full_and_still_starts_reads_and_frees() {
    let setup = Setup { nodes: 4, server_flags: &["--gc-grace", "0s"], ..Setup::default() };
    let (mut cluster, disks, _folder) = on_disks(setup, 4).await;
    // Each of these shards takes a file of its own.
    let stored = cluster.fill_until_refused(1100 * KIB).await;
    cluster.until_problem(0, "out of space or inodes").await;
    cluster.nodes.iter_mut().for_each(Process::kill);
    disks.iter().for_each(Disk::use_up_inodes);
    cluster.nodes.iter_mut().for_each(Process::start);
    cluster.until_all_up().await;
    cluster.empty_and_write_again(&stored).await;
}

#[tokio::test]
#[ignore = "needs root"]
async fn a_server_whose_disk_fails_is_not_ready() {
    let (mut cluster, folder) = (Setup::default().start().await, tempfile::tempdir().unwrap());
    let disk = Disk::new(folder.path().join("disk"), 128, 512);
    disk.take_in(&mut cluster.server);
    cluster.restart_server();
    let admin = cluster.s3.at(&cluster.server.urls[1]);
    admin.get("readyz").await.expect(200);
    disk.fail();
    eventually("it is not ready", async || admin.get("readyz").await.status == 503).await;
    cluster.server.kill();
}

#[tokio::test]
#[ignore = "needs libfaketime"]
async fn a_step_of_the_clock_gives_up_no_live_upload_and_keeps_no_garbage() {
    let server_flags = &["--upload-expiry", "8s", "--gc-grace", "1s"];
    let mut cluster = Setup { server_flags, ..Setup::default() }.start().await;
    let (clock, body) = (cluster.path("clock"), random_bytes(100, 0));
    cluster.server.follow_clock(&clock);
    cluster.restart_server();
    let upload = cluster.s3.start_upload("b00/a", &[]).await;
    cluster.s3.put_part("b00/a", &upload, 1, &body).await.expect(200);
    cluster.fill(1, 100).await;
    std::fs::write(&clock, "+30d").unwrap();
    // Uploads are looked at every two seconds, and the clock's file every second.
    tokio::time::sleep(Duration::from_secs(4)).await;
    cluster.s3.complete("b00/a", &upload, &[(1, &body)]).await.expect(200);

    cluster.s3.ask("DELETE b00/0", &[]).await.expect(204);
    cluster.server.kill();
    std::fs::write(&clock, "+0d").unwrap();
    cluster.restart_server();
    eventually("the garbage is freed", async || cluster.node_total("fano_node_shards").await == 4).await;
}
