//! Tells a server, again and again, that this node is here.

use std::time::Duration;

use fano_client::AdminClient;

use crate::{Node, StoreError};

const FIRST_RETRY: Duration = Duration::from_millis(50);
const MAX_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error(transparent)]
    Server(#[from] fano_client::Error),
    #[error("the disk has hung, so this node stays silent until it recovers")]
    Stalled,
    #[error(transparent)]
    Store(#[from] StoreError),
}

/// Never returns. Whatever a server says, the node keeps its shards and keeps trying.
pub async fn run(node: &Node, server: &AdminClient) {
    let mut reported = None;
    let mut pause = FIRST_RETRY;
    loop {
        let outcome = beat(node, server).await;
        let news = outcome.as_ref().err().map(Failure::to_string);
        if reported.as_ref() != Some(&news) {
            match &news {
                None => tracing::info!("joined {}", server.endpoint()),
                Some(error) => {
                    tracing::warn!("cannot join {}, and will keep trying: {error}", server.endpoint())
                }
            }
            reported = Some(news);
        }
        pause = outcome.unwrap_or(pause.max(FIRST_RETRY) * 2).min(MAX_INTERVAL);
        tokio::time::sleep(pause).await;
    }
}

/// Returns how long to wait until the next one.
async fn beat(node: &Node, server: &AdminClient) -> Result<Duration, Failure> {
    if node.store.is_stalled() {
        return Err(Failure::Stalled);
    }
    let heartbeat = node.describe();
    let reply = server.heartbeat(&heartbeat).await?;
    if heartbeat.cluster.is_none() {
        node.store.join(reply.cluster).await?;
        return Ok(Duration::ZERO);
    }
    Ok(Duration::from_millis(reply.interval_ms))
}
