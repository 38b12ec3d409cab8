//! The server: an S3 gateway, the catalog, node membership and the repair daemon.
//!
//! A request goes down through `s3`, `objects` and `stripes`. Only `s3` knows S3, only `catalog` knows
//! key layouts and engines, and `cluster` knows nothing of objects.

mod admin;
mod budget;
mod catalog;
mod cluster;
mod mirror;
mod objects;
mod recover;
mod repair;
mod s3;
mod stripes;
mod throttle;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use fano_client::{Http, NodeClient};
use fano_codes::Spec;
use fano_daemon::folder::{Folder, FolderError};
use fano_daemon::listener::{Identity, ListenError, Listener, Timeouts};
use fano_daemon::metrics::Registry;
use fano_protocol::Secret;
use futures::FutureExt;
use futures::future::BoxFuture;
use tokio_util::sync::CancellationToken;

use crate::budget::Budget;
use crate::catalog::Catalog;
pub use crate::catalog::CatalogError;
use crate::cluster::Cluster;
use crate::objects::{Objects, Recoder};
pub use crate::recover::{RecoverError, Recovered, recover};
use crate::repair::{Repairer, Scrubber};
use crate::stripes::{Collector, Stripes};

const CATALOG_FOLDER: &str = "catalog";

pub struct Config {
    pub dir: PathBuf,
    pub listen: SocketAddr,
    pub admin_listen: SocketAddr,
    /// For objects whose request and bucket name no code.
    pub code: Spec,
    pub access: Access,
    pub dead_after: Duration,
    pub gc_grace: Duration,
    /// How long a multipart upload may go without a new part.
    pub upload_expiry: Duration,
    pub scrub_every: Duration,
    pub scrub_bytes_per_second: Option<u64>,
    /// Stripes under repair at once, and likewise shards being moved.
    pub repair_concurrency: usize,
    /// For all that repairs and moves read.
    pub repair_bytes_per_second: Option<u64>,
    /// Of objects that are moved to another code.
    pub recode_bytes_per_second: Option<u64>,
    /// The extra reads that hedging may add, for every hundred.
    pub hedge_budget_percent: u8,
    /// How long a client may keep the server waiting.
    pub client_timeout: Duration,
    /// The most memory that requests in flight may hold.
    pub max_inflight_bytes: u64,
    pub identity: Option<Identity>,
    /// For reaching the nodes.
    pub http: Http,
}

/// Who may do what.
#[derive(Clone, Debug)]
pub struct Access {
    pub cluster_secret: Secret,
    pub s3_key: Option<KeyPair>,
    pub admin_token: Option<Secret>,
    /// Opens S3 and the admin API to everyone who can reach them.
    pub anonymous: bool,
    pub allow_sigv2: bool,
    /// The server's DNS name. Buckets are also served as its subdomains.
    pub domain: Option<String>,
}

#[derive(Clone, Debug)]
pub struct KeyPair {
    pub access_key: Secret,
    pub secret_key: Secret,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("no credentials: set FANO_ACCESS_KEY and FANO_SECRET_KEY, or pass --anonymous to let anyone in")]
    NoCredentials,
    #[error(transparent)]
    Folder(#[from] FolderError),
    #[error(transparent)]
    Listen(#[from] ListenError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

/// A server that holds its folder and its ports, and is ready to run.
pub struct Started {
    s3: (Listener, axum::Router),
    admin: (Listener, axum::Router),
    timeouts: Timeouts,
    workers: Vec<BoxFuture<'static, ()>>,
    _folder: Folder,
}

pub async fn start(config: Config) -> Result<Started, StartError> {
    if config.access.s3_key.is_none() && !config.access.anonymous {
        return Err(StartError::NoCredentials);
    }
    let folder = Folder::open(&config.dir, "server")?;
    let s3_listener = Listener::bind(config.listen, config.identity.clone())?;
    let admin_listener = Listener::bind(config.admin_listen, config.identity)?;

    let registry = Registry::default();
    let catalog = Catalog::open_sled(&folder.path().join(CATALOG_FOLDER))?;
    let cluster = Arc::new(Cluster::load(catalog.clone(), config.dead_after).await?);
    let nodes = NodeClient::new(config.http, config.access.cluster_secret.clone());
    // Bodies that are buffered before their sender is known get a share of their own, so that strangers
    // cannot crowd out the streams.
    let buffered_bytes = config.max_inflight_bytes / 8;
    let streams = Budget::new(config.max_inflight_bytes - buffered_bytes);
    let stripes = Arc::new(Stripes::new(
        catalog.clone(),
        cluster.clone(),
        nodes,
        streams,
        config.hedge_budget_percent,
        &registry,
    ));
    let objects = Arc::new(Objects::new(catalog, stripes.clone(), config.code));
    let repairer = Arc::new(Repairer::new(
        stripes.clone(),
        config.repair_concurrency,
        config.repair_bytes_per_second,
        &registry,
    ));
    let scrubber =
        Arc::new(Scrubber::new(stripes.clone(), config.scrub_every, config.scrub_bytes_per_second));

    let recoder = Arc::new(Recoder::new(objects.clone(), config.recode_bytes_per_second, &registry));

    let limits = s3::Limits { client_timeout: config.client_timeout, buffered: Budget::new(buffered_bytes) };
    let s3 = s3::router(objects.clone(), config.access.clone(), limits, &registry);
    let admin = admin::router(
        cluster.clone(),
        objects.clone(),
        repairer.clone(),
        scrubber.clone(),
        recoder.clone(),
        config.access,
        registry,
    );
    let collector = Collector::new(stripes.clone(), config.gc_grace);
    let workers = vec![
        async move { cluster.keep_time().await }.boxed(),
        async move { stripes.mirror.keep_fresh().await }.boxed(),
        repairer.clone().run().boxed(),
        repairer.keep_balance().boxed(),
        async move { scrubber.run().await }.boxed(),
        async move { recoder.run().await }.boxed(),
        async move { collector.run().await }.boxed(),
        async move { objects.expire_uploads(config.upload_expiry).await }.boxed(),
    ];
    Ok(Started {
        s3: (s3_listener, s3),
        admin: (admin_listener, admin),
        timeouts: Timeouts { headers: config.client_timeout, write: config.client_timeout },
        workers,
        _folder: folder,
    })
}

impl Started {
    /// Of S3 and of the admin API.
    pub fn urls(&self) -> [String; 2] {
        [self.s3.0.url(), self.admin.0.url()]
    }

    pub async fn run(self, shutdown: CancellationToken) {
        let Self { s3, admin, timeouts, workers, _folder } = self;
        tracing::info!("serving S3 on {} and the admin API on {}", s3.0.url(), admin.0.url());
        let mut workers = tokio::task::JoinSet::from_iter(workers);

        // Nodes keep sending heartbeats until the last S3 request is through.
        let drained = CancellationToken::new();
        let serve_s3 = async {
            s3.0.serve(s3.1, timeouts, shutdown).await;
            drained.cancel();
        };
        let serving = async { tokio::join!(serve_s3, admin.0.serve(admin.1, timeouts, drained.clone())) };
        tokio::select! {
            _ = serving => {}
            // Workers never return. A server whose repair has panicked must not go on looking well.
            Some(Err(error)) = workers.join_next() => std::panic::resume_unwind(error.into_panic()),
        }
    }
}
