//! The node of each folder. Each has a port like any other node, but its own process reaches it without one.

use std::collections::BTreeSet;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Result, anyhow, bail};
use axum::Router;
use fano_client::Http;
use fano_daemon::listener::{self, Identity, ListenError};
use fano_node::{StartError, Started};
use fano_protocol::ClusterId;
use futures::future::join_all;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio_util::sync::CancellationToken;

use super::disks::Disks;
use super::{LOOPBACK, Store};

const FOLDER: &str = "node";
const INLINE_MAX_BYTES: u64 = 4 << 10;

/// Where the nodes listen, and whom they report to.
pub struct Site {
    pub ip: IpAddr,
    /// The name under which other machines reach this one, and the first port of its nodes.
    pub advertised: Option<(String, u16)>,
    pub zone: Option<String>,
    pub identity: Option<Identity>,
    pub servers: Vec<String>,
}

pub struct Nodes {
    pub urls: Vec<String>,
    /// `None` if none of them has ever joined one.
    pub cluster: Option<ClusterId>,
    started: Vec<Started>,
    running: JoinSet<()>,
    shutdown: CancellationToken,
}

impl Site {
    /// On loopback, and on any free ports.
    pub fn alone(server: String) -> Self {
        Self { ip: LOOPBACK, advertised: None, zone: None, identity: None, servers: vec![server] }
    }

    /// A folder keeps its port if it can, since status and the server know its node by that.
    fn assign_ports(&self, disks: &mut Disks) {
        let Some((_, first)) = self.advertised else { return };
        let range = first..first.saturating_add(Self::MAX_FOLDERS);
        let left_out = disks.left_out.iter().filter_map(|path| Some(disks.layout.folder(path)?.port));
        let mut taken = BTreeSet::from_iter(left_out);
        for disk in &mut disks.usable {
            disk.port = disk.port.filter(|&port| range.contains(&port) && taken.insert(port));
        }
        for disk in disks.usable.iter_mut().filter(|disk| disk.port.is_none()) {
            disk.port = range.clone().find(|&port| taken.insert(port));
        }
    }

    pub const MAX_FOLDERS: u16 = 256;
}

impl Nodes {
    /// Opens them all at once. They answer their own process from now on, and others once they [run](Nodes::run).
    pub async fn start(store: &Store, site: &Site) -> Result<Self> {
        site.assign_ports(&mut store.disks.borrow_mut());
        let folders = Vec::from_iter(
            store.disks.borrow().usable.iter().map(|disk| (disk.path().to_owned(), disk.port)),
        );
        let outcomes = join_all(folders.iter().map(|(path, port)| start_one(store, site, path, *port))).await;

        let (mut disks, mut started) = (store.disks.borrow_mut(), Vec::<(PathBuf, Started)>::new());
        for ((path, _), outcome) in folders.into_iter().zip(outcomes) {
            match outcome {
                Ok(node) => started.push((path, node)),
                Err(error @ StartError::Listen(_)) => return Err(error.into()),
                Err(error) => disks.leave_out(path, anyhow!(error))?,
            }
        }
        disks.check_some_are_left()?;
        let cluster = one_cluster(&started)?;
        let mut urls = Vec::new();
        for (disk, (_, node)) in disks.usable.iter_mut().zip(&started) {
            disk.port = node.address().rsplit_once(':').and_then(|(_, port)| port.parse().ok());
            serve_in_process(&store.http, node.address(), node.routes());
            urls.push(format!(
                "{}://{}",
                if site.identity.is_some() { "https" } else { "http" },
                node.address()
            ));
        }
        store.keys.save(&disks)?;
        let started = started.into_iter().map(|(_, node)| node).collect();
        Ok(Self { urls, cluster, started, running: JoinSet::new(), shutdown: CancellationToken::new() })
    }

    pub fn len(&self) -> usize {
        self.urls.len()
    }

    pub fn run(&mut self) {
        self.started.drain(..).for_each(|node| _ = self.running.spawn(node.run(self.shutdown.clone())));
    }

    pub async fn stop(mut self) {
        self.shutdown.cancel();
        while self.running.join_next().await.is_some() {}
    }
}

async fn start_one(
    store: &Store,
    site: &Site,
    folder: &std::path::Path,
    port: Option<u16>,
) -> Result<Started, StartError> {
    let start_on = async |port: u16| {
        let host = site.advertised.as_ref().map(|(host, _)| host);
        let config = fano_node::Config {
            dir: folder.join(FOLDER),
            listen: SocketAddr::new(site.ip, port),
            advertise: host.map(|host| format!("{host}:{port}")),
            join: site.servers.clone(),
            zone: site.zone.clone(),
            limits: fano_node::Limits { inline_max_bytes: INLINE_MAX_BYTES, capacity_bytes: None },
            secret: store.keys.secrets.cluster_secret.clone(),
            identity: site.identity.clone(),
            http: store.http.clone(),
        };
        let mut options = fano_node::Options::default();
        options.name =
            Some(format!("{}{}", host.map(|host| format!("{host}:")).unwrap_or_default(), folder.display()));
        // Opening a database blocks.
        let runtime = tokio::runtime::Handle::current();
        fano_daemon::blocking(move || runtime.block_on(fano_node::start_with(config, options))).await
    };
    match start_on(port.unwrap_or(0)).await {
        Err(StartError::Listen(ListenError::InUse(_))) if site.advertised.is_none() => start_on(0).await,
        outcome => outcome,
    }
}

fn one_cluster(nodes: &[(PathBuf, Started)]) -> Result<Option<ClusterId>> {
    let mut joined = nodes.iter().filter_map(|(path, node)| Some((path.display(), node.cluster()?)));
    let Some((first, cluster)) = joined.next() else { return Ok(None) };
    match joined.find(|(_, other)| *other != cluster) {
        Some((other, _)) => bail!("{first} and {other} belong to different stores; list the folders of one"),
        None => Ok(Some(cluster)),
    }
}

pub fn serve_in_process(http: &Http, address: &str, routes: watch::Receiver<Router>) {
    http.serve_in_process(address, move |request| {
        let answering = listener::answer(routes.borrow().clone(), request.map(axum::body::Body::new));
        async move { answering.await.map(|body| reqwest::Body::wrap_stream(body.into_data_stream())) }
    });
}
