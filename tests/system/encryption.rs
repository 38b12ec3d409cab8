//! Encryption at rest, and the rotation of master keys.

use bytes::Bytes;
use fano_protocol::access::MasterKeyState::{self, *};

use crate::harness::*;

const METHOD: &str = "x-amz-server-side-encryption";
const KEY_NAME: &str = "x-amz-server-side-encryption-aws-kms-key-id";
const BY_SERVER: &[(&str, &str)] = &[(METHOD, "AES256")];
/// Plaintext that would be found on any disk that held a piece of it.
const MARKER: &[u8] = b"<in the clear>";

fn marked(length: usize) -> Bytes {
    let mut bytes = random_bytes(length, 1).to_vec();
    bytes.chunks_exact_mut(50).for_each(|chunk| chunk[..MARKER.len()].copy_from_slice(MARKER));
    bytes.into()
}

async fn states(cluster: &Cluster) -> Vec<(String, MasterKeyState)> {
    cluster.admin.master_keys().await.unwrap().keys.into_iter().map(|key| (key.name, key.state)).collect()
}

#[tokio::test]
async fn every_method_works_with_ranges_parts_copies_patches_and_recodes_and_leaves_no_plaintext() {
    let cluster = Setup { master_keys: OLD_KEY, ..Setup::default() }.start().await;
    let (s3, mut rng, mut stored) = (&cluster.s3, fastrand::Rng::with_seed(1), Vec::new());
    let methods = [
        (BY_SERVER, &[][..]),
        (&[(METHOD, "aws:kms"), (KEY_NAME, "old")], &[]),
        (&CUSTOMER_KEY, &CUSTOMER_KEY),
    ];
    for (number, (writing, reading)) in methods.into_iter().enumerate() {
        for size in [0, 100, 16 * KIB, 600 * KIB + 1] {
            let (path, body) = (format!("b00/{number}-{size}"), marked(size));
            let reply = s3.send(&format!("PUT {path}"), writing, body.clone()).await.expect(200);
            assert_eq!(reply.header("etag").contains(&md5_hex(&body)), reading.is_empty());
            assert_eq!(reply.header(writing[0].0), writing[0].1);
            stored.push((path, reading, body.to_vec()));
        }
        let (path, parts) = (format!("b00/{number}-parts"), [marked(5 * MIB + 1), marked(20 * KIB)]);
        let upload =
            s3.start_upload(&path, &[writing, &[("x-amz-checksum-algorithm", "CRC64NVME")]].concat()).await;
        let mut listed = String::new();
        for (part, body) in [3, 7].into_iter().zip(&parts) {
            let reply = s3
                .send(&format!("PUT {path}?partNumber={part}&uploadId={upload}"), reading, body.clone())
                .await;
            listed += &format!(
                "<Part><PartNumber>{part}</PartNumber><ETag>{}</ETag></Part>",
                reply.expect(200).header("etag")
            );
        }
        let document = format!("<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>");
        let whole = s3.send(&format!("POST {path}?uploadId={upload}"), &[], document).await.expect(200);
        s3.ask(&format!("GET {path}?partNumber=2"), reading).await.expect_bytes(&parts[1]);

        let of_source = Vec::from_iter(
            reading.iter().map(|(name, value)| (name.replace("x-amz-", "x-amz-copy-source-"), *value)),
        );
        let mut copying = Vec::from_iter(of_source.iter().map(|(name, value)| (&**name, *value)));
        copying.extend([("x-amz-copy-source", &*path), BY_SERVER[0]]);
        let copy = s3.ask(&format!("PUT {path}-copy"), &copying).await.expect(200);
        assert_eq!(copy.values("ChecksumCRC64NVME"), whole.values("ChecksumCRC64NVME"));
        stored.extend([(format!("{path}-copy"), &[][..], parts.concat()), (path, reading, parts.concat())]);
    }

    for (path, key, contents) in &mut stored {
        // These cross a block's end, a part's end and the object's end, where the object is that long.
        for offset in [16 * KIB - 9, 5 * MIB - 9, contents.len().saturating_sub(9), 3, usize::MAX] {
            let (offset, bytes) = (offset.min(contents.len()), marked(rng.usize(50..20 * KIB)));
            s3.execute(s3.patching(path, offset, &bytes, key)).await.expect(200);
            contents.splice(offset..contents.len().min(offset + bytes.len()), bytes);
        }
    }
    for code in [None, Some("parity:3")] {
        if let Some(code) = code {
            cluster.command(&["bucket", "recode", "b00", "--code", code, "--wait"]).unwrap();
        }
        for (path, key, contents) in &stored {
            s3.ask(&format!("GET {path}"), key).await.expect_bytes(contents);
            let start = rng.usize(..contents.len());
            let end = rng.usize(start..contents.len());
            let range = format!("bytes={start}-{end}");
            s3.ask(&format!("GET {path}"), &[*key, &[("range", &range)]].concat())
                .await
                .expect_bytes(&contents[start..=end]);
            assert_eq!(
                s3.get(&format!("b00?prefix={}", &path[4..])).await.values("Size")[0],
                contents.len().to_string()
            );
        }
    }
    assert!(cluster.admin.locate("b00", "0-100").await.unwrap().packed.is_some());
    assert!(!cluster.has_on_disk(MARKER) && !cluster.has_on_disk(b"ABCDEFGHIJKLMNOPQRSTUVWXYZ012345"));
    s3.put("b00/plain", marked(100)).await.expect(200);
    assert!(cluster.has_on_disk(MARKER));
}

#[tokio::test]
async fn what_cannot_be_encrypted_or_decrypted_as_asked_is_refused() {
    let mut cluster = Setup::default().start().await;
    let s3 = cluster.s3.clone();
    s3.ask("PUT b00/a", BY_SERVER).await.expect(501).expect_text("FANO_MASTER_KEYS");
    s3.put("b00?encryption", ENCRYPTED_BY_DEFAULT).await.expect(501);
    s3.send("PUT b00/theirs", &CUSTOMER_KEY, "kept").await.expect(200);
    s3.put("b00/plain", "kept").await.expect(200);
    cluster.restart_with_master_keys(&[OLD_KEY]);
    cluster.until_all_up().await;

    let other_key = [
        CUSTOMER_KEY[0],
        (CUSTOMER_KEY[1].0, &OLD_KEY[4..]),
        (CUSTOMER_KEY[2].0, "hRasmdxgYDKV3nvbahU1MA=="),
    ];
    let append = [("x-amz-write-offset-bytes", "4"), BY_SERVER[0]];
    for (target, headers, words) in [
        ("GET b00/theirs", &[][..], "must bring"),
        ("GET b00/theirs", &other_key, "not the one"),
        ("GET b00/plain", &CUSTOMER_KEY, "not encrypted with one"),
        ("PUT b00/a", &[("x-amz-copy-source", "b00/theirs")], "must bring"),
        ("PUT b00/a", &CUSTOMER_KEY[..2], "-key-MD5"),
        ("PUT b00/a", &[CUSTOMER_KEY[0], CUSTOMER_KEY[1], other_key[2]], "not the MD5"),
        ("PUT b00/a", &[(METHOD, "aws:kms"), (KEY_NAME, "finance")], "finance"),
        ("PUT b00/a", &[(METHOD, "aws:kms:dsse")], "AES256 or aws:kms"),
        ("PATCH b00/theirs", &[("content-range", "bytes 0-0/*")], "must bring"),
        ("PUT b00/plain", &append, "cannot change how"),
    ] {
        s3.send(target, headers, "x").await.expect(400).expect_text(words);
    }
    s3.ask("GET b00/theirs", &CUSTOMER_KEY).await.expect_bytes(b"kept");

    // A bucket's default applies to whatever is written from then on, a copy of an object onto itself included.
    s3.put("b00?encryption", ENCRYPTED_BY_DEFAULT).await.expect(200);
    s3.post_form("b00", &[("key", "form")], b"kept").await.expect(204);
    assert_eq!(s3.get("b00/plain").await.header(METHOD), "");
    s3.ask("PUT b00/plain", &[("x-amz-copy-source", "b00/plain")]).await.expect(200);
    for key in ["plain", "form"] {
        assert_eq!(s3.get(&format!("b00/{key}")).await.expect_bytes(b"kept").header(METHOD), "AES256");
    }
}

#[tokio::test]
async fn repair_scrub_and_recovery_need_no_key_and_a_missing_one_is_named() {
    let mut cluster = Setup { master_keys: OLD_KEY, dead_after: "1s", ..Setup::default() }.start().await;
    cluster.s3.put("b00?encryption", ENCRYPTED_BY_DEFAULT).await.expect(200);
    let stored = cluster.fill(4, 600 * KIB).await;
    cluster.s3.put("b00/small", "kept").await.expect(200);

    // Another key under the same name is as good as none.
    cluster.restart_with_master_keys(&[&NEW_KEY.replace("new:", "old:")]);
    cluster.until_all_up().await;
    cluster.lose_the_catalog();
    cluster.nodes[0].wipe();
    cluster.nodes[0].start();
    cluster.until_settled().await;
    cluster.until_sealed().await;
    cluster.expect_whole_on_disk().await;
    cluster.command(&["bucket", "recode", "b00", "--code", "parity:3", "--wait"]).unwrap();
    cluster.s3.get("b00/small").await.expect(503).expect_text("master key `old`");
    cluster.s3.ask("HEAD b00/small", &[]).await.expect(200);
    assert!(cluster.server.log().contains("master key `old`"));
    assert!(cluster.command(&["status"]).unwrap().contains("master key `old`"));
    assert_eq!(cluster.check(), 1);
    assert_eq!(states(&cluster).await, [("old".into(), Default), ("old".into(), Missing)]);

    cluster.restart_with_master_keys(&[OLD_KEY]);
    cluster.until_all_up().await;
    cluster.read_all(&stored).await;
}

#[tokio::test]
async fn rotation_rewraps_every_key_and_secret_through_a_kill_and_writes_no_shard() {
    let mut cluster = Setup { locked: true, ..Setup::default() }.start().await;
    let (s3, early) = (cluster.s3.clone(), cluster.user("add early --read b00"));
    let [old_finance, new_finance] = ["A", "B"].map(|letter| format!("finance:{}A=", letter.repeat(42)));
    cluster.restart_with_master_keys(&[OLD_KEY, &old_finance]);
    cluster.until_all_up().await;
    s3.put("b00?encryption", ENCRYPTED_BY_DEFAULT).await.expect(200);
    let mut stored = cluster.fill(150, KIB).await;
    s3.send("PUT b00/books", &[(METHOD, "aws:kms"), (KEY_NAME, "finance")], "kept").await.expect(200);
    let (upload, part) = (s3.start_upload("b00/unfinished", &[]).await, marked(999));
    s3.put_part("b00/unfinished", &upload, 1, &part).await.expect(200);
    let session = s3.with_key_in(cluster.user("add late --read b00").s3.call("GetSessionToken", &[]).await);
    cluster.until_sealed().await;
    let places = async |cluster: &Cluster| cluster.admin.locate("b00", "books").await.unwrap().stripes[0].id;
    let before = places(&cluster).await;

    let all = [NEW_KEY, &new_finance, OLD_KEY, &old_finance];
    cluster.restart_with_master_keys(&all);
    eventually("it has begun", async || states(&cluster).await[1].1 == InUse).await;
    cluster.restart_with_master_keys(&all);
    eventually("the old keys are unused", async || {
        Vec::from_iter(states(&cluster).await.into_iter().map(|(_, state)| state))
            == [Default, InUse, Unused, Unused]
    })
    .await;
    assert_eq!(places(&cluster).await, before);

    cluster.restart_with_master_keys(&all[..2]);
    cluster.until_all_up().await;
    s3.complete("b00/unfinished", &upload, &[(1, &part)]).await.expect(200);
    stored.push(("b00/unfinished".into(), part));
    cluster.lose_the_catalog();
    cluster.until_all_up().await;
    cluster.read_all(&stored).await;
    for client in [&early.s3, &session] {
        assert_eq!(client.get("b00/books").await.expect_bytes(b"kept").header(KEY_NAME), "finance");
    }
    // The secret that was stored before there was a master key is now under one.
    cluster.restart_with_master_keys(&[]);
    cluster.until_all_up().await;
    early.s3.get("b00").await.expect(503).expect_text("master key `new`");
}

#[tokio::test]
async fn a_patch_that_takes_all_the_memory_can_still_read_its_edges() {
    let cluster =
        Setup { master_keys: OLD_KEY, server_flags: &["--max-inflight", "8MiB"], ..Setup::default() }
            .start()
            .await;
    let mut contents = random_bytes(3 * MIB, 0).to_vec();
    cluster.s3.send("PUT b00/a", BY_SERVER, contents.clone()).await.expect(200);
    cluster.s3.patch("b00/a", &mut contents, 99, &random_bytes(2 * MIB, 1)).await;
    cluster.s3.get("b00/a").await.expect_bytes(&contents);
}
