//! Gathers what is asked of a node while it is busy with the last batch. Nothing waits for an idle node.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use fano_protocol::batch::{FULL_BYTES, MAX_ENTRIES};
use fano_protocol::node::NodeAddress;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::NodeError;

/// A batch that takes longer no longer holds up the next.
const PATIENCE: Duration = Duration::from_millis(50);

pub type Answers<A> = Result<Vec<Result<A, NodeError>>, NodeError>;
type Sender<Q, A> = dyn Fn(NodeAddress, Vec<Q>) -> BoxFuture<'static, Answers<A>> + Send + Sync;

/// Of questions `Q` with answers `A`.
pub struct Batcher<Q, A> {
    /// A node is here for as long as a task is sending its batches.
    queues: Mutex<HashMap<NodeAddress, VecDeque<Waiting<Q, A>>>>,
    send: Box<Sender<Q, A>>,
}

struct Waiting<Q, A> {
    question: Q,
    bytes: usize,
    answer: oneshot::Sender<Result<A, NodeError>>,
}

impl<Q: Send + 'static, A: Send + 'static> Batcher<Q, A> {
    /// `send` must end within a bounded time.
    pub fn new(
        send: impl Fn(NodeAddress, Vec<Q>) -> BoxFuture<'static, Answers<A>> + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self { queues: Mutex::default(), send: Box::new(send) })
    }

    /// `bytes` is what it adds to the request or to the response.
    pub async fn ask(
        self: &Arc<Self>,
        node: &NodeAddress,
        question: Q,
        bytes: usize,
    ) -> Result<A, NodeError> {
        let (answer, answered) = oneshot::channel();
        let start = || {
            tokio::spawn(self.clone().send_until_empty(node.clone()));
            VecDeque::new()
        };
        self.queues.lock().entry(node.clone()).or_insert_with(start).push_back(Waiting {
            question,
            bytes,
            answer,
        });
        answered
            .await
            .unwrap_or_else(|_| Err(NodeError::Unavailable("its answer left this request out".into())))
    }

    async fn send_until_empty(self: Arc<Self>, node: NodeAddress) {
        while let Some((batch, is_full)) = self.take(&node) {
            let (questions, askers): (Vec<_>, Vec<_>) =
                batch.into_iter().map(|waiting| (waiting.question, waiting.answer)).unzip();
            let answers = (self.send)(node.clone(), questions);
            let sending = tokio::spawn(async move {
                match answers.await {
                    Ok(answers) => {
                        askers.into_iter().zip(answers).for_each(|(asker, answer)| _ = asker.send(answer))
                    }
                    Err(error) => askers.into_iter().for_each(|asker| _ = asker.send(Err(error.clone()))),
                }
            });
            if !is_full {
                _ = tokio::time::timeout(PATIENCE, sending).await;
            }
        }
    }

    /// The next batch, and whether another full one is waiting behind it.
    fn take(&self, node: &NodeAddress) -> Option<(Vec<Waiting<Q, A>>, bool)> {
        let mut queues = self.queues.lock();
        let queue = queues.get_mut(node)?;
        queue.retain(|waiting| !waiting.answer.is_closed());
        let Some(length) = first_batch(queue).or(Some(queue.len())).filter(|&length| length > 0) else {
            queues.remove(node);
            return None;
        };
        Some((queue.drain(..length).collect(), first_batch(queue).is_some()))
    }
}

/// How many make a full batch, if there are that many.
fn first_batch<Q, A>(queue: &VecDeque<Waiting<Q, A>>) -> Option<usize> {
    let mut bytes = 0;
    (1..).zip(queue).find_map(|(length, waiting)| {
        bytes += waiting.bytes;
        (bytes >= FULL_BYTES || length == MAX_ENTRIES).then_some(length)
    })
}

#[cfg(test)]
mod tests {
    use fano_protocol::NodeId;
    use futures::FutureExt;
    use futures::future::join_all;

    use super::*;

    #[tokio::test(start_paused = true)]
    async fn batches_are_bounded_each_asker_gets_its_own_answer_and_a_stuck_batch_stops_no_other() {
        let node = NodeAddress { id: NodeId::random(), address: String::new(), tls: false };
        let batcher = Batcher::new(|_, questions: Vec<usize>| {
            async move {
                tokio::time::sleep(Duration::from_millis(if questions == [0] { 60_000 } else { 1 })).await;
                Ok(questions.iter().map(|&question| Ok((question, questions.len()))).collect())
            }
            .boxed()
        });
        let ask_together = async |questions: std::ops::Range<usize>, bytes| {
            let answers =
                join_all(questions.clone().map(|question| batcher.ask(&node, question, bytes))).await;
            let (echoes, sizes): (Vec<_>, Vec<_>) = answers.into_iter().map(Result::unwrap).unzip();
            assert_eq!(echoes, Vec::from_iter(questions));
            (sizes[0], sizes[sizes.len() - 1])
        };
        assert_eq!(ask_together(1..301, 1).await, (MAX_ENTRIES, 300 - MAX_ENTRIES));
        assert_eq!(ask_together(1..6, FULL_BYTES / 2).await, (2, 1));
        let behind = async {
            tokio::time::sleep(Duration::from_millis(1)).await;
            ask_together(1..4, 1).await
        };
        tokio::select! {
            _ = ask_together(0..1, 1) => panic!("the others waited for the stuck batch"),
            sizes = behind => assert_eq!(sizes, (3, 3)),
        }
    }
}
