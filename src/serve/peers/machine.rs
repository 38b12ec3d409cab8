//! This machine's place among its peers: its name, its address and its ports.

use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::time::{Duration, Instant};

use anyhow::{Result, bail, ensure};

use super::etcd::Program;
use crate::serve::nodes::Site;
use crate::serve::{Arguments, LOOPBACK, Store};

/// Every machine is a member of etcd, which slows down with each.
const MAX_MACHINES: usize = 9;
/// A new container's name may take a while to lead to its address.
const NAME_PATIENCE: Duration = Duration::from_secs(30);

/// How far each is above the higher of the S3 and admin ports.
#[derive(Clone, Copy)]
pub enum Port {
    Greeting = 1,
    EtcdClients = 2,
    EtcdMembers = 3,
    /// Where a founder serves clients until its catalog is whole. Servers that are still running on an earlier one would
    /// otherwise find it empty, and begin a new cluster in it.
    Founding = 4,
    FirstNode = 9,
}

pub struct Machine {
    /// In order, this machine included.
    pub peers: Vec<String>,
    pub host: String,
    pub zone: String,
    pub etcd: Program,
    ip: IpAddr,
    admin_port: u16,
    pub base_port: u16,
}

impl Machine {
    pub async fn among(arguments: &Arguments) -> Result<Self> {
        let mut peers = arguments.peers.clone();
        peers.sort();
        if let Some(twice) = peers.windows(2).find(|pair| pair[0] == pair[1]) {
            bail!("--peers has {} twice", twice[0]);
        }
        ensure!(
            peers.len() >= 3,
            "--peers takes three machines or more, since most must be left when one fails"
        );
        ensure!(
            peers.len() <= MAX_MACHINES,
            "--peers takes at most {MAX_MACHINES} machines; run `fano server` and `fano node` for more"
        );
        let etcd = Program::find()?;
        let (host, ip) = identify(&peers, arguments.advertise.as_ref()).await?;

        let (s3, admin) = arguments.addresses(ip);
        ensure!(
            admin.ip() == ip || admin.ip().is_unspecified(),
            "the other machines must reach the admin port at {host}; write --admin-listen {host}:{}",
            admin.port()
        );
        let (base_port, folders) = (s3.port().max(admin.port()), arguments.folders.len());
        ensure!(
            s3.port() != 0 && admin.port() != 0,
            "with --peers the ports must be given, the same on every machine"
        );
        ensure!(
            folders <= Site::MAX_FOLDERS.into()
                && usize::from(base_port) + Port::FirstNode as usize + folders <= u16::MAX.into(),
            "there are too few ports above {base_port} for {folders} folders"
        );
        let zone = arguments.zone.clone().filter(|zone| !zone.is_empty()).unwrap_or(host.clone());
        Ok(Self { peers, host, zone, etcd, ip, admin_port: admin.port(), base_port })
    }

    pub fn ip(&self) -> IpAddr {
        self.ip
    }

    pub fn admin_address(&self) -> String {
        format!("{}:{}", self.host, self.admin_port)
    }

    /// Where this machine listens.
    pub fn socket(&self, port: Port) -> SocketAddr {
        (self.ip, self.base_port + port as u16).into()
    }

    pub fn url(&self, host: &str, port: Port) -> String {
        format!("https://{host}:{}", self.base_port + port as u16)
    }

    pub(in crate::serve) fn site(&self, store: &Store) -> Site {
        let scheme = if store.identity.is_some() { "https" } else { "http" };
        Site {
            ip: self.ip,
            advertised: Some((self.host.clone(), self.base_port + Port::FirstNode as u16)),
            zone: Some(self.zone.clone()),
            identity: store.identity.clone(),
            servers: self.peers.iter().map(|host| format!("{scheme}://{host}:{}", self.admin_port)).collect(),
        }
    }
}

/// Which of the peers this machine is, and its address.
async fn identify(peers: &[String], advertised: Option<&String>) -> Result<(String, IpAddr)> {
    let Some(host) = advertised else {
        let mut own = Vec::new();
        for host in peers {
            own.extend(own_address(host).await.map(|ip| (host.clone(), ip)));
        }
        ensure!(own.len() == 1, "say which of --peers this machine is, with --advertise");
        return Ok(own.remove(0));
    };
    ensure!(
        peers.contains(host),
        "--advertise {host} is none of --peers; write it just as it is written there"
    );
    let (began, is_a_name) = (Instant::now(), host.trim_matches(['[', ']']).parse::<IpAddr>().is_err());
    loop {
        match own_address(host).await {
            Some(ip) => {
                // Debian's hosts file gives a machine's own name such an address.
                if is_a_name && ip.is_loopback() && ip != LOOPBACK {
                    tracing::warn!(
                        "{host} leads to {ip} here, which no other machine can reach; see /etc/hosts"
                    );
                }
                return Ok((host.clone(), ip));
            }
            None if is_a_name && began.elapsed() < NAME_PATIENCE => {
                tokio::time::sleep(NAME_PATIENCE / 100).await
            }
            None => bail!("{host} is no address of this machine; check --advertise"),
        }
    }
}

/// An address of `host` that this machine can listen on.
async fn own_address(host: &str) -> Option<IpAddr> {
    let addresses = tokio::net::lookup_host(format!("{host}:0")).await.ok()?;
    addresses
        .filter(|&address| UdpSocket::bind(address).is_ok())
        .map(|address| address.ip())
        .min_by_key(IpAddr::is_ipv6)
}
