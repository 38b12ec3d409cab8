//! `fano put`, `get`, `ls` and `rm`.

use std::fs;
use std::io::Write;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use crate::harness::*;

async fn locked_cluster() -> Cluster {
    Setup { locked: true, ..Setup::default() }.start().await
}

/// What a proxy does to a connection once it has carried 1 MiB towards the client.
#[derive(Clone, Copy)]
pub enum Mischief {
    Cut,
    FlipABit,
    Stall,
}

/// Returns its URL. Connections get the `mischiefs` in turn, and later ones none.
pub async fn proxy(cluster: &Cluster, mischiefs: &[Mischief]) -> String {
    let (listener, upstream) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), cluster.server.address().to_owned());
    let (url, mut mischiefs) = (format!("http://{}", listener.local_addr().unwrap()), mischiefs.to_vec());
    tokio::spawn(async move {
        while let Ok((client, _)) = listener.accept().await {
            let (server, mischief) = (TcpStream::connect(&upstream).await.unwrap(), mischiefs.pop());
            let ((mut from_client, mut to_client), (mut from_server, mut to_server)) =
                (client.into_split(), server.into_split());
            tokio::spawn(async move { tokio::io::copy(&mut from_client, &mut to_server).await });
            tokio::spawn(async move {
                tokio::io::copy(&mut (&mut from_server).take(MIB as u64), &mut to_client).await?;
                match mischief {
                    Some(Mischief::Cut) => return Ok(0),
                    Some(Mischief::FlipABit) => to_client.write_u8(from_server.read_u8().await? ^ 1).await?,
                    Some(Mischief::Stall) => std::future::pending().await,
                    None => {}
                }
                tokio::io::copy(&mut from_server, &mut to_client).await
            });
        }
    });
    url
}

fn names_in(cluster: &Cluster, folder: &str) -> Vec<String> {
    let entries = fs::read_dir(cluster.path(folder)).into_iter().flatten();
    entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect()
}

#[tokio::test]
async fn a_folder_goes_up_is_listed_comes_back_and_is_removed() {
    let cluster = locked_cluster().await;
    let files = [
        ("a b+c%.html", 5),
        ("deep/er/large", 49 * MIB),
        ("deep/exact", 24 * MIB),
        ("empty", 0),
        ("new\nline", 9),
    ];
    fs::create_dir_all(cluster.path("site/deep/er")).unwrap();
    for (name, length) in files {
        fs::write(cluster.path(&format!("site/{name}")), random_bytes(length, 1)).unwrap();
    }
    assert_eq!(
        cluster.command(&["put", "site", "b00/v1"]).unwrap(),
        "Stored 5 files (73.0 MiB) under b00/v1/.\n"
    );
    assert!(cluster.s3.ask("HEAD b00/v1/deep/er/large", &[]).await.header("etag").ends_with("-3\""));
    assert_eq!(cluster.s3.get("b00/v1/a%20b%2Bc%25.html").await.header("content-type"), "text/html");
    cluster.command(&["put", "site/empty", "s3://b00/v10/", "--code", "rs:3,1"]).unwrap();
    assert_eq!(cluster.s3.get("b00/v10/empty").await.header("x-fano-code"), "rs:3,1");

    assert!(cluster.command(&["ls"]).unwrap().ends_with("  b00\n"));
    assert_eq!(cluster.command_json(&["ls", "b00"])["folders"], json!(["v1/", "v10/"]));
    let listing = cluster.command(&["ls", "b00/v1/"]).unwrap();
    let expected = [
        "       5 B  v1/a b+c%.html",
        "    folder  v1/deep/",
        "       0 B  v1/empty",
        "       9 B  v1/new\\nline",
    ];
    assert_eq!(Vec::from_iter(listing.lines().map(|line| &line[21..])), expected);

    let saved = cluster.command_json(&["get", "b00/v1/", "back"]);
    for ((name, length), saved) in files.into_iter().zip(saved["objects"].as_array().unwrap()) {
        assert!(
            fs::read(cluster.path(&format!("back/{name}"))).unwrap() == random_bytes(length, 1),
            "{name}"
        );
        assert_eq!(saved["verified"], "CRC64NVME");
    }

    for mistake in [
        &["rm", "b00/v1/empty", "b00/v1/typo"][..],
        &["rm", "b00/v1/"],
        &["rm", "b00"],
        &["rm", "-r", "b00/v"],
    ] {
        cluster.command(mistake).unwrap_err();
    }
    assert_eq!(cluster.command_json(&["rm", "-r", "b00/v1"]), json!({ "deleted": 5 }));
    assert_eq!(cluster.command(&["rm", "b00/v10/empty"]).unwrap(), "Deleted 1 object.\n");
    assert_eq!(cluster.command(&["ls", "-r", "b00"]).unwrap(), "");
}

#[tokio::test]
async fn no_key_leads_out_of_the_folder_or_is_taken_for_its_bucket() {
    let cluster = locked_cluster().await;
    fs::write(cluster.path("file"), "contents").unwrap();
    for key in ["b00/.", "b00/..", "b00/../escaped", "b00//absolute", "b00/both", "b00/both/ways", "b00/fine"]
    {
        cluster.command(&["put", "file", key]).unwrap();
    }
    cluster.s3.put("b00/marker/", "").await.expect(200);
    let refusal = cluster.command(&["get", "b00", "out"]).unwrap_err();
    assert!(
        refusal.matches("no plain path").count() == 4 && refusal.contains("5 objects could not be saved"),
        "{refusal}"
    );
    assert!(
        cluster.path("out/fine").is_file()
            && cluster.path("out/marker").is_dir()
            && !cluster.path("escaped").exists()
    );
    assert_eq!(cluster.command(&["get", "b00/..", "-"]).unwrap(), "contents");
    assert_eq!(cluster.command_json(&["rm", "-r", "b00"]), json!({ "deleted": 8 }));
    cluster.s3.get("b00").await.expect(200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_download_resumes_and_one_that_fails_leaves_the_old_file_alone() {
    let (cluster, contents) = (locked_cluster().await, random_bytes(5 * MIB, 1));
    cluster.s3.put("b00/plain", contents.clone()).await.expect(200);
    let url = proxy(&cluster, &[Mischief::Cut; 2]).await;
    assert_eq!(
        cluster.command_json(&["get", "b00/plain", "out/", "--endpoint", &url])["objects"][0]["verified"],
        "MD5"
    );
    cluster.command(&["put", "out/plain", "b00/summed"]).unwrap();

    for (key, checksum) in [("b00/plain", "MD5"), ("b00/summed", "CRC64NVME")] {
        let url = proxy(&cluster, &[Mischief::FlipABit]).await;
        assert!(
            cluster.command(&["get", key, "out/plain", "--endpoint", &url]).unwrap_err().contains(checksum)
        );
    }
    assert!(cluster.command(&["get", "b00/none", "out/plain"]).unwrap_err().contains("does not exist"));
    let url = proxy(&cluster, &[Mischief::Stall]).await;
    let stalled = cluster
        .prepare(&["get", "b00/plain", "out/plain", "--endpoint", &url])
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    eventually("it has begun", async || names_in(&cluster, "out").len() == 2).await;
    kill_process(Pid::from_child(&stalled), Signal::INT).unwrap();
    assert_eq!(stalled.wait_with_output().unwrap().stderr, b"error: interrupted\n");
    assert!(
        names_in(&cluster, "out") == ["plain"] && fs::read(cluster.path("out/plain")).unwrap() == contents
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn objects_without_a_checksum_of_their_whole_are_verified_too() {
    let (cluster, parts) = (locked_cluster().await, [5 * MIB, 6 * MIB, 9].map(|size| random_bytes(size, 1)));
    let (s3, numbered) = (&cluster.s3, Vec::from_iter((1..).zip(&parts)));
    for path in ["b00/parts", "b00/patched-parts"] {
        let upload = s3.start_upload(path, &[]).await;
        for (number, part) in &numbered {
            s3.put_part(path, &upload, *number, part).await.expect(200);
        }
        s3.complete(path, &upload, &numbered).await.expect(200);
    }
    let (mut patched_parts, mut patched) = (parts.concat(), random_bytes(65 * MIB, 1).to_vec());
    s3.patch("b00/patched-parts", &mut patched_parts, 7, b"new").await;
    s3.put("b00/patched", patched.clone()).await.expect(200);
    s3.patch("b00/patched", &mut patched, 65 * MIB - 1, b"new").await;

    for (key, contents, checksum) in [
        ("b00/parts", parts.concat(), "MD5 of parts"),
        ("b00/patched-parts", patched_parts, "CRC64NVME"),
        ("b00/patched", patched, "CRC64NVME"),
    ] {
        assert_eq!(cluster.command_json(&["get", key, "out"])["objects"][0]["verified"], checksum);
        let url = proxy(&cluster, &[Mischief::FlipABit; 8]).await;
        assert!(
            cluster.command(&["get", key, "out", "--endpoint", &url]).unwrap_err().contains("do not match")
        );
        assert!(fs::read(cluster.path("out")).unwrap() == contents, "{key}");
    }
    s3.ask("HEAD b00/patched", &[("x-fano-range-checksum", "CRC32")]).await.expect(400);
}

#[tokio::test]
async fn nothing_is_written_through_a_link_that_leads_out_of_the_folder() {
    let cluster = Setup::default().start().await;
    ["out/real", "elsewhere"].iter().for_each(|folder| fs::create_dir_all(cluster.path(folder)).unwrap());
    fs::write(cluster.path("elsewhere/precious"), "untouched").unwrap();
    for (link, target) in [
        ("folder", "../elsewhere"),
        ("file", "../elsewhere/precious"),
        ("dangling", "../elsewhere/new"),
        ("inside", "real"),
    ] {
        std::os::unix::fs::symlink(target, cluster.path("out").join(link)).unwrap();
    }
    for key in ["folder/deep/a", "folder/marker/", "file", "dangling", "inside/a"] {
        cluster.s3.put(&format!("b00/{key}"), if key.ends_with('/') { "" } else { "new" }).await.expect(200);
    }
    let refusal = cluster.command(&["get", "b00", "out"]).unwrap_err();
    assert_eq!(refusal.matches("symbolic link that leads out").count(), 4, "{refusal}");
    assert!(cluster.command(&["get", "b00/file", "out"]).unwrap_err().contains("symbolic link"));
    assert_eq!(
        (names_in(&cluster, "elsewhere"), names_in(&cluster, "out/real")),
        (vec!["precious".into()], vec!["a".into()])
    );
    assert_eq!(fs::read(cluster.path("elsewhere/precious")).unwrap(), b"untouched");
}

#[tokio::test]
async fn an_upload_from_a_pipe_outlasts_its_server_and_one_that_is_interrupted_leaves_nothing() {
    let (mut cluster, contents) = (locked_cluster().await, random_bytes(50 * MIB, 1));
    for is_interrupted in [true, false] {
        let mut upload = cluster.prepare(&["put", "-", "b00/piped"]);
        let mut upload =
            upload.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        let mut pipe = upload.stdin.take().unwrap();
        pipe.write_all(&contents[..25 * MIB]).unwrap();
        if is_interrupted {
            kill_process(Pid::from_child(&upload), Signal::INT).unwrap();
            assert!(!upload.wait().unwrap().success());
            cluster.s3.get("b00/piped").await.expect(404);
        } else {
            cluster.restart_server();
            pipe.write_all(&contents[25 * MIB..]).unwrap();
            drop(pipe);
            let output = upload.wait_with_output().unwrap();
            assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        }
        assert_eq!(cluster.s3.get("b00?uploads").await.values("UploadId"), [""; 0]);
    }
    cluster.s3.get("b00/piped").await.expect_bytes(&contents);

    for command in
        [&["get", "b00/piped", "-"][..], &["ls", "b00"], &["status", "--watch"], &["completions", "bash"]]
    {
        let (_, closed) = std::io::pipe().map(|(reader, writer)| (drop(reader), writer)).unwrap();
        let output = cluster.prepare(command).stdout(closed).output().unwrap();
        assert!(output.status.success() && output.stderr.is_empty(), "{command:?}: {output:?}");
    }
}

#[tokio::test]
async fn ordinary_mistakes_are_named_and_change_nothing() {
    let cluster = Setup::default().start().await;
    let ([s3, admin], node) = ([0, 1].map(|port| &cluster.server.urls[port]), &cluster.nodes[0].urls[0]);
    cluster.s3.put("b00/dir/a", "a").await.expect(200);
    for (mistake, remedy) in [
        ("bucket create b00/dir/a".to_owned(), "name alone"),
        ("bucket rm b00/dir/a".into(), "name alone"),
        ("bucket create My_Bucket".into(), "small letters"),
        ("bucket rm s3://b00/".into(), "rm --recursive"),
        ("ls b01".into(), "bucket create"),
        ("get b00/dir out".into(), "end it with /"),
        ("rm b00/dir".into(), "pass --recursive"),
        ("rm -r b00/dir/a".into(), "leave --recursive out"),
        (format!("ls --endpoint {admin}"), "not the S3 port"),
        (format!("ls b00 --endpoint {admin}"), "admin port"),
        (format!("status --admin-endpoint {s3}"), "not the admin port"),
        (format!("status --admin-endpoint {node}"), "this is a node"),
    ] {
        let refusal = cluster.command(&Vec::from_iter(mistake.split(' '))).unwrap_err();
        assert!(refusal.contains(remedy), "{mistake}: {refusal}");
    }
    fano_client::ObjectClient::new(cluster.http.clone(), s3, None)
        .delete_bucket("b00/dir/a")
        .await
        .unwrap_err();
    cluster.s3.get("b00/dir/a").await.expect_bytes(b"a");
}
