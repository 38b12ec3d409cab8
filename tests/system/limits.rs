//! Past a limit the refusal is quick and clear.

use tokio::io::AsyncWriteExt;

use crate::harness::*;

#[tokio::test]
async fn keys_and_metadata_are_allowed_up_to_their_limits() {
    let cluster = Setup::default().start().await;
    cluster.s3.put(&format!("b00/{}", "é".repeat(512)), "").await.expect(200);
    cluster.s3.put(&format!("b00/{}x", "é".repeat(512)), "").await.expect_error(400, "KeyTooLongError");
    cluster.s3.ask("PUT b00/a", &[("x-amz-meta-k", &"v".repeat(2047))]).await.expect(200);
    cluster
        .s3
        .ask("PUT b00/a", &[("x-amz-meta-k", &"v".repeat(2048))])
        .await
        .expect_error(400, "MetadataTooLarge");
}

#[tokio::test]
async fn a_body_that_would_be_too_large_is_refused_before_it_is_sent() {
    let cluster = Setup::default().start().await;
    let upload = cluster.s3.start_upload("b00/a", &[]).await;
    for (target, headers) in [
        (
            format!("PUT b00/a?partNumber=1&uploadId={upload}"),
            format!("content-length: {}\r\n", (5u64 << 30) + 1),
        ),
        ("PUT b00/a".into(), format!("content-length: {}\r\n", (5u64 << 40) + 1)),
        ("POST b00?delete".into(), "content-length: 9000000\r\n".into()),
        (
            "POST b00".into(),
            "content-type: multipart/form-data; boundary=x\r\ncontent-length: 6000000000\r\n".into(),
        ),
    ] {
        let reply = S3::read_raw(cluster.s3.open_raw(&target, &headers).await).await;
        assert!(reply.starts_with("HTTP/1.1 400") && reply.contains("EntityTooLarge"), "{target}: {reply}");
    }
}

#[tokio::test]
async fn idle_and_stalled_clients_are_cut_off() {
    let cluster = Setup { server_flags: &["--client-timeout", "1s"], ..Setup::default() }.start().await;
    let connect = async || tokio::net::TcpStream::connect(cluster.server.address()).await.unwrap();
    let (idle, mut half_a_head) = (connect().await, connect().await);
    half_a_head.write_all(b"GET / HTTP/1.1\r\nhost").await.unwrap();
    let mut stalled = cluster.s3.open_raw("PUT b00/a", "content-length: 100\r\n").await;
    stalled.write_all(b"some").await.unwrap();
    assert!(S3::read_raw(stalled).await.contains("RequestTimeout"));
    for socket in [idle, half_a_head] {
        assert!(!S3::read_raw(socket).await.contains("200"));
    }
}

#[tokio::test]
async fn past_the_cap_on_memory_requests_get_slow_down_until_others_end() {
    let cluster =
        Setup { server_flags: &["--max-inflight", "2MiB", "--client-timeout", "5s"], ..Setup::default() }
            .start()
            .await;
    let body = random_bytes(40 * MIB, 0);
    cluster.s3.put("b00/a", body.clone()).await.expect(200);
    // Downloads that are never read hold their memory until the server gives up on them.
    let mut hoarders = Vec::new();
    let refusal = loop {
        let response = cluster.s3.client.execute(cluster.s3.request("GET b00/a", &[], "")).await.unwrap();
        if response.status() != 200 || hoarders.len() > 4 {
            break (response.status().as_u16(), response.text().await.unwrap());
        }
        hoarders.push(response);
    };
    assert!(refusal.0 == 503 && refusal.1.contains("SlowDown"));
    let fresh = S3::new(&cluster.s3.url, None, None);
    eventually("the memory is free again", async || {
        fresh.put("b00/b", body.slice(..MIB)).await.status == 200
    })
    .await;
}

/// Starts the server again with a limit on open files, and returns a new client.
async fn limit_open_files(cluster: &mut Cluster, limit: usize) -> S3 {
    cluster.server.kill();
    let mut shell = std::process::Command::new("sh");
    shell.args(["-c", &format!(r#"ulimit -n {limit} && exec "$@""#), "sh"]);
    cluster.server.start_under(shell);
    cluster.reconnect();
    cluster.until_all_up().await;
    S3::new(&cluster.s3.url, None, None)
}

#[tokio::test]
async fn under_a_low_limit_on_open_files_transfers_take_turns_and_all_succeed() {
    let mut cluster = Setup::default().start().await;
    let (s3, body) = (limit_open_files(&mut cluster, 128).await, random_bytes(MIB, 0));
    let write_copy_and_read = async |number| {
        let (original, copy) = (format!("b00/{number}"), format!("b00/{number}-copy"));
        s3.put(&original, body.clone()).await.expect(200);
        s3.ask(&format!("PUT {copy}"), &[("x-amz-copy-source", &original)]).await.expect(200);
        assert!(s3.ask(&format!("GET {copy}"), &[]).await.expect(200).body == body);
    };
    futures::future::join_all((0..30).map(write_copy_and_read)).await;
    assert_eq!(cluster.server_metric("fano_degraded_writes_total").await, 0);
}

#[tokio::test]
async fn idle_connections_cannot_use_up_the_descriptors_that_writes_need() {
    let mut cluster = Setup::default().start().await;
    let s3 = limit_open_files(&mut cluster, 200).await;
    s3.put("b00/a", "before").await.expect(200);
    let crowd = (0..300).map(|_| tokio::net::TcpStream::connect(cluster.server.address()));
    let _crowd = futures::future::try_join_all(crowd).await.unwrap();
    s3.put("b00/a", "during").await.expect(200);
}

#[tokio::test]
async fn a_refusal_that_leaves_the_body_unread_says_that_the_connection_closes() {
    let cluster = Setup::default().start().await;
    assert_eq!(
        cluster.s3.put("missing/a", random_bytes(MIB, 0)).await.expect(404).header("connection"),
        "close"
    );
    let wrong = [("x-amz-checksum-crc32", "AAAAAA==")];
    assert_eq!(cluster.s3.send("PUT b00/a", &wrong, "read").await.expect(400).header("connection"), "");
}

#[tokio::test]
async fn a_connection_whose_100_continue_was_skipped_is_not_used_again() {
    let cluster = Setup::default().start().await;
    for (body, connection) in [("", "close"), ("some", "")] {
        let reply = cluster.s3.send("PUT b00/a", &[("expect", "100-continue")], body).await.expect(200);
        assert_eq!(reply.header("connection"), connection);
    }
}
