//! Reads a packed object, whole, and holds it to its own checksum. A healthy read asks one node.

use std::sync::Arc;

use bytes::Bytes;
use fano_client::NodeError;
use fano_protocol::frames::crc32c;
use fano_protocol::node::{Purpose, ShardAt};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::time::{Instant, timeout};

use super::fetches::Fetcher;
use super::routes::{Router, StripeRead};
use super::stripe::StripeReader;
use crate::catalog::Codec;
use crate::catalog::records::{Slot, Stripe};
use crate::data::error::DataError;

pub struct SlotRead<'a> {
    pub router: &'a Arc<Router>,
    pub fetcher: &'a Arc<Fetcher>,
    pub codec: &'a Arc<Codec>,
    pub slot: Slot,
    pub purpose: Purpose,
}

impl SlotRead<'_> {
    pub async fn run(&self) -> Result<Bytes, DataError> {
        let id = self.slot.pack.stripe();
        let mut stripe = self.router.stripe(id).await?;
        if stripe.is_unsealed {
            if let Some(bytes) = self.read_any_copy(&stripe).await {
                return Ok(bytes);
            }
            // The copies are deleted once the pack is sealed, which may have happened meanwhile.
            stripe = self.router.stripe(id).await?;
        }
        if stripe.is_unsealed {
            return Err(self.unreadable());
        }
        match self.read_sealed(stripe).await {
            Err(error @ DataError::Unreadable { .. }) => self.read_leftover_copy().await?.ok_or(error),
            outcome => outcome,
        }
    }

    /// A node that was away when the pack was sealed keeps its copies for as long as the pack is short of a shard.
    async fn read_leftover_copy(&self) -> Result<Option<Bytes>, DataError> {
        let Some(pack) = self.router.pack(self.slot.pack).await?.filter(|pack| !pack.nodes.is_empty()) else {
            return Ok(None);
        };
        Ok(self.read_any_copy(&pack.unsealed_stripe(self.codec.code())).await)
    }

    async fn read_sealed(&self, stripe: Stripe) -> Result<Bytes, DataError> {
        let read = StripeRead::of_slot(self.codec.clone(), stripe, self.slot);
        let mut reader = StripeReader::new(self.router.clone(), self.fetcher.clone(), read, self.purpose);
        let bytes = reader.next().await?.and_then(|mut pieces| pieces.pop());
        bytes.filter(|bytes| crc32c(bytes) == self.slot.crc).ok_or_else(|| self.unreadable())
    }

    /// Asks the lane's holders in turn. The next is asked when one fails, or is slow and the hedge policy allows it.
    async fn read_any_copy(&self, stripe: &Stripe) -> Option<Bytes> {
        let (hedging, started) = (self.fetcher.hedging(), Instant::now());
        let mut holders = self.router.holders(self.codec, stripe, self.slot).into_iter().enumerate();
        let ask = async |(rank, holder)| Some((rank, self.read_copy(holder).await?));
        let mut asking = FuturesUnordered::from_iter(holders.next().map(ask));
        let mut has_hedged = false;
        loop {
            match timeout(hedging.delay(), asking.next()).await {
                Ok(Some(Some((rank, bytes)))) => {
                    hedging.note_row(started.elapsed(), 1, has_hedged && rank > 0);
                    return Some(bytes);
                }
                Ok(None) => return None,
                Ok(Some(None)) => asking.extend(holders.next().map(ask)),
                Err(_slow) if holders.len() > 0 && hedging.allow_hedge(1, false) => {
                    has_hedged = true;
                    asking.extend(holders.next().map(ask));
                }
                Err(_slow) => {}
            }
        }
    }

    async fn read_copy(&self, holder: ShardAt) -> Option<Bytes> {
        let lane = ShardAt { id: self.slot.pack.stripe().lane(self.slot.lane.into()), ..holder.clone() };
        let pending = self.fetcher.hedging().begin(holder.node.id);
        let outcome = self.fetcher.read_span(&lane, self.slot.in_lane(), self.purpose).await;
        pending.answered();
        let error = match outcome {
            Ok(bytes) if crc32c(&bytes) == self.slot.crc => return Some(bytes),
            Ok(_) => NodeError::Damaged("its copy of a lane is corrupt".into()),
            Err(error) => error,
        };
        self.fetcher.report(&holder, &error).await;
        None
    }

    fn unreadable(&self) -> DataError {
        let unavailable = self.codec.holders_of(self.slot.lane.into()).collect();
        DataError::Unreadable { stripe: self.slot.pack.stripe(), spec: self.codec.spec.clone(), unavailable }
    }
}
