//! What this server has in flight that the catalog does not show yet, or no longer does.
//!
//! A pin keeps an upload's shards from being freed while they are read, written or repaired. An open write keeps the
//! drain of a node from finishing while shards are on their way to it.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Weak};
use std::time::Instant;

use fano_protocol::{NodeId, UploadId};
use parking_lot::Mutex;

use crate::catalog::records::Generation;

/// The uploads that are pinned, each with the oldest of its generations that is in use.
pub type Pinned = BTreeMap<UploadId, Generation>;

type PinCounts = Mutex<BTreeMap<(UploadId, Generation), usize>>;
type Nodes = Mutex<BTreeSet<NodeId>>;

#[derive(Default)]
pub struct InFlight {
    pins: Arc<PinCounts>,
    writes: Mutex<Vec<Weak<Nodes>>>,
}

impl InFlight {
    /// Pins the upload's present shards. It does not cover shards that patches have replaced.
    pub fn pin(&self, upload: UploadId) -> Pin {
        self.pin_at(upload, Generation::LAST)
    }

    /// Pins the upload as it was at `generation`, and so also covers the shards that later patches replace.
    pub fn pin_at(&self, upload: UploadId, generation: Generation) -> Pin {
        Pin::new(&self.pins, (upload, generation))
    }

    pub fn pinned(&self) -> Pinned {
        let mut pinned = Pinned::new();
        // The keys are in order, so the first of each upload has its oldest generation.
        for &(upload, generation) in self.pins.lock().keys() {
            pinned.entry(upload).or_insert(generation);
        }
        pinned
    }

    pub fn open_write(&self) -> OpenWrite {
        let write = OpenWrite { nodes: Arc::default(), began: Instant::now() };
        let mut writes = self.writes.lock();
        // Ended writes are cleared out only when the list would have to grow, which keeps this cheap.
        if writes.len() == writes.capacity() {
            writes.retain(|nodes| nodes.strong_count() > 0);
        }
        writes.push(Arc::downgrade(&write.nodes));
        write
    }

    pub fn is_writing_to(&self, node: NodeId) -> bool {
        self.writes.lock().iter().filter_map(Weak::upgrade).any(|nodes| nodes.lock().contains(&node))
    }
}

/// Keeps an upload's shards from being freed, until it and all its clones are dropped.
pub struct Pin {
    counts: Arc<PinCounts>,
    key: (UploadId, Generation),
}

impl Pin {
    fn new(counts: &Arc<PinCounts>, key: (UploadId, Generation)) -> Self {
        *counts.lock().entry(key).or_default() += 1;
        Self { counts: counts.clone(), key }
    }

    pub fn upload(&self) -> UploadId {
        self.key.0
    }
}

impl Clone for Pin {
    fn clone(&self) -> Self {
        Self::new(&self.counts, self.key)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.counts.lock().entry(self.key) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}

/// A write whose shards are not committed yet. It is open until it and all its clones are dropped.
#[derive(Clone)]
pub struct OpenWrite {
    nodes: Arc<Nodes>,
    began: Instant,
}

impl OpenWrite {
    /// Call this before the first byte goes to the node.
    pub fn add(&self, node: NodeId) {
        self.nodes.lock().insert(node);
    }

    pub fn began(&self) -> Instant {
        self.began
    }

    pub fn nodes(&self) -> BTreeSet<NodeId> {
        self.nodes.lock().clone()
    }
}

#[test]
fn an_upload_stays_pinned_at_its_oldest_generation_until_the_last_pin_is_gone() {
    let (in_flight, upload, old) = (InFlight::default(), UploadId::random(), Generation::default());
    let (writer, reader) = (in_flight.pin(upload), in_flight.pin_at(upload, old));
    let second_reader = reader.clone();
    drop(reader);
    assert_eq!(in_flight.pinned(), [(upload, old)].into());
    drop(second_reader);
    assert_eq!(in_flight.pinned(), [(upload, Generation::LAST)].into());
    drop(writer);
    assert!(in_flight.pinned().is_empty());
}
