//! The root docker-compose.yml, on an image built around the binary under test.

use std::path::Path;
use std::process::Command;

use fano_client::{AdminClient, Http};
use fano_protocol::admin::{NodeState, Status};

use crate::harness::*;

/// A Compose project that is taken down, volumes and all, when this is dropped.
struct Project {
    name: String,
}

impl Project {
    fn command(&self) -> Command {
        let has_plugin = run(Command::new("docker").args(["compose", "version"])).is_ok();
        let mut command = Command::new(if has_plugin { "docker" } else { "docker-compose" });
        command
            .args(has_plugin.then_some("compose"))
            .args(["-p", &self.name])
            .current_dir(env!("CARGO_MANIFEST_DIR"));
        command.env("FANO_PORT", "0").env("FANO_ADMIN_PORT", "0");
        command
    }

    fn run(&self, arguments: &str) -> String {
        run(self.command().args(arguments.split(' '))).unwrap()
    }

    fn url(&self, port: u16) -> String {
        let address = self.run(&format!("port server {port}"));
        assert!(address.starts_with("127.0.0.1:"), "published on {address}");
        format!("http://{}", address.trim())
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        _ = run(self.command().args(["down", "--volumes", "--timeout", "1"]));
    }
}

/// Builds the image that the Compose file names, from nothing but the binary and its libraries, with the
/// settings of deploy/Dockerfile's last stage.
fn build_image() {
    let (context, binary) = (tempfile::tempdir().unwrap(), env!("CARGO_BIN_EXE_fano"));
    let libraries = run(Command::new("ldd").arg(binary)).unwrap();
    let libraries =
        libraries.split_whitespace().filter(|word| word.starts_with('/')).map(|path| (path, path));
    for (from, to) in libraries.chain([(binary, "/usr/local/bin/fano")]) {
        let to = context.path().join(format!("root{to}"));
        std::fs::create_dir_all(to.parent().unwrap()).unwrap();
        std::fs::copy(from, to).unwrap();
    }
    std::fs::create_dir(context.path().join("data")).unwrap();
    let original =
        std::fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy/Dockerfile")).unwrap();
    let settings = &original[original.find("\nUSER").unwrap()..];
    let dockerfile = format!(
        "FROM scratch\nCOPY root /\nCOPY --chown=10001:10001 data /data\nENV PATH=/usr/local/bin{settings}"
    );
    std::fs::write(context.path().join("Dockerfile"), dockerfile).unwrap();
    run(Command::new("docker").args(["build", "--tag", "fano:local"]).arg(context.path())).unwrap();
}

#[tokio::test]
#[ignore = "needs Docker and Compose"]
async fn a_killed_container_is_repaired_from_three_helpers() {
    build_image();
    let project = Project { name: format!("fano-test-{}", std::process::id()) };
    project.run("up --detach --no-build");
    let connect = || {
        (S3::new(&project.url(9000), None, None), AdminClient::new(Http::plain(), &project.url(9001), None))
    };
    let (s3, admin) = connect();
    let up = |status: Status| status.nodes.iter().filter(|node| node.state == NodeState::Up).count();
    eventually("15 nodes are up", async || admin.status().await.is_ok_and(|status| up(status) == 15)).await;

    s3.put("demo", "").await.expect(200);
    let bodies = Vec::from_iter((0..20).map(|seed| random_bytes(MIB, seed)));
    for (key, body) in bodies.iter().enumerate() {
        s3.put(&format!("demo/{key}"), body.clone()).await.expect(200);
    }
    let read_all = async |s3: &S3| {
        for (key, body) in bodies.iter().enumerate() {
            s3.get(&format!("demo/{key}")).await.expect_bytes(body);
        }
    };
    project.run("kill node3");
    read_all(&s3).await;
    let is_healed = |status: Status| {
        status.stripes.degraded == 0
            && status.nodes.iter().any(|node| node.address == "node3:9010" && node.state == NodeState::Dead)
    };
    eventually("node3 is dead and repaired", async || is_healed(admin.status().await.unwrap())).await;

    let repairs = admin.repairs().await.unwrap().repairs;
    assert!(!repairs.is_empty() && repairs.iter().all(|repair| repair.helpers.len() == 3), "{repairs:?}");
    let metrics = Http::plain().metrics(admin.endpoint()).await.unwrap();
    assert_eq!(
        metric(&metrics, "fano_repair_read_bytes_total"),
        3 * metric(&metrics, "fano_repair_written_bytes_total")
    );
    let log = project.run("logs server");
    assert!(log.contains("node3:9010") && log.contains("is dead") && log.contains("from 3 helpers"), "{log}");

    // The data is in the volumes, not in the containers.
    project.run("down");
    project.run("up --detach --no-build");
    let (s3, admin) = connect();
    eventually("15 nodes are up again", async || admin.status().await.is_ok_and(|status| up(status) == 15))
        .await;
    read_all(&s3).await;
}
