//! A replica says that a key had some value, or none, as of a sequence number. Of two replicas of a key, the one with
//! the higher number wins.
//!
//! The node protocol has its own released names for these things: a replica is a "copy" there, its sequence number a
//! "stamp", and the low watermark a "floor".

pub use fano_protocol::mirror::RecordCopy as Replica;

use crate::catalog::Revision;
use crate::cluster::Cluster;

/// Makes the replica which says that `key` had this value at `revision`. Without a value it is a tombstone.
pub fn replica_at(cluster: &Cluster, revision: Revision, key: Vec<u8>, value: Option<Vec<u8>>) -> Replica {
    Replica { key: key.into(), stamp: cluster.sequence(revision), value: value.map(Into::into) }
}
