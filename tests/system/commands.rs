//! `fano demo`, `fano dev` and `fano codes`, as a user runs them.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Stdio};

use fano_client::{AdminClient, Http};
use rustix::process::{Pid, Signal, kill_process, test_kill_process};
use serde_json::{Value, json};

use crate::harness::*;

#[test]
fn the_demo_tells_its_story_and_cleans_up() {
    let dir = tempfile::tempdir().unwrap();
    let story = run(fano().arg("demo").env("TMPDIR", dir.path())).unwrap();
    for line in [
        "rebuilt from 3 nodes",
        "3 of the 14 survivors",
        "3 shards   6.0 MiB",
        "6 shards  12.0 MiB",
        "at once",
        "Verified",
    ] {
        assert!(story.contains(line), "no `{line}` in:\n{story}");
    }
    assert_eq!(dir.path().read_dir().unwrap().count(), 0);

    let file = dir.path().join("file");
    std::fs::write(&file, "x").unwrap();
    assert!(
        run(fano().args(["demo", "--code", "parity:3"]).arg(&file))
            .unwrap()
            .contains("survives one loss only")
    );
    assert!(run(fano().args(["demo", "no-such-file"])).unwrap_err().contains("cannot read no-such-file"));
}

struct Dev {
    child: Child,
    /// The server's, and then the nodes'.
    pids: Vec<Pid>,
    s3: S3,
    admin: AdminClient,
}

impl Dev {
    fn start(dir: &Path) -> Self {
        let mut child = fano()
            .args(["dev", "--port", "0"])
            .current_dir(dir)
            .stdout(Stdio::piped())
            .stderr(Stdio::null())
            .spawn()
            .unwrap();
        let lines = BufReader::new(child.stdout.as_mut().unwrap()).lines().map(Result::unwrap);
        let banner = Vec::from_iter(lines.take_while(|line| !line.contains("Ctrl-C"))).join("\n");
        let after = |marker| {
            banner
                .split(marker)
                .skip(1)
                .map(|rest| rest.split_whitespace().next().unwrap().trim_end_matches(['.', ',']))
        };
        let pids = after("pid ").map(|pid| Pid::from_raw(pid.parse().unwrap()).unwrap()).collect();
        let s3 = S3::new(after("S3 is at ").next().unwrap(), None, None);
        let signer = fano_client::Signer::new(
            "fano",
            after("AWS_SECRET_ACCESS_KEY=").next().unwrap().parse().unwrap(),
        );
        let admin = AdminClient::new(Http::plain(), after("dashboard at ").next().unwrap(), None);
        Self { child, pids, s3: s3.signed_by(Some(signer)), admin }
    }

    async fn stop(mut self, signal: Signal) -> std::process::ExitStatus {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
        let status = self.child.wait().unwrap();
        // An orphan may stay a zombie where nothing reaps it.
        let is_gone = |pid: &Pid| {
            let stat =
                std::fs::read_to_string(format!("/proc/{}/stat", pid.as_raw_nonzero())).unwrap_or_default();
            test_kill_process(*pid).is_err() || stat.contains(") Z")
        };
        eventually("every child is gone", async || self.pids.iter().all(is_gone)).await;
        status
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

#[tokio::test]
async fn dev_leaves_a_killed_node_dead_stops_its_children_and_keeps_its_data() {
    let (dir, body) = (tempfile::tempdir().unwrap(), random_bytes(MIB, 0));
    let dev = Dev::start(dir.path());
    assert_eq!(dev.pids.len(), 16);
    dev.s3.put("demo", "").await.expect(200);
    dev.s3.signed_by(None).put("demo/a", body.clone()).await.expect(200);
    kill_process(dev.pids[3], Signal::KILL).unwrap();
    let dead = async || {
        dev.admin.status().await.unwrap().nodes.iter().filter(|node| node.state.as_str() == "dead").count()
    };
    eventually("the node is declared dead", async || dead().await == 1).await;
    assert!(dev.stop(Signal::INT).await.success());

    let dev = Dev::start(dir.path());
    dev.s3.get("demo/a").await.expect_bytes(&body);
    dev.stop(Signal::KILL).await;
}

fn codes(arguments: &str) -> Value {
    serde_json::from_str(&run(fano().arg("codes").args(arguments.split(' ')).arg("--json")).unwrap()).unwrap()
}

#[test]
fn codes_print_the_promised_json() {
    let shown = codes("show PG:3");
    let expected = json!({"spec": "pg:3", "field": 3, "n": 13, "k": 6, "d": 6, "locality": 3, "cooperative_locality": 5, "availability": 4, "update_cost": 6});
    expected.as_object().unwrap().iter().for_each(|(name, value)| assert_eq!(&shown[name], value, "{name}"));
    assert_eq!((&shown["overhead"], &shown["plane"]["p_rank"]), (&json!(13.0 / 6.0), &json!(7)));
    assert_eq!(shown["generator"][1].as_array().unwrap()[..6], [0, 1, 0, 0, 0, 0]);
    assert_eq!(codes("show macdonald:3,2")["cooperative_locality"], Value::Null);

    let plan = codes("plan pg:4 --lost 0,3");
    assert_eq!((plan["helpers"].as_array().unwrap().len(), &plan["proven_minimal"]), (7, &json!(true)));
    assert_eq!(plan["peeling"]["steps"].as_array().unwrap().len(), 2);
    assert_eq!(
        fano().args(["codes", "plan", "parity:3", "--lost", "0,1", "--json"]).output().unwrap().status.code(),
        Some(1)
    );

    let table = codes("table hamming");
    let open = |name: &str| {
        table
            .as_array()
            .unwrap()
            .iter()
            .filter(|cell| cell["open_in_thesis"][name] == true && cell["proven_best"] == true)
            .count()
    };
    assert_eq!(open("locality") + open("cooperative_locality"), 25);
    assert_eq!(codes("list").as_array().unwrap().len(), 14);
    assert_eq!(codes("advise --nodes 8 --tolerate 2 --max-overhead 1.4")["codes"][0]["spec"], "rs:6,2");
    let recommended = codes("advise --machines 3 --disks 4")["recommended"].as_array().unwrap().clone();
    assert!(
        (2..=4).contains(&recommended.len()) && recommended[0]["spec"] == "hamming:4,5",
        "{recommended:?}"
    );
    assert!(recommended.iter().all(|code| code["writes_without_a_machine"] == true));
}

#[test]
fn codes_explain_themselves_and_their_refusals() {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join("My Code.csv"), "\u{FEFF}1;0;1;1\r\n0;1;1;-1\r\n").unwrap();
    let text = |arguments: &[&str]| {
        run(fano().arg("codes").args(arguments).current_dir(dir.path())).unwrap_or_else(|error| error)
    };
    for (arguments, expected) in [
        (&["show", "matrix:My Code.csv,gf3"][..], "inline:3:11/12 is a [4,2,3] code over GF(3)"),
        (&["show", "matrix:My Code.csv"], "line 2: -1 is outside GF(2)"),
        (&["show", "matrix:/dev/zero"], "limit of 1 MiB"),
        (&["show", "pg:7"], "d = 14 is an upper bound"),
        (&["plan", "pg:2", "--lost", "0,3,5,6"], "stopping set {0, 3, 5, 6}"),
        (&["plan", "pg:2", "--lost", "7"], "its shards are 0 to 6"),
        (&["table", "hamming"], "The 25 marked"),
        (&["advise", "--nodes", "2", "--tolerate", "2"], "add nodes"),
    ] {
        assert!(text(arguments).contains(expected), "{arguments:?}: {}", text(arguments));
    }
}

#[test]
fn a_closed_pipe_is_not_an_error() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let output = fano().args(["codes", "list"]).stdout(writer).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty());
}

#[tokio::test]
async fn bench_measures_checks_and_cleans_up() {
    let cluster = Setup { locked: true, ..Setup::default() }.start().await;
    let bench = |flags: &str| {
        let flags = format!("bench --endpoint {} --size 1500KiB --duration 200ms {flags}", cluster.s3.url);
        cluster.command(&Vec::from_iter(flags.split(' ')))
    };
    assert!(bench("--operations put,get,list").unwrap().contains("LIST"));
    cluster.s3.get("fano-bench").await.expect_error(404, "NoSuchBucket");

    let report: Value =
        serde_json::from_str(&bench("--operations put --objects 1 --keep --json").unwrap()).unwrap();
    let put = &report["results"][0];
    assert_eq!(
        (&put["operation"], &put["requests"], &put["bytes"]),
        (&"put".into(), &1.into(), &1_536_000.into())
    );
    assert!(put["latency_ms"]["p99"].as_f64() > Some(0.0));
    bench("--operations get").unwrap();
    let key = cluster.s3.get("fano-bench").await.values("Key").remove(0);
    cluster.s3.put(&format!("fano-bench/{key}"), "something else").await.expect(200);
    assert!(bench("--operations get").unwrap_err().contains("came back with other bytes"));
}

#[tokio::test]
async fn the_kernels_can_be_forced_to_any_tier_that_the_processor_has() {
    for tier in fano_codes::Tier::available().iter().map(ToString::to_string) {
        let cluster =
            Setup { server_flags: &["--log", "debug", "--kernels", &tier], ..Setup::default() }.start().await;
        assert!(cluster.server.log().contains(&format!("coding with the {tier} kernels")));
    }
    let refusal = run(fano().args(["node", "--dir", "unused"]).env("FANO_KERNELS", "mmx")).unwrap_err();
    assert!(refusal.contains("this processor can run portable"), "{refusal}");
}
