//! The one shape of background work.
//!
//! A [`Worker`] does one step at a time, and says how long to pause before the next. The loop around the steps is
//! here, so that every worker is paced, logged and listed in `fano status` in the same way.

use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use fano_protocol::admin::{WorkerError, WorkerState, WorkerStatus};
use futures::FutureExt;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout};

use super::signal::Signal;

pub trait Worker: Send + 'static {
    /// What `fano status --workers`, the dashboard and the log call the worker.
    const NAME: &'static str;
    const ON_PANIC: OnPanic = OnPanic::StopServer;
    type Error: Display + Send;

    /// Does the work that is due. The step may be cancelled at any await, when the server's session ends.
    fn step(&mut self, progress: &Progress) -> impl Future<Output = Result<Pause, Self::Error>> + Send;

    fn pause_after_error(&self) -> Pause {
        Pause::of(Duration::from_secs(1))
    }

    fn pause_before_start(&self) -> Duration {
        Duration::ZERO
    }
}

/// What follows when a step panics, as it does when an assertion fails.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OnPanic {
    /// The process exits. This suits work without which data decays: a restart or another server takes it over.
    StopServer,
    /// The worker halts, status says so, and the server goes on serving. This suits work that frees data, where doing
    /// nothing is safe. A restart would meet the same records and fail again, and take the gateway down each time.
    Halt,
}

/// The wait between two steps.
pub struct Pause {
    /// The worker waits at least this long, so that it cannot keep the catalog or the disks busy.
    rest: Duration,
    /// After its rest, the worker waits for this signal, but no longer than this.
    idle: Option<(Signal, Duration)>,
    /// A change here ends the whole pause at once.
    interruption: Option<watch::Receiver<u64>>,
}

impl Pause {
    pub fn of(rest: Duration) -> Self {
        Self { rest, idle: None, interruption: None }
    }

    pub fn then_until(self, signal: &Signal, at_most: Duration) -> Self {
        Self { idle: Some((signal.clone(), at_most)), ..self }
    }

    /// Changes count from when `changes` was subscribed. Subscribe before the step looks at anything, or a change
    /// during the step would be missed.
    pub fn unless(self, changes: watch::Receiver<u64>) -> Self {
        Self { interruption: Some(changes), ..self }
    }

    fn longest(&self) -> Duration {
        self.rest + self.idle.as_ref().map_or(Duration::ZERO, |(_, at_most)| *at_most)
    }

    async fn wait(self) {
        let in_full = async {
            sleep(self.rest).await;
            if let Some((signal, at_most)) = &self.idle {
                _ = timeout(*at_most, signal.raised()).await;
            }
        };
        match self.interruption {
            None => in_full.await,
            Some(mut changes) => tokio::select! {
                () = in_full => {}
                Ok(()) = changes.changed() => {}
            },
        }
    }
}

/// What one worker is doing, as operators see it. Clones share it.
#[derive(Clone)]
pub struct Progress(Arc<Mutex<Record>>);

struct Record {
    name: &'static str,
    state: WorkerState,
    steps: u64,
    summary: Option<String>,
    last_error: Option<(String, Instant)>,
    /// The latest time at which the pause ends. `None` unless the worker is pausing.
    due: Option<Instant>,
}

impl Progress {
    /// The worker is shown as standing by until the future that comes with it is first polled.
    pub fn track<W: Worker>(worker: W) -> (Self, impl Future<Output = ()> + Send + 'static) {
        let state = WorkerState::Standby;
        let record = Record { name: W::NAME, state, steps: 0, summary: None, last_error: None, due: None };
        let progress = Self(Arc::new(Mutex::new(record)));
        (progress.clone(), progress.run(worker))
    }

    /// Says in a few words what the worker is doing, or last did.
    pub fn report(&self, summary: impl Into<String>) {
        self.0.lock().summary = Some(summary.into());
    }

    pub fn status(&self) -> WorkerStatus {
        let record = self.0.lock();
        let describe =
            |(message, at): (String, Instant)| WorkerError { message, seconds_ago: at.elapsed().as_secs() };
        WorkerStatus {
            name: record.name.into(),
            state: record.state,
            steps: record.steps,
            progress: record.summary.clone(),
            last_error: record.last_error.clone().map(describe),
            seconds_to_next_step: record
                .due
                .map(|due| due.saturating_duration_since(Instant::now()).as_secs()),
        }
    }

    /// Never returns.
    async fn run<W: Worker>(self, mut worker: W) {
        self.0.lock().state = WorkerState::Idle;
        let mut pause = Pause::of(worker.pause_before_start());
        loop {
            self.0.lock().due = Instant::now().checked_add(pause.longest());
            pause.wait().await;
            self.begin_step();
            pause = match AssertUnwindSafe(worker.step(&self)).catch_unwind().await {
                Ok(Ok(pause)) => {
                    self.end_step(WorkerState::Idle, None);
                    pause
                }
                Ok(Err(error)) => {
                    self.end_step(WorkerState::Failing, Some(error.to_string()));
                    worker.pause_after_error()
                }
                Err(panic) if W::ON_PANIC == OnPanic::StopServer => std::panic::resume_unwind(panic),
                Err(_) => break,
            };
        }
        let advice =
            "it ran into a bug in Fano, and stays halted until the server restarts; please report the log";
        self.end_step(WorkerState::Halted, Some(advice.into()));
        std::future::pending().await
    }

    /// A worker that is failing is shown so until a step succeeds, and not just between its attempts.
    fn begin_step(&self) {
        let mut record = self.0.lock();
        record.due = None;
        if record.state != WorkerState::Failing {
            record.state = WorkerState::Working;
        }
    }

    fn end_step(&self, state: WorkerState, error: Option<String>) {
        let mut record = self.0.lock();
        if let Some(error) = error {
            // Some workers retry several times a second, so an error that only repeats is not logged again.
            let repeats =
                record.state == state && record.last_error.as_ref().is_some_and(|(last, _)| *last == error);
            if !repeats {
                tracing::warn!("the {} worker failed: {error}", record.name);
            }
            record.last_error = Some((error, Instant::now()));
        }
        record.state = state;
        record.steps += 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Fails its second step, and panics in its fourth.
    struct Scripted<const HALTS: bool>(u32);

    impl<const HALTS: bool> Worker for Scripted<HALTS> {
        const NAME: &'static str = "scripted";
        const ON_PANIC: OnPanic = if HALTS { OnPanic::Halt } else { OnPanic::StopServer };
        type Error = &'static str;

        async fn step(&mut self, progress: &Progress) -> Result<Pause, Self::Error> {
            self.0 += 1;
            progress.report(format!("step {}", self.0));
            assert!(self.0 < 4, "planted");
            if self.0 == 2 { Err("no luck") } else { Ok(Pause::of(10 * SECOND)) }
        }

        fn pause_after_error(&self) -> Pause {
            Pause::of(20 * SECOND)
        }
    }

    #[tokio::test(start_paused = true)]
    async fn status_follows_a_worker_through_an_error_and_a_panic() {
        use WorkerState::*;
        let (progress, work) = Progress::track(Scripted::<true>(0));
        assert_eq!(progress.status().state, Standby);
        let (task, started) = (tokio::spawn(work), Instant::now());
        for (at, state, steps, error_age, next_step) in [
            (5, Idle, 1, None, Some(5)),
            (15, Failing, 2, Some(5), Some(15)),
            (35, Idle, 3, Some(25), Some(5)),
            (100, Halted, 4, Some(60), None),
        ] {
            tokio::time::sleep_until(started + at * SECOND).await;
            let shown = progress.status();
            assert_eq!((shown.state, shown.steps, shown.seconds_to_next_step), (state, steps, next_step));
            assert_eq!(shown.last_error.map(|error| error.seconds_ago), error_age);
            assert_eq!(shown.progress, Some(format!("step {steps}")));
        }
        assert!(!task.is_finished());
    }

    #[tokio::test(start_paused = true)]
    async fn the_panic_of_a_vital_worker_is_passed_on() {
        assert!(tokio::spawn(Progress::track(Scripted::<false>(0)).1).await.unwrap_err().is_panic());
    }

    #[tokio::test(start_paused = true)]
    async fn a_signal_ends_a_pause_after_its_rest_and_a_change_ends_it_at_once() {
        for (signal_at, change_at, ends_at) in [(99, 99, 30), (1, 99, 10), (15, 99, 15), (99, 1, 1)] {
            let (signal, changes, started) = (Signal::default(), watch::Sender::new(0), Instant::now());
            let pause = Pause::of(10 * SECOND).then_until(&signal, 20 * SECOND).unless(changes.subscribe());
            tokio::spawn(sleep(signal_at * SECOND).map(move |()| signal.raise()));
            tokio::spawn(sleep(change_at * SECOND).map(move |()| changes.send(1)));
            pause.wait().await;
            assert_eq!(started.elapsed(), ends_at * SECOND);
        }
    }
}
