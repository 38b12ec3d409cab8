//! Runs the background workers of one session.

use std::sync::Arc;

use tokio::task::JoinSet;

use crate::cluster::{Cluster, POLL_PAUSE, Peers};
use crate::runtime::{Progress, Worker};

pub struct Workers {
    cluster: Arc<Cluster>,
    peers: Arc<Peers>,
    tasks: JoinSet<()>,
    progress: Vec<Progress>,
}

impl Workers {
    pub fn new(cluster: Arc<Cluster>, peers: Arc<Peers>) -> Self {
        Self { cluster, peers, tasks: JoinSet::new(), progress: Vec::new() }
    }

    pub fn start(&mut self, worker: impl Worker) {
        let (progress, work) = Progress::track(worker);
        self.progress.push(progress);
        self.tasks.spawn(work);
    }

    /// The worker stands by until this server leads, and its catalog may be written to. A leader stays one until its
    /// session ends, so the worker never has to stand down.
    pub fn start_as_leader(&mut self, worker: impl Worker) {
        let (cluster, peers, (progress, work)) =
            (self.cluster.clone(), self.peers.clone(), Progress::track(worker));
        self.progress.push(progress);
        self.tasks.spawn(async move {
            peers.until_leader().await;
            while !cluster.may_commit().await {
                tokio::time::sleep(POLL_PAUSE).await;
            }
            work.await
        });
    }

    pub fn progress(&self) -> Vec<Progress> {
        self.progress.clone()
    }

    /// Workers never return, so this waits for one to panic, and passes that on. A server whose repair has stopped must
    /// not go on looking well.
    pub async fn watch(&mut self) {
        match self.tasks.join_next().await {
            Some(Err(error)) => std::panic::resume_unwind(error.into_panic()),
            _ => std::future::pending().await,
        }
    }

    pub fn stop(&mut self) {
        self.tasks.abort_all();
    }
}
