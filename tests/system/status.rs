//! `fano status`, `locate` and `repairs`, and the routes behind the dashboard.

use std::io::{BufRead, BufReader};
use std::process::Stdio;

use fano_protocol::admin::WorkerStatus;

use crate::harness::*;

#[tokio::test]
async fn a_watched_repair_is_reported_as_the_nodes_counted_it() {
    let server_flags = &["--repair-bandwidth", "100KiB", "--repair-concurrency", "1"];
    let mut cluster = Setup {
        nodes: 11,
        code: "hamming:4,5",
        dead_after: "4s",
        server_flags,
        locked: true,
        ..Setup::unpacked()
    }
    .start()
    .await;
    cluster.fill(20, 60 * KIB).await;
    let status = cluster.command(&["status"]).unwrap();
    assert!(
        status.starts_with("Your data is safe: the worst stripe survives the loss of 2 more nodes."),
        "{status}"
    );
    let victim = cluster.holders("b00/0").await[0][3];
    let located = cluster.command(&["locate", "b00/0"]).unwrap();
    assert!(located.lines().nth(2 + 3).unwrap().contains(cluster.nodes[victim].address()), "{located}");

    let mut watch = cluster.prepare(&["status", "--watch"]).stdout(Stdio::piped()).spawn().unwrap();
    cluster.nodes[victim].kill();
    let lines = BufReader::new(watch.stdout.take().unwrap()).lines().map(Result::unwrap);
    let lines = Vec::from_iter(lines.take_while(|line| !line.starts_with("The last repair")));
    _ = (watch.kill(), watch.wait());
    for words in ["10 up, 1 dead", "loss of 1 more node", "s left. It read"] {
        assert!(lines.iter().any(|line| line.contains(words)), "{words}: {lines:#?}");
    }

    let (round, repairs) = (cluster.status().await.repair.unwrap(), cluster.command_json(&["repairs"]));
    let read = cluster.node_total(r#"fano_node_read_bytes_total{purpose="repair"}"#).await;
    assert_eq!((round.bytes_read, round.reed_solomon_bytes, round.stripes_left), (read, 2 * read, 0));
    assert_eq!(repairs["repairs"].as_array().unwrap().len() as u64, round.stripes_done);
    let table = cluster.command(&["repairs", "--last", "1"]).unwrap();
    assert!(table.lines().count() == 2 && table.contains("30.0 KiB       60.0 KiB"), "{table}");
}

#[tokio::test]
async fn every_background_worker_is_listed_with_what_it_has_done() {
    let cluster = Setup { server_flags: &["--gc-grace", "0s"], ..Setup::unpacked() }.start().await;
    cluster.fill(3, 100).await;
    cluster.command(&["scrub", "--wait"]).unwrap();
    let has_run = |worker: &WorkerStatus| worker.steps > 0 && worker.last_error.is_none();
    cluster.until("every worker has run", |status| status.workers.iter().all(has_run)).await;
    eventually("the scrubber has reported", async || {
        let table = cluster.command(&["status", "--workers"]).unwrap();
        let row =
            |name| table.lines().find(|line| line.starts_with(name)).unwrap_or_else(|| panic!("{table}"));
        row("repair ").contains("stripes wait for repair") && row("scrubber ").contains("checked 12 shards")
    })
    .await;

    let manual = include_str!("../../docs/operations.md");
    for worker in cluster.status().await.workers {
        assert!(manual.contains(&format!("| `{}` |", worker.name)), "the manual lacks {}", worker.name);
    }
}

#[tokio::test]
async fn the_admin_port_serves_objects_only_with_the_token_and_never_as_pages() {
    let cluster = Setup { locked: true, ..Setup::unpacked() }.start().await;
    let (admin, bearer) =
        (cluster.s3.at(&cluster.server.urls[1]).signed_by(None), format!("Bearer {ADMIN_TOKEN}"));
    let (token, page) =
        ([("authorization", &*bearer), ("content-type", "text/html")], "<script>alert(1)</script>");
    admin.send("PUT api/v1/s3/b00/page", &token, page).await.expect(200);
    admin
        .send("PATCH api/v1/s3/b00/page", &[token[0], ("content-range", "bytes 0-0/*")], "<")
        .await
        .expect(200);
    for route in ["s3", "s3/", "s3/b00", "s3/b00/page", "code?spec=pg:2", "plan?spec=pg:2&lost=0"] {
        admin.get(&format!("api/v1/{route}")).await.expect(401);
        admin.ask(&format!("GET api/v1/{route}"), &token).await.expect(200);
    }
    admin.put("api/v1/s3/b00/page", "").await.expect(401);
    for (form, status) in [("path=b00/page", 401), ("path=b00/page&token=wrong", 401), ("token=wrong", 400)] {
        admin.send("POST api/v1/download", &[], form).await.expect(status);
    }
    let by_form = admin.send("POST api/v1/download", &[], format!("path=b00/page&token={ADMIN_TOKEN}")).await;
    for reply in
        [by_form, admin.ask("GET api/v1/s3/b00/page?response-content-disposition=inline", &token).await]
    {
        let reply = reply.expect_bytes(page.as_bytes());
        assert!(reply.header("content-disposition").starts_with("attachment"));
        assert!(reply.header("content-security-policy").starts_with("sandbox"));
    }
    for question in ["code?spec=matrix:/etc/hostname", "plan?spec=pg:2&lost=7", "plan?spec=pg:2&lost=x"] {
        admin.ask(&format!("GET api/v1/{question}"), &token).await.expect(400);
    }
    admin.get("").await.expect_text("<title>Fano</title>");
}
