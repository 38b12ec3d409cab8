//! Everything of a server that depends on the catalog, for as long as one session with it lasts.
//!
//! Once a session has ended, the other servers no longer respect its pins, and another may be on duty. So nothing
//! of it is kept: the server builds all its parts anew, behind the same ports.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use axum::Router;
use fano_client::{Http, NodeClient};
use fano_daemon::metrics::Registry;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio::net::UdpSocket;
use tokio::task::JoinSet;

use crate::budget::MemoryBudget;
use crate::catalog::records::Server;
use crate::catalog::{Catalog, CatalogError, Place};
use crate::cluster::Cluster;
use crate::objects::{Objects, Recoder};
use crate::peers::{POLL_PAUSE, Peers};
use crate::registration::{evict_predecessor, register};
use crate::repair::{Repairer, Scrubber, keep_auditing};
use crate::stripes::{Collector, Stripes};
use crate::{Config, admin, s3};

pub struct Session {
    pub s3: Router,
    pub admin: Router,
    catalog: Catalog,
    workers: JoinSet<()>,
}

#[derive(Clone)]
pub struct Parts {
    pub stripes: Arc<Stripes>,
    pub objects: Arc<Objects>,
    pub repairer: Arc<Repairer>,
    pub scrubber: Arc<Scrubber>,
    pub recoder: Arc<Recoder>,
}

/// Outlasts sessions, as their requests may.
pub struct Memory {
    streams: MemoryBudget,
    /// Bodies that are buffered before their sender is known get a share of their own, so that strangers cannot
    /// crowd out the streams.
    buffered: MemoryBudget,
}

impl Memory {
    pub fn new(bytes: u64) -> Self {
        Self { streams: MemoryBudget::new(bytes - bytes / 8), buffered: MemoryBudget::new(bytes / 8) }
    }
}

impl Session {
    /// `admin_address` is where the admin port listens, and `is_first` says that this process has just started.
    pub async fn begin(
        config: &Config,
        memory: &Memory,
        catalog_pool: Http,
        admin_address: SocketAddr,
        is_first: bool,
    ) -> Result<Self, CatalogError> {
        let (registry, secret) = (Registry::default(), &config.access.cluster_secret);
        let catalog = Catalog::open_through(&config.catalog, catalog_pool).await?;
        let url = own_url(config, admin_address).await;
        let own = Server { url, is_gateway: config.listen.is_some(), can_repair: config.repairs };
        if is_first {
            evict_predecessor(&catalog, &own).await?;
        }
        let registration = register(&catalog, &own, &config.http, secret).await?;
        let (nodes, streams) = (NodeClient::new(config.http.clone(), secret.clone()), memory.streams.clone());
        let identity = registration.identity.clone();
        let cluster =
            Arc::new(Cluster::load(catalog.clone(), identity, nodes.clone(), config.dead_after).await?);
        let peers =
            Peers::join(catalog.clone(), cluster.clone(), &registration, config.http.clone(), secret.clone())
                .await?;

        let stripes = Arc::new(Stripes::new(
            catalog.clone(),
            cluster,
            peers,
            nodes,
            streams,
            config.hedge_budget_percent,
            &registry,
        ));
        let objects = Arc::new(Objects::new(catalog.clone(), stripes.clone(), config.code.clone()));
        let parts = Parts {
            repairer: Repairer::new(
                stripes.clone(),
                config.repair_concurrency,
                config.repair_bytes_per_second,
                &registry,
            )
            .into(),
            scrubber: Scrubber::new(stripes.clone(), config.scrub_every, config.scrub_bytes_per_second)
                .into(),
            recoder: Recoder::new(objects.clone(), config.recode_bytes_per_second, &registry).into(),
            objects,
            stripes,
        };
        let limits = s3::Limits { client_timeout: config.client_timeout, buffered: memory.buffered.clone() };
        let s3 = s3::router(
            parts.objects.clone(),
            config.access.clone(),
            limits,
            config.identity.is_some(),
            &registry,
        );
        Ok(Self {
            workers: parts.workers(config).collect(),
            admin: admin::router(parts, s3.clone(), config.access.clone(), registry),
            s3,
            catalog,
        })
    }

    /// Returns once the session has ended. May be cancelled.
    pub async fn run(&mut self) {
        tokio::select! {
            () = self.catalog.ended() => {}
            // Workers never return. A server whose repair has panicked must not go on looking well.
            Some(Err(error)) = self.workers.join_next() => std::panic::resume_unwind(error.into_panic()),
        }
    }

    pub async fn end(mut self) {
        self.workers.abort_all();
        self.catalog.end().await;
    }
}

impl Parts {
    fn workers(&self, config: &Config) -> impl Iterator<Item = BoxFuture<'static, ()>> {
        let (gc_grace, upload_expiry) = (config.gc_grace, config.upload_expiry);
        let always = [
            self.worker(async |parts| parts.stripes.cluster.keep_time().await),
            self.worker(async |parts| parts.stripes.peers.follow().await),
        ];
        let on_duty = [
            self.worker(async |parts| parts.stripes.cluster.declare_deaths().await),
            self.worker(async |parts| parts.stripes.listen_to_peers().await),
            self.worker(async |parts| parts.stripes.mirror.keep_fresh().await),
            self.worker(async |parts| keep_auditing(&parts.stripes).await),
            self.worker(|parts| parts.repairer.run()),
            self.worker(|parts| parts.repairer.keep_balance()),
            self.worker(async |parts| parts.scrubber.run().await),
            self.worker(async |parts| parts.recoder.run().await),
            self.worker(async move |parts| Collector::new(parts.stripes, gc_grace).run().await),
            self.worker(|parts| parts.stripes.keep_sweeping(gc_grace)),
            self.worker(async move |parts| parts.objects.expire_uploads(upload_expiry).await),
        ];
        let in_turn = |work| {
            self.worker(async |parts| {
                parts.stripes.peers.until_on_duty().await;
                while !parts.stripes.cluster.may_commit().await {
                    tokio::time::sleep(POLL_PAUSE).await;
                }
                work.await
            })
        };
        always.into_iter().chain(on_duty.map(in_turn))
    }

    fn worker<F: Future<Output = ()> + Send + 'static>(
        &self,
        work: impl FnOnce(Self) -> F,
    ) -> BoxFuture<'static, ()> {
        work(self.clone()).boxed()
    }
}

/// Where the nodes and the other servers reach the admin port.
async fn own_url(config: &Config, mut listening: SocketAddr) -> String {
    if let (Place::Etcd(etcd), None, true) =
        (&config.catalog, &config.advertise, listening.ip().is_unspecified())
    {
        for url in &etcd.urls {
            if let Some(ip) = address_towards(url, listening.ip()).await {
                listening.set_ip(ip);
                break;
            }
        }
    }
    let scheme = if config.identity.is_some() { "https" } else { "http" };
    format!("{scheme}://{}", config.advertise.clone().unwrap_or(listening.to_string()))
}

/// This machine's own address on the way to `url`. Nothing is sent.
async fn address_towards(url: &str, any: IpAddr) -> Option<IpAddr> {
    let socket = UdpSocket::bind((any, 0)).await.ok()?;
    socket.connect(url.split_once("://")?.1).await.ok()?;
    Some(socket.local_addr().ok()?.ip())
}
