//! Admits nodes, and keeps their records in the catalog and in memory alike.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use fano_protocol::admin::NodeState;
use fano_protocol::node::{Heartbeat, HeartbeatReply, NodeAddress};
use fano_protocol::{ClusterId, NodeId};
use futures::TryStreamExt;

use super::{Cluster, Member};
use crate::catalog::records::{Duty, Identity, NodeRecord, Standing};
use crate::catalog::{Batch, CatalogError, Revision, Span};

const STRANGER_REMEMBERED: Duration = Duration::from_secs(5);
/// Why [`Cluster::may_commit`] says no.
pub const UNHEARD: &str = "this server has heard from no node that serves its catalog";

#[derive(Debug, thiserror::Error)]
pub enum JoinError {
    #[error(
        "a node's folder belongs to cluster {theirs}, and this server's catalog to cluster {ours}; \
         check --join and the server's --dir or --catalog, or see `fano recover` if the catalog is lost"
    )]
    OtherCluster { ours: ClusterId, theirs: ClusterId },
    #[error(
        "the server's catalog is older than what the nodes hold, so it is let near none of them; start the server \
         on its current catalog, or make a new one with `fano recover`"
    )]
    Outdated,
    #[error("this server takes no new node until it has heard from one that its catalog knows")]
    TooEarly,
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}

impl Cluster {
    pub async fn heartbeat(&self, heartbeat: Heartbeat) -> Result<HeartbeatReply, JoinError> {
        let interval_ms = self.heartbeat_interval.as_millis() as u64;
        let reply = HeartbeatReply { cluster: self.id, interval_ms, servers: Vec::new() };
        match heartbeat.cluster {
            // It gets no shards until it has bound itself to this cluster.
            None => return Ok(reply),
            Some(theirs) if theirs != self.id => {
                *self.stranger.write() = Some((theirs, Instant::now()));
                return Err(JoinError::OtherCluster { ours: self.id, theirs });
            }
            Some(_) => {}
        }
        let (NodeAddress { id, address, tls }, usage) = (heartbeat.node, Some(heartbeat.usage));
        let highest_stamp = heartbeat.stamps.highest;
        let on = |duty| NodeRecord {
            address: address.clone(),
            tls,
            zone: heartbeat.zone.clone(),
            dead: false,
            duty,
        };
        if let Some(member) = self.members.write().get_mut(&id)
            && member.usage.is_some()
            && member.record == on(member.record.duty)
        {
            *member = Member {
                highest_stamp,
                last_gap: member.silent_for,
                ..Member::new(member.record.clone(), usage)
            };
            return Ok(reply);
        }

        if self.must_wait_for_others(id) {
            return Err(JoinError::TooEarly);
        }
        let mut recording = self.recording.lock().await;
        // A server sends a node no copy before it has admitted it, but other servers may have.
        let is_first_contact = !self.catalog.is_shared() && !recording.contains(&id);
        let latest = if is_first_contact { self.loaded_at } else { self.catalog.revision().await? };
        if !self.stands_up_to(&[(id, highest_stamp)], latest).await? {
            return Err(JoinError::Outdated);
        }
        recording.insert(id);
        let known = self.members.read().get(&id).map(|member| member.record.clone());
        let holds_data =
            self.members.read().values().any(|member| member.usage.is_none_or(|usage| usage.shards > 0));
        let first_duty = if holds_data { Duty::Filling } else { Duty::Serving };
        let amended = self.amend(id, |old| Some(on(old.map_or(first_duty, |old| old.duty)))).await;
        let record = match (amended, &known) {
            (Ok(record), _) => record.expect("the node has been given a record"),
            // A catalog that takes no writes must not keep a returning node's shards from readers.
            (Err(_), Some(known)) => on(known.duty),
            (Err(error), None) => return Err(error.into()),
        };
        if known.as_ref() != Some(&record) {
            tracing::info!("node {address} ({id}) {}", if known.is_some() { "is back" } else { "joined" });
        }
        self.insert(&mut self.members.write(), id, Member { highest_stamp, ..Member::new(record, usage) });
        self.note_change();
        Ok(reply)
    }

    /// Whether the catalog is still the one that the nodes serve. It may have been restored under this server, or
    /// copied to a place where others now use it.
    pub async fn is_current(&self) -> Result<bool, CatalogError> {
        // The stamps first, since none that this catalog gave can be past a revision that is read later.
        let stamps =
            Vec::from_iter(self.members.read().iter().map(|(&id, member)| (id, member.highest_stamp)));
        self.stands_up_to(&stamps, self.catalog.revision().await?).await
    }

    /// A catalog from a backup knows nothing of newer objects, and would have their shards collected. So once some
    /// node's highest stamp gives it away, it is marked for good, and no node counts as heard.
    async fn stands_up_to(&self, stamps: &[(NodeId, u64)], latest: Revision) -> Result<bool, CatalogError> {
        let Some(mut identity) = self.catalog.get::<Identity>(&()).await? else { return Ok(true) };
        let is_foreign =
            |&(id, stamp): &_| stamp > self.stamp(latest) || identity.record.has_skipped(id, stamp);
        if identity.record.standing == Standing::Current && !stamps.iter().any(is_foreign) {
            return Ok(true);
        }
        self.is_outdated.store(true, Ordering::Relaxed);
        self.members.write().values_mut().for_each(|member| member.usage = None);
        if std::mem::replace(&mut identity.record.standing, Standing::Outdated) != Standing::Outdated {
            tracing::error!("{}", JoinError::Outdated);
            self.catalog.commit(Batch::new().update(&identity)).await?;
        }
        Ok(false)
    }

    pub fn is_outdated(&self) -> bool {
        self.is_outdated.load(Ordering::Relaxed)
    }

    /// Why nodes are being turned away, if they are.
    pub fn refusal(&self) -> Option<JoinError> {
        let stranger = self.stranger.read().filter(|(_, at)| at.elapsed() < STRANGER_REMEMBERED);
        let stranger = stranger.map(|(theirs, _)| JoinError::OtherCluster { ours: self.id, theirs });
        self.is_outdated().then_some(JoinError::Outdated).or(stranger)
    }

    /// Whether the nodes have had their chance to show a shared catalog up as outdated. A commit before that could
    /// lift its revision past their stamps.
    pub async fn may_commit(&self) -> bool {
        if !self.catalog.is_shared() {
            return true;
        }
        self.until_heard_from(0).await;
        let members = self.members.read();
        members.is_empty() || members.values().any(|member| member.usage.is_some())
    }

    /// The same goes for the record of a new node, which cannot show anything up, unless the old ones stay away.
    fn must_wait_for_others(&self, id: NodeId) -> bool {
        let members = self.members.read();
        self.catalog.is_shared()
            && !members.contains_key(&id)
            && members.values().all(|member| member.usage.is_none())
            && members.values().any(|member| !member.record.dead && member.missing_for < self.dead_after)
    }

    pub async fn change_duty(&self, id: NodeId, change: impl Fn(Duty) -> Duty) -> Result<(), CatalogError> {
        let _recording = self.recording.lock().await;
        let duty = || self.members.read().get(&id).map(|member| member.record.duty);
        let before = duty();
        let amended = self.amend(id, |old| old.map(|old| NodeRecord { duty: change(old.duty), ..old })).await;
        if duty() != before {
            self.note_change();
        }
        amended.map(drop)
    }

    /// Drops a node that is dead. If it ever returns, it joins as a new one.
    pub async fn forget(&self, id: NodeId) -> Result<(), CatalogError> {
        let _recording = self.recording.lock().await;
        if self.state(id) == NodeState::Dead
            && self.amend(id, |old| old.filter(|old| !old.dead)).await?.is_none()
        {
            self.members.write().remove(&id);
            tracing::info!("node {id} has left the cluster");
        }
        Ok(())
    }

    /// Takes in what other servers have recorded.
    pub async fn catch_up(&self) -> Result<(), CatalogError> {
        if !self.catalog.is_shared() {
            return Ok(());
        }
        let _recording = self.recording.lock().await;
        let records: BTreeMap<_, NodeRecord> =
            self.catalog.scan(Span::all()).map_ok(|row| (row.key, row.record)).try_collect().await?;
        let mut members = self.members.write();
        if members.iter().map(|(id, member)| (id, &member.record)).eq(&records) {
            return Ok(());
        }
        members.retain(|id, _| records.contains_key(id));
        for (id, record) in records {
            match members.get_mut(&id) {
                Some(member) => {
                    if member.record.dead && !record.dead {
                        member.missing_for = Duration::ZERO;
                    }
                    member.record = record;
                }
                None => self.insert(&mut members, id, Member::new(record, None)),
            }
        }
        self.note_change();
        Ok(())
    }

    /// Changes a node's record, which is `None` if it has none. The caller holds `recording`.
    pub(super) async fn amend(
        &self,
        id: NodeId,
        change: impl Fn(Option<NodeRecord>) -> Option<NodeRecord>,
    ) -> Result<Option<NodeRecord>, CatalogError> {
        // Another server gets in first only by making a change of its own, and those are few.
        loop {
            let (old, revision) =
                self.catalog.get::<NodeRecord>(&id).await?.map(|row| (row.record, row.revision)).unzip();
            let (new, batch) = (change(old.clone()), Batch::new().expect::<NodeRecord>(&id, revision));
            // In memory first, so that whatever happens at or after the record's revision has seen the change.
            if let (Some(member), Some(new)) = (self.members.write().get_mut(&id), &new) {
                member.record.duty = new.duty;
            }
            let batch = match &new {
                Some(new) => batch.put(&id, new),
                None => batch.delete::<NodeRecord>(&id),
            };
            if new == old || self.catalog.commit(batch).await?.is_some() {
                return Ok(new);
            }
        }
    }

    /// A new node at another's address is a wiped or replaced disk. There is no point in waiting for the old one.
    fn insert(&self, members: &mut BTreeMap<NodeId, Member>, id: NodeId, new: Member) {
        if !members.contains_key(&id) && !new.record.dead {
            for replaced in members.values_mut().filter(|member| member.record.address == new.record.address)
            {
                (replaced.silent_for, replaced.missing_for) = (self.dead_after, self.dead_after);
            }
        }
        members.insert(id, new);
    }
}
