//! What the server and the node both need to run as a process: a data folder, a sled database whose
//! commits survive power loss, an HTTP listener, and request metrics. It knows nothing of shards or
//! objects.

pub mod database;
mod disk;
pub mod folder;
mod journal;
pub mod listener;
pub mod metrics;
pub mod panics;
pub mod probe;
pub mod reserve;
pub mod stored;

/// Runs `work` where it may block. A panic in it is passed on.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    joined(tokio::task::spawn_blocking(work)).await
}

/// Runs `work` to its end even if the caller stops waiting, as a request's handler does when its client
/// hangs up.
pub async fn uncancellable<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> T {
    joined(tokio::spawn(work)).await
}

/// The result of a task that nobody aborts while it is awaited.
pub async fn joined<T>(task: impl Future<Output = Result<T, tokio::task::JoinError>>) -> T {
    match task.await.map_err(|error| error.try_into_panic()) {
        Ok(value) => value,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and is about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}
