//! `fano catalog copy`.

use super::until_shards;
use crate::harness::*;

/// Stops the server, and starts it on a folder or in etcd.
fn switch_to(cluster: &mut Cluster, place: &str) {
    cluster.server.variables.retain(|(name, _)| name != "FANO_CATALOG");
    match place.contains("://") {
        true => cluster.server.variables.push(("FANO_CATALOG".into(), place.into())),
        false => cluster.server.dir = place.into(),
    }
    cluster.restart_server();
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_catalog_moves_to_etcd_and_back_and_what_it_leaves_behind_is_refused() {
    let etcd = Etcd::start(1, &[]).await;
    let mut cluster = Setup { server_flags: &["--gc-grace", "200ms"], ..Setup::unpacked() }.start().await;
    let [first, last] = ["server", "back"].map(|name| cluster.path(name).display().to_string());
    let copy = |from: &str, to: &str| run(fano().args(["catalog", "copy", from, to]));
    let (mut stored, upload) = (cluster.fill(300, 99).await, cluster.s3.start_upload("b00/parts", &[]).await);
    cluster.s3.put_part("b00/parts", &upload, 1, &stored[0].1).await.expect(200);
    assert!(copy(&first, &etcd.address()).unwrap_err().contains("another process is using it"));
    assert!(copy(&etcd.address(), &last).unwrap_err().contains("no catalog"));

    for (round, (from, to)) in [(&first, &etcd.address()), (&etcd.address(), &last)].into_iter().enumerate() {
        cluster.server.kill();
        assert!(copy(from, to).unwrap().contains("300 objects"));
        assert!(copy(from, to).unwrap_err().contains("holds a catalog already"));
        switch_to(&mut cluster, to);
        cluster.read_all(&stored).await;
        stored.splice(..10, cluster.fill(10, 200 + round).await);
    }
    for outdated in [&first, &etcd.address()] {
        switch_to(&mut cluster, outdated);
        eventually("it is refused", async || cluster.server.log().contains("older than what the nodes hold"))
            .await;
        std::fs::remove_file(cluster.server.dir.with_extension("log")).unwrap();
    }

    switch_to(&mut cluster, &last);
    cluster.s3.complete("b00/parts", &upload, &[(1, &random_bytes(99, 0))]).await.expect(200);
    until_shards(&cluster, 301 * 4).await;
    cluster.until_replicated().await;
    cluster.lose_the_catalog();
    cluster.read_all(&stored).await;
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_backup_is_taken_while_servers_run_and_half_a_copy_is_never_served() {
    let mut etcd = Etcd::start(1, &[]).await;
    let mut cluster =
        Setup { server_flags: &["--catalog", &etcd.address()], ..Setup::unpacked() }.start().await;
    let (padding, backup) = ("x".repeat(7 * KIB), cluster.path("backup").display().to_string());
    let stored = cluster.fill(200, 99).await;
    for (path, body) in &stored {
        cluster
            .s3
            .send(&format!("PUT {path}"), &[("cache-control", &padding)], body.clone())
            .await
            .expect(200);
    }
    // A server that comes and goes takes etcd's revision past that of the catalog's last change.
    cluster.add_server("gateway").await;
    cluster.peers[0].kill();
    cluster.until("it has left", |status| status.servers.len() == 1).await;
    etcd.ctl(&format!("compact {}", etcd.revision())).unwrap();
    let report = cluster.command(&["catalog", "copy", &etcd.address(), &backup]).unwrap();
    assert!(report.contains("200 objects") && report.contains("in use by 1 server"), "{report}");
    cluster.server.kill();
    etcd.kill(0);

    let small = Etcd::start(1, &["--max-request-bytes", "100000"]).await;
    cluster.command(&["catalog", "copy", &backup, &small.address()]).unwrap_err();
    cluster.server.set_flag("--catalog", &small.address());
    assert!(run(&mut cluster.server.command()).unwrap_err().contains("never finished"));

    // The server is started too soon, and makes an empty catalog.
    let new = Etcd::start(1, &[]).await;
    cluster.server.set_flag("--catalog", &new.address());
    cluster.restart_server();
    cluster
        .until("it says why it has no nodes", |status| {
            status.waiting.iter().any(|why| why.contains("fano recover"))
        })
        .await;
    assert!(
        cluster
            .command(&["catalog", "copy", &backup, &new.address()])
            .unwrap_err()
            .contains("holds a catalog")
    );
    cluster.server.kill();
    eventually("its lease has run out", async || {
        cluster.command(&["catalog", "copy", &backup, &new.address()]).is_ok()
    })
    .await;
    cluster.restart_server();
    cluster.read_all(&stored).await;
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_server_left_running_on_the_source_frees_nothing_of_the_copy() {
    let etcd = Etcd::start(1, &[]).await;
    let mut cluster =
        Setup { server_flags: &["--catalog", &etcd.address(), "--gc-grace", "1s"], ..Setup::unpacked() }
            .start()
            .await;
    let (mut stored, copy) = (cluster.fill(1, 99).await, format!("{}/copy", etcd.address()));
    cluster.add_server("gateway,repair").await;
    cluster.command(&["catalog", "copy", &etcd.address(), &copy]).unwrap();
    cluster.server.set_flag("--catalog", &copy);
    cluster.restart_server();
    cluster.until("the nodes are heard", |status| status.nodes.iter().all(|node| node.state.answers())).await;

    stored.splice(.., cluster.fill(20, 99).await);
    eventually("it is refused", async || cluster.peers[0].log().contains("older than what the nodes hold"))
        .await;
    cluster.s3.at(&cluster.peers[0].urls[0]).ask("POST b00/key?uploads", &[]).await.expect(503);
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;
    cluster.read_all(&stored).await;
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn a_shared_catalog_takes_no_change_before_a_node_has_seen_it() {
    let etcd = Etcd::start(1, &[]).await;
    let mut cluster =
        Setup { server_flags: &["--catalog", &etcd.address()], ..Setup::unpacked() }.start().await;
    cluster.fill(1, 99).await;
    cluster.server.kill();
    cluster.nodes.iter_mut().for_each(Process::kill);
    cluster.restart_server();
    cluster.s3.ask("POST b00/key?uploads", &[]).await.expect_error(503, "ServiceUnavailable");
    cluster.admin.start_scrub().await.unwrap_err();
    let new = cluster.add_node(&[]);
    eventually("a new node is put off", async || cluster.nodes[new].log().contains("takes no new node"))
        .await;
    cluster.nodes[..new].iter_mut().for_each(Process::start);
    cluster.until_all_up().await;
    cluster.s3.start_upload("b00/key", &[]).await;
}
