//! Group commit: work that arrives together is done together, and shares its requests and its syncs.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

/// A group waits at most this long for the members that it expects.
const LINGER: Duration = Duration::from_millis(2);
/// A group of this size waits for no more. Its syncs are already shared widely, and the disks would only stand idle.
const WORTHWHILE: usize = 8;

pub struct Groups<T>(Arc<Shared<T>>);

struct Shared<T> {
    state: Mutex<State<T>>,
    is_complete: Notify,
}

struct State<T> {
    waiting: Vec<T>,
    has_leader: bool,
    /// How many callers were last seen at once. A lone caller expects nobody else, and so never waits.
    expected: usize,
}

/// The duty to work through the groups, until none is left.
pub struct Lead<T> {
    shared: Option<Arc<Shared<T>>>,
    last_size: usize,
}

impl<T> Default for Groups<T> {
    fn default() -> Self {
        let state = State { waiting: Vec::new(), has_leader: false, expected: 1 };
        Self(Arc::new(Shared { state: Mutex::new(state), is_complete: Notify::new() }))
    }
}

impl<T> Groups<T> {
    /// Adds `member` to the next group. A caller who gets the lead must hand it to a task of its own.
    #[must_use]
    pub fn join(&self, member: T) -> Option<Lead<T>> {
        let mut state = self.0.state.lock();
        state.waiting.push(member);
        if state.waiting.len() == state.expected {
            self.0.is_complete.notify_one();
        }
        let had_leader = std::mem::replace(&mut state.has_leader, true);
        (!had_leader).then(|| Lead { shared: Some(self.0.clone()), last_size: 0 })
    }
}

impl<T> Lead<T> {
    /// The next group. Call it when the last one is done.
    pub async fn next(&mut self) -> Option<Vec<T>> {
        let shared = self.shared.clone()?;
        {
            let mut state = shared.state.lock();
            if self.last_size > 0 {
                state.expected = WORTHWHILE.min(self.last_size + state.waiting.len());
            }
            if state.waiting.is_empty() {
                (state.has_leader, self.shared) = (false, None);
                return None;
            }
        }
        let deadline = Instant::now() + LINGER;
        let is_short = |state: &State<T>| state.waiting.len() < state.expected;
        while is_short(&shared.state.lock())
            && timeout_at(deadline, shared.is_complete.notified()).await.is_ok()
        {}
        let group = std::mem::take(&mut shared.state.lock().waiting);
        self.last_size = group.len();
        Some(group)
    }
}

/// A leader that panics drops those who wait for it, so that they fail and do not hang.
impl<T> Drop for Lead<T> {
    fn drop(&mut self) {
        if let Some(shared) = &self.shared {
            let mut state = shared.state.lock();
            (state.waiting, state.has_leader) = (Vec::new(), false);
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_lone_caller_never_waits_and_a_crowd_waits_only_briefly_for_its_missing_members() {
    let (groups, started) = (Groups::default(), Instant::now());
    for member in 0..3 {
        let mut lead = groups.join(member).unwrap();
        assert_eq!((lead.next().await, lead.next().await), (Some(vec![member]), None));
    }
    assert_eq!(started.elapsed(), Duration::ZERO);

    let mut lead = groups.join(0).unwrap();
    assert_eq!(lead.next().await, Some(vec![0]));
    assert!(groups.join(1).is_none() && groups.join(2).is_none());
    assert_eq!(tokio::join!(lead.next(), async { groups.join(0).is_none() }), (Some(vec![1, 2, 0]), true));
    assert_eq!(started.elapsed(), Duration::ZERO);

    assert!(groups.join(1).is_none());
    assert_eq!((lead.next().await, started.elapsed()), (Some(vec![1]), LINGER));
    drop(lead);
    assert!(groups.join(0).is_some(), "a lead that was dropped is free again");
}
