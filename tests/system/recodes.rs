//! Moving a bucket to another code.

use fano_protocol::admin::Recode;

use crate::harness::*;

async fn until(cluster: &Cluster, what: &str, holds: impl Fn(&Recode) -> bool) {
    eventually(what, async || holds(&cluster.admin.recode_progress("b00").await.unwrap())).await;
}

#[tokio::test]
async fn a_recode_keeps_everything_but_the_code_and_frees_the_old_shards() {
    let cluster = Setup { server_flags: &["--gc-grace", "200ms"], ..Setup::unpacked() }.start().await;
    let (s3, mut stored) = (&cluster.s3, cluster.fill(20, 10 * KIB).await);
    let described = [("x-amz-meta-a", "b"), ("x-amz-tagging", "c=d"), ("x-amz-checksum-algorithm", "CRC32")];
    let (upload, parts) =
        (s3.start_upload("b00/parts", &described).await, [9 * MIB, 5].map(|size| random_bytes(size, 0)));
    for (number, part) in (1..).zip(&parts) {
        s3.put_part("b00/parts", &upload, number, part).await.expect(200);
    }
    s3.complete("b00/parts", &upload, &[(1, &parts[0]), (2, &parts[1])]).await.expect(200);
    s3.send("PUT b00/empty", &described, "").await.expect(200);
    let mut patched = stored[0].1.to_vec();
    s3.patch("b00/0", &mut patched, 10 * KIB - 2, b"patched").await;
    stored[0].1 = patched.into();
    stored.extend([("b00/parts".into(), parts.concat().into()), ("b00/empty".into(), "".into())]);
    let describe = async || {
        let mut seen = vec![s3.get("b00").await.text()];
        for path in ["b00/0", "b00/empty", "b00/parts", "b00/parts?partNumber=2"] {
            let mut headers =
                s3.ask(&format!("HEAD {path}"), &[("x-amz-checksum-mode", "ENABLED")]).await.headers;
            ["date", "x-amz-request-id", "x-fano-code"].iter().for_each(|name| _ = headers.remove(*name));
            seen.extend(std::collections::BTreeSet::from_iter(
                headers.iter().map(|header| format!("{header:?}")),
            ));
        }
        seen
    };
    let before = describe().await;

    let said = cluster.command(&["bucket", "recode", "b00", "--code", "rs:3,2", "--wait"]).unwrap();
    assert!(said.contains("22 objects"), "{said}");
    assert_eq!(describe().await, before);
    s3.put("b00/new", "new").await.expect(200);
    for (path, body) in stored.iter().chain([&("b00/new".into(), "new".into())]) {
        assert_eq!(s3.get(path).await.expect_bytes(body).header("x-fano-code"), "rs:3,2");
    }
    let shards = 5 * cluster.status().await.stripes.total;
    eventually("the old shards are freed", async || cluster.node_total("fano_node_shards").await == shards)
        .await;
    assert_eq!(cluster.expect_whole_on_disk().await, shards);

    for (bucket, code, reason) in [("b00", "pg:4", "needs 21 nodes"), ("absent", "rs:2,2", "does not exist")]
    {
        let refusal = cluster.command(&["bucket", "recode", bucket, "--code", code]).unwrap_err();
        assert!(refusal.contains(reason), "{refusal}");
    }
}

#[tokio::test]
async fn clients_win_over_a_throttled_recode_which_resumes_after_a_crash_and_a_recovery() {
    let setup = Setup { server_flags: &["--recode-bandwidth", "256KiB"], ..Setup::unpacked() };
    let mut cluster = setup.start().await;
    let mut stored = cluster.fill(24, 200 * KIB).await;
    assert_eq!(cluster.admin.recode("b00", "rs:3,2").await.unwrap().bytes_left, 24 * 200 * KIB as u64);
    let reads = r#"fano_node_read_bytes_total{purpose="move"}"#;
    eventually("it has begun to read", async || cluster.node_total(reads).await > 0).await;

    let mut patched = stored[1].1.to_vec();
    cluster.s3.patch("b00/1", &mut patched, 7, b"patched").await;
    cluster.s3.put("b00/10", "replaced").await.expect(200);
    (stored[1].1, stored[10].1) = (patched.into(), "replaced".into());
    cluster.s3.ask(&format!("DELETE {}", stored.remove(11).0), &[]).await.expect(204);
    let tagging = "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>";
    cluster.s3.put("b00/12?tagging", tagging).await.expect(200);
    until(&cluster, "some are done", |recode| recode.objects_done >= 6 && recode.objects_left > 0).await;

    cluster.restart_server();
    assert!(cluster.admin.recode_progress("b00").await.unwrap().objects_done >= 6);
    cluster.until_replicated().await;
    cluster.server.set_flag("--recode-bandwidth", "unlimited");
    cluster.lose_the_catalog();
    until(&cluster, "it has finished", |recode| !recode.running).await;
    for (path, body) in &stored {
        assert_eq!(cluster.s3.get(path).await.expect_bytes(body).header("x-fano-code"), "rs:3,2");
    }
    cluster.s3.get("b00/11").await.expect(404);
    assert_eq!(cluster.s3.get("b00/12?tagging").await.values("Value"), ["v"]);
}

#[tokio::test]
async fn the_old_shards_stay_until_all_the_new_ones_are_durable() {
    let mut cluster = Setup { server_flags: &["--gc-grace", "200ms"], ..Setup::unpacked() }.start().await;
    let stored = cluster.fill(4, 100 * KIB).await;
    cluster.nodes[0].kill();
    cluster.admin.recode("b00", "rs:3,2").await.unwrap();
    until(&cluster, "it says why it waits", |recode| recode.waiting.concat().contains("too few nodes")).await;
    for (path, body) in &stored {
        assert_eq!(cluster.s3.get(path).await.expect_bytes(body).header("x-fano-code"), "rs:2,2");
    }
    assert!(!cluster.admin.cancel_recode("b00").await.unwrap().running);
    cluster.nodes[0].start();
    cluster.admin.recode("b00", "rs:3,2").await.unwrap();
    until(&cluster, "it has finished", |recode| !recode.running && recode.objects_done == 4).await;
    cluster.read_all(&stored).await;
}
