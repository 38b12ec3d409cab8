//! The catalog of a lone machine. It lives on one of the disks, and is rebuilt from the nodes whenever it is not to be
//! had. The old one is never touched until the new one serves.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};
use fano_client::NodeClient;
use fano_protocol::ClusterId;
use fano_server::{Handle, Place, RecoverError, StartError, Started};

use super::nodes::Nodes;
use super::{RETRY_PAUSE, Store, code};
use crate::output::{self, count};

pub async fn open(
    store: &Store,
    nodes: &Nodes,
    start: impl AsyncFn(PathBuf) -> Result<Started, StartError>,
) -> Result<Started> {
    let present =
        store.disks.borrow().catalog().filter(|_| !store.disks.borrow().has_more_than_its_catalog());
    if let Some(home) = present.filter(|home| fano_server::holds_catalog(home)) {
        match start(home).await {
            Err(StartError::Catalog(error)) => tracing::error!("{error}"),
            outcome => return Ok((outcome?, store.disks.borrow_mut().save()?).0),
        }
    }
    let is_new = nodes.cluster.is_none() && store.disks.borrow().left_out.is_empty();
    let home = match is_new {
        true => store.disks.borrow().new_home(false)?,
        false => match bring_along(store).await {
            Some(home) => home,
            None => rebuild(store, &nodes.urls).await?,
        },
    };
    let server = start(home.clone()).await.inspect_err(|_| _ = std::fs::remove_dir_all(&home))?;
    store.disks.borrow_mut().adopt_catalog(&home)?;
    Ok(server)
}

/// Copies the catalog from a folder that has been taken off the list, as after a drain. Unlike a rebuild, that keeps
/// unfinished multipart uploads.
async fn bring_along(store: &Store) -> Option<PathBuf> {
    let (old, home) = (store.disks.borrow().unlisted_catalog()?, store.disks.borrow().new_home(false).ok()?);
    tracing::info!("moving the catalog from {} to {}", old.display(), home.display());
    let copied = fano_server::copy_catalog(&Place::Folder(old), &Place::Folder(home.clone())).await;
    if let Err(error) = copied {
        tracing::warn!("{error}");
        _ = std::fs::remove_dir_all(home);
        return None;
    }
    Some(home)
}

/// Returns the folder of the new catalog.
pub async fn rebuild(store: &Store, node_urls: &[String]) -> Result<PathBuf> {
    let home = store.disks.borrow().new_home(false)?;
    tracing::warn!("rebuilding the catalog from what the disks hold, in {}", home.display());
    let (client, force) = (
        NodeClient::new(store.http.clone(), store.keys.secrets.cluster_secret.clone()),
        store.arguments.force_recovery || store.disks.borrow().layout.is_partial,
    );
    // With more missing, the likelier cause is a mistake in the command or in the mounts, which waiting would mend.
    let bearable = store.disks.borrow().layout.spec().as_ref().map_or(0, code::tolerance).max(1);
    let outcome = match fano_server::recover(&home, &client, node_urls, force).await {
        Ok(found) if found.missing.len() > bearable && !force => {
            Err(RecoverError::TooFewNodes(found.missing))
        }
        outcome => outcome,
    };
    if outcome.is_err() {
        _ = std::fs::remove_dir_all(&home);
    }
    let way_out = "mount and list them, or pass --force-recovery if they are gone for good";
    let found = match outcome {
        Err(RecoverError::TooFewNodes(missing)) => {
            bail!("the catalog is lost, and {} of the store's disks are missing; {way_out}", missing.len())
        }
        Err(RecoverError::NoRoster) => {
            bail!("the catalog is lost, and so are the store's other disks; {way_out}")
        }
        outcome => outcome.context("cannot rebuild the catalog")?,
    };
    store.disks.borrow_mut().layout.is_partial =
        force && (found.missing.len() > bearable || found.nodes == 1);
    let is_news = |reason: &&String| !reason.ends_with("has never joined a cluster");
    found.skipped.iter().filter(is_news).for_each(|reason| tracing::warn!("skipped {reason}"));
    tracing::info!("recovered {} and {}", count(found.buckets, "bucket"), count(found.objects, "object"));
    Ok(home)
}

/// Returns why the catalog is lost, or fails if no other would do better.
pub async fn until_lost(store: &Store, server: &Handle, cluster: Option<ClusterId>) -> Result<String> {
    if cluster.is_some_and(|of_the_nodes| of_the_nodes != server.cluster()) {
        return Ok("it is not that of these disks".into());
    }
    loop {
        if let Some(loss) = server.catalog_loss() {
            return Ok(loss);
        }
        // By the opening, every node has spoken.
        let dissenters = server.dissenters();
        ensure!(
            dissenters.is_empty() || !store.opening.is_cancelled(),
            "{} and the other disks have each been served without the rest, and neither half outweighs the other; start \
             without one half, and empty that before you list it again",
            output::list(dissenters)
        );
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}
