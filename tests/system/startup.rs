//! Starting, stopping, and refusing to start.

use rustix::process::Signal;

use crate::harness::*;

#[track_caller]
fn refuses(command: &mut std::process::Command, reason: &str) {
    let error = run(command).unwrap_err();
    assert!(error.contains(reason) && !error.contains("panicked"), "{error}");
}

#[tokio::test]
async fn everything_acknowledged_survives_killing_every_process() {
    // The nodes' files: one for each of eight large shards, and a segment for the others unless those are in sled.
    for (inline_max, files) in [("4KiB", 12), ("0", 12), ("all", 0)] {
        let mut cluster =
            Setup { nodes: 4, node_flags: &["--inline-max", inline_max], ..Setup::unpacked() }.start().await;
        let sizes = [0, 100, 200_000, 10 * MIB];
        for size in sizes {
            cluster.s3.put(&format!("b00/{size}"), random_bytes(size, 0)).await.expect(200);
        }
        assert_eq!((0..4).map(|node| cluster.payload_files(node).len()).sum::<usize>(), files);
        cluster.nodes.iter_mut().chain([&mut cluster.server]).for_each(Process::kill);
        cluster.nodes.iter_mut().for_each(Process::start);
        cluster.restart_server();
        cluster.until_all_up().await;
        for size in sizes {
            cluster.s3.get(&format!("b00/{size}")).await.expect_bytes(&random_bytes(size, 0));
        }
        assert_eq!(cluster.node_total("fano_node_shards").await, 16);
    }
}

#[tokio::test]
async fn a_folder_that_cannot_be_used_is_named_and_left_alone() {
    let mut cluster = Setup::default().start().await;
    cluster.s3.put("b00/a", "kept").await.expect(200);
    refuses(&mut cluster.nodes[0].command(), "another process is using it");
    cluster.server.kill();
    cluster.nodes[0].kill();
    let with_dir = |process: &Process, dir| {
        Process::new(dir, process.arguments.clone(), process.variables.clone()).command()
    };
    refuses(&mut with_dir(&cluster.nodes[0], cluster.server.dir.clone()), "belongs to a server, not a node");
    refuses(&mut with_dir(&cluster.server, cluster.nodes[0].dir.clone()), "belongs to a node, not a server");
    refuses(&mut with_dir(&cluster.server, cluster.path("")), "holds other files");

    let marker = cluster.server.dir.join("fano.json");
    let original = std::fs::read(&marker).unwrap();
    std::fs::write(&marker, r#"{"format": 99, "role": "server", "new": true}"#).unwrap();
    refuses(&mut cluster.server.command(), "format 99, which is newer");
    std::fs::write(&marker, original).unwrap();
    cluster.restart_server();
    cluster.s3.get("b00/a").await.expect_bytes(b"kept");
}

#[test]
fn bad_settings_are_named() {
    let (dir, taken) = (tempfile::tempdir().unwrap(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    let taken = taken.local_addr().unwrap();
    let (in_use, port) = (format!("{taken}: the port is already in use"), taken.port());
    for (arguments, secret, reason) in [
        (format!("server --anonymous --listen {taken}"), "s", &*in_use),
        (format!("server --anonymous --listen 127.0.0.1:0 --admin-listen {taken}"), "s", &in_use),
        (format!("node --listen {taken}"), "s", &in_use),
        (format!("dev --port {port}"), "", &in_use),
        ("server".into(), "s", "set FANO_ACCESS_KEY and FANO_SECRET_KEY, or pass --anonymous"),
        ("server --anonymous".into(), "", "set FANO_CLUSTER_SECRET"),
        ("node".into(), "", "set FANO_CLUSTER_SECRET"),
        ("server --code golay:23".into(), "s", "unknown code"),
        ("server --dead-after 5".into(), "s", "write a duration such as"),
        ("server --pack-max 2MiB".into(), "s", "at most 1MiB"),
        ("node --inline-max lots".into(), "s", "write a size such as"),
        ("node --listen 0.0.0.0:0".into(), "s", "--advertise"),
        ("node --advertise node1".into(), "s", "write HOST:PORT"),
        ("node --tls-cert missing.pem --tls-key missing.pem".into(), "s", "cannot use missing.pem for TLS"),
        ("dev --code pg:4".into(), "", "needs 21 nodes, and there are 15"),
    ] {
        let folder = dir.path().join(&arguments[..3]);
        refuses(
            fano().args(arguments.split(' ')).arg("--dir").arg(folder).env("FANO_CLUSTER_SECRET", secret),
            reason,
        );
    }
}

#[tokio::test]
async fn a_default_code_wider_than_the_cluster_says_what_it_needs() {
    let cluster = Setup { nodes: 3, code: "hamming:4,5", ..Setup::default() }.start().await;
    cluster.s3.put("b00/a", "x").await.expect(503).expect_text("needs 10 nodes, and the cluster has 3");
}

#[tokio::test]
async fn a_node_keeps_its_shards_from_a_server_with_another_catalog() {
    let mut cluster =
        Setup { nodes: 4, server_flags: &["--gc-grace", "0s"], ..Setup::default() }.start().await;
    cluster.s3.put("b00/a", "kept").await.expect(200);
    let own = std::mem::replace(&mut cluster.server.dir, cluster.nodes[0].dir.with_file_name("empty"));
    cluster.restart_server();
    eventually("the nodes are refused", async || {
        cluster.nodes.iter().all(|node| node.log().contains("belongs to cluster"))
    })
    .await;
    assert!(cluster.status().await.nodes.is_empty());

    cluster.server.kill();
    cluster.server.dir = own;
    cluster.restart_server();
    cluster.s3.get("b00/a").await.expect_bytes(b"kept");
}

#[tokio::test]
async fn sigterm_lets_a_request_finish_and_exits_cleanly() {
    use tokio::io::AsyncWriteExt;
    let mut cluster = Setup::default().start().await;
    let body = random_bytes(10 * MIB, 0);
    let mut socket = cluster.s3.open_raw("PUT b00/a", &format!("content-length: {}\r\n", body.len())).await;
    socket.write_all(&body[..9 * MIB]).await.unwrap();
    eventually("the upload is under way", async || cluster.node_total("fano_node_shards").await > 0).await;
    cluster.server.signal(Signal::TERM);
    socket.write_all(&body[9 * MIB..]).await.unwrap();
    assert!(S3::read_raw(socket).await.starts_with("HTTP/1.1 200"));

    cluster.nodes[0].signal(Signal::TERM);
    for process in [&mut cluster.server, &mut cluster.nodes[0]] {
        eventually("it has exited", async || {
            process.exit_status().inspect(|status| assert!(status.success())).is_some()
        })
        .await;
    }
    cluster.restart_server();
    cluster.s3.get("b00/a").await.expect_bytes(&body);
}

#[tokio::test]
async fn a_daemon_starts_again_wherever_its_last_start_was_cut_short() {
    let mut cluster = Setup { nodes: 4, ..Setup::default() }.start().await;
    let (objects, mut rng) = (cluster.fill(20, 20_000).await, fastrand::Rng::with_seed(1));
    for (process, db) in [(&mut cluster.nodes[0], "db"), (&mut cluster.server, "catalog")] {
        (0..20).for_each(|_| process.cut_a_start_short(&mut rng));
        std::fs::write(process.dir.join(db).join("snap.FFFFFFFFFFFF.generating"), "half").unwrap();
        process.start();
    }
    cluster.reconnect();
    cluster.nodes[1..3].iter_mut().for_each(Process::kill);
    cluster.read_all(&objects).await;

    // A first start, cut short while sled wrote its settings.
    let node = &mut cluster.nodes[1];
    ["db", "payloads"].iter().for_each(|folder| std::fs::remove_dir_all(node.dir.join(folder)).unwrap());
    std::fs::create_dir(node.dir.join("db")).unwrap();
    std::fs::write(node.dir.join("db/conf"), "segment_size: 52").unwrap();
    node.start();
}
