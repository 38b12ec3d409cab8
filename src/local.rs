//! A cluster of child processes on loopback, for `fano dev` and `fano demo`.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use fano_client::{AdminClient, Http};
use fano_codes::Spec;
use fano_protocol::admin::{NodeState, Status};
use futures::future::join_all;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

pub const DEFAULT_NODES: usize = 15;
const START_TIMEOUT: Duration = Duration::from_secs(60);
const STOP_TIMEOUT: Duration = Duration::from_secs(8);
/// Settings that would point a child away from this cluster. Other `FANO_*` variables are passed on.
const NOT_INHERITED: [&str; 6] =
    ["FANO_ADVERTISE", "FANO_CATALOG", "FANO_ROLES", "FANO_TLS_CERT", "FANO_TLS_KEY", "FANO_TLS_CA"];

pub struct Plan<'a> {
    pub dir: &'a Path,
    pub nodes: usize,
    pub code: &'a Spec,
    /// S3's port, which the others follow. 0 takes any free ones.
    pub port: u16,
    pub dead_after: &'a str,
    pub variables: &'a [(&'a str, &'a str)],
}

#[derive(Default)]
pub struct LocalCluster {
    /// The server, and then the nodes.
    pub processes: Vec<Process>,
}

pub struct Process {
    pub name: String,
    pub pid: u32,
    pub urls: Vec<String>,
    pub log: PathBuf,
    pub child: Child,
}

impl LocalCluster {
    /// Returns once every node is up. Whether or not it succeeds, call [`LocalCluster::stop`].
    pub async fn start(&mut self, plan: &Plan<'_>) -> Result<AdminClient> {
        let needed = plan.code.build().n();
        ensure!(
            needed <= plan.nodes,
            "the code {} needs {needed} nodes, and there are {}; pass --nodes {needed} or more",
            plan.code,
            plan.nodes
        );
        ensure!(
            usize::from(plan.port) + 9 + plan.nodes <= u16::MAX.into(),
            "there are too few ports above {} for the nodes",
            plan.port
        );
        let address = |offset: usize| {
            format!("127.0.0.1:{}", if plan.port == 0 { 0 } else { usize::from(plan.port) + offset })
        };

        let (s3, admin, code) = (address(0), address(1), plan.code.to_string());
        let flags = [
            "--listen",
            &s3,
            "--admin-listen",
            &admin,
            "--code",
            &code,
            "--dead-after",
            plan.dead_after,
            "--anonymous",
        ];
        self.processes.push(Process::spawn(plan, "server", "server".into(), &flags)?);
        self.processes[0].wait_until_listening().await?;
        let admin = self.processes[0].urls[1].clone();
        for index in 0..plan.nodes {
            let flags = ["--listen", &address(10 + index), "--join", &admin];
            self.processes.push(Process::spawn(plan, "node", format!("node{}", index + 1), &flags)?);
        }
        for node in &mut self.processes[1..] {
            node.wait_until_listening().await?;
        }

        let admin = AdminClient::new(Http::plain(), &admin, None);
        let all_up = |status: &Status| {
            status.nodes.iter().filter(|node| node.state == NodeState::Up).count() >= plan.nodes
        };
        wait_for(&admin, START_TIMEOUT, all_up)
            .await
            .with_context(|| format!("the nodes did not join; see the logs in {}", plan.dir.display()))?;
        Ok(admin)
    }

    pub fn server(&self) -> &Process {
        &self.processes[0]
    }

    pub fn nodes(&self) -> &[Process] {
        &self.processes[1..]
    }

    /// The server goes first, so that it finishes its requests and sees no node die.
    pub async fn stop(mut self) {
        if let Some((server, nodes)) = self.processes.split_first_mut() {
            server.stop().await;
            join_all(nodes.iter_mut().map(Process::stop)).await;
        }
    }
}

pub async fn wait_for(
    admin: &AdminClient,
    limit: Duration,
    is_done: impl Fn(&Status) -> bool,
) -> Result<Status> {
    let started = Instant::now();
    loop {
        let status = admin.status().await?;
        if is_done(&status) {
            return Ok(status);
        }
        ensure!(started.elapsed() < limit, "gave up after {limit:?}");
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

impl Process {
    fn spawn(plan: &Plan, role: &str, name: String, flags: &[&str]) -> Result<Self> {
        let log = plan.dir.join(format!("{name}.log"));
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args([role, "--supervised", "--dir"])
            .arg(plan.dir.join(&name))
            .args(flags)
            .envs(plan.variables.iter().copied());
        NOT_INHERITED.iter().for_each(|variable| _ = command.env_remove(variable));
        // A group of its own keeps the terminal's Ctrl-C from it, so that stopping happens in order.
        command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(File::create(&log)?)
            .process_group(0)
            .kill_on_drop(true);
        let child = command.spawn().with_context(|| format!("cannot start {name}"))?;
        Ok(Self { name, pid: child.id().unwrap_or_default(), urls: Vec::new(), log, child })
    }

    async fn wait_until_listening(&mut self) -> Result<()> {
        let mut lines = BufReader::new(self.child.stdout.take().context("standard output is piped")?).lines();
        let line = tokio::time::timeout(START_TIMEOUT, lines.next_line()).await.ok().transpose()?.flatten();
        let Some(urls) = line.as_deref().and_then(|line| line.strip_prefix("listening on ")) else {
            let log = std::fs::read_to_string(&self.log).unwrap_or_default();
            bail!("{} did not start: {}", self.name, log.trim().trim_start_matches("error: "));
        };
        self.urls = urls.split(' ').map(Into::into).collect();
        Ok(())
    }

    /// `HOST:PORT`.
    pub fn address(&self) -> &str {
        self.urls[0].trim_start_matches("http://")
    }

    async fn stop(&mut self) {
        // Waiting closes its standard input, which is its cue.
        if tokio::time::timeout(STOP_TIMEOUT, self.child.wait()).await.is_err() {
            _ = self.child.kill().await;
        }
    }
}
