//! Tells whether a node has served this very catalog, a later state of it, or another branch.
//!
//! Every replica carries a sequence number, which is a base plus the revision of its record. An epoch begins whenever
//! a catalog is taken into use, and moves the base up by a random amount. The numbers in between are recorded as
//! skipped. So a backup that is started never gives out the numbers that the original did, however many commits it
//! makes, and a node's highest number shows which of the two it has served.

use std::ops::Range;

use fano_protocol::{ClusterId, NodeId};

use super::Revision;
use super::records::{CatalogState, Identity};

/// No epoch has more commits than this.
const EPOCH_SEQUENCES: u64 = 1 << 32;
/// The jump between epochs is wide enough that two branches do not meet, and narrow enough for millions of starts.
const JUMP: Range<u64> = EPOCH_SEQUENCES..1 << 42;
/// A sequence number up to this far past the end of an epoch is taken to continue that epoch. The odds that another
/// branch lands there are 1 in 260,000.
const CONTINUATION_SEQUENCES: u64 = 1 << 24;
/// A node that has been away for more starts than this is taken at its word.
const MAX_GAPS: usize = 4096;

/// What a node's highest sequence number says of the catalog.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lineage {
    /// The node has seen nothing that this catalog does not have.
    Own,
    /// The node has seen commits of one of this catalog's epochs that the catalog lacks, which proves a rollback.
    Ahead,
    /// The node has been in an epoch that this catalog does not know. Either the node or the catalog is the stray.
    Foreign,
}

impl Identity {
    pub fn new(cluster: ClusterId) -> Self {
        Self {
            cluster,
            sequence_base: 0,
            recovered_from: Vec::new(),
            state: CatalogState::Current,
            skipped: Vec::new(),
        }
    }

    pub fn sequence(&self, revision: Revision) -> u64 {
        self.sequence_base + revision.0
    }

    /// Ends the present epoch at `latest`.
    pub fn next_epoch(&self, latest: Revision) -> Self {
        let end = self.sequence(latest);
        let sequence_base = end + fastrand::u64(JUMP);
        let mut skipped = Vec::from_iter(self.gaps().chain([(None, end + 1..sequence_base)]));
        skipped.drain(..skipped.len().saturating_sub(MAX_GAPS));
        Self { sequence_base, skipped, state: self.state, ..Self::new(self.cluster) }
    }

    /// The identity of a catalog that is rebuilt from `nodes`, each with its highest sequence number. The new catalog
    /// owns all that those nodes have seen, and whatever an absent node has seen of the same epochs.
    pub fn recovered(&self, nodes: Vec<(NodeId, u64)>) -> Self {
        let highest = nodes.iter().map(|&(_, sequence)| sequence).fold(self.sequence_base, u64::max);
        let is_unused =
            |(_, gap): &(_, Range<u64>)| nodes.iter().all(|(_, sequence)| !gap.contains(sequence));
        let sequence_base = highest + fastrand::u64(JUMP);
        let beyond = (None, highest + CONTINUATION_SEQUENCES..sequence_base);
        let skipped = self.gaps().filter(is_unused).chain([beyond]).collect();
        Self { sequence_base, skipped, recovered_from: nodes, ..Self::new(self.cluster) }
    }

    /// `latest` must have been read after `sequence` was. Otherwise a commit in between would make the node look ahead.
    pub fn lineage(&self, node: NodeId, sequence: u64, latest: Revision) -> Lineage {
        let future = (None, self.sequence(latest) + 1..u64::MAX);
        let mut gaps = self.gaps().chain([future]);
        match gaps.find(|(only, gap)| only.is_none_or(|only| only == node) && gap.contains(&sequence)) {
            None => Lineage::Own,
            Some((_, gap)) if sequence - gap.start < CONTINUATION_SEQUENCES => Lineage::Ahead,
            Some(_) => Lineage::Foreign,
        }
    }

    /// Whether the node is foreign to a replica of this record. A replica does not say how far its last epoch went.
    pub fn is_foreign(&self, node: NodeId, sequence: u64) -> bool {
        self.lineage(node, sequence, Revision(EPOCH_SEQUENCES)) == Lineage::Foreign
    }

    fn gaps(&self) -> impl Iterator<Item = (Option<NodeId>, Range<u64>)> {
        let since_recovery =
            self.recovered_from.iter().map(|&(node, seen)| (Some(node), seen + 1..self.sequence_base));
        self.skipped.iter().cloned().chain(since_recovery)
    }
}

#[test]
fn a_backup_never_passes_for_the_catalog_that_went_on() {
    use Lineage::*;
    fastrand::seed(1);
    let (node, absent) = (NodeId::random(), NodeId::random());
    let first = Identity::new(ClusterId::random()).next_epoch(Revision(1));
    let (real, backup) = (first.next_epoch(Revision(20)), first.next_epoch(Revision(10)));
    let restarted_backup = backup.next_epoch(Revision(1000));
    let recovered = real.recovered(vec![(node, real.sequence(Revision(25)))]);
    for (catalog, asked, (epoch, revision), lineage) in [
        (&real, node, (&first, 20), Own),
        (&real, node, (&real, 30), Own),
        (&real, node, (&real, 5000), Ahead),
        (&real, node, (&backup, 11), Foreign),
        (&backup, node, (&first, 10), Own),
        (&backup, node, (&first, 11), Ahead),
        (&restarted_backup, node, (&first, 11), Ahead),
        (&restarted_backup, node, (&real, 21), Foreign),
        (&recovered, node, (&real, 25), Own),
        (&recovered, node, (&real, 26), Ahead),
        (&recovered, absent, (&real, 26), Own),
    ] {
        let sequence = epoch.sequence(Revision(revision));
        assert_eq!(catalog.lineage(asked, sequence, Revision(2000)), lineage, "revision {revision}");
    }
    for rehearsal in (0..100).map(|_| real.next_epoch(Revision(25))) {
        assert_eq!(recovered.lineage(absent, rehearsal.sequence(Revision(30)), Revision(2000)), Foreign);
    }
    assert_eq!(real.lineage(node, 0, Revision(20)), Own, "a new node has no sequence");
}
