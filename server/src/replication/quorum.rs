//! Decides how many replicas a record needs. Invariant 6 of `docs/safety.md` rests on these rules: a write must reach
//! enough nodes that recovery, which may miss some nodes, still finds it.

use crate::cluster::MIN_REPLICAS;

/// How many replicas a record gets, if its data is under a code of this distance.
///
/// The code survives `distance - 1` losses, and so does a record with `distance` replicas.
pub fn replicas_for(distance: usize) -> usize {
    distance.max(MIN_REPLICAS)
}

/// How many of a record's `replicas` must be durable before its change is acknowledged, in a cluster of `width` nodes.
pub fn write_quorum(replicas: usize, width: usize) -> usize {
    // Normally all are needed. But a small cluster must still take writes after the `replicas - 1` losses that its
    // data survives, so no more are asked for than would then be left.
    let left_after_losses = (width + 1).saturating_sub(replicas);
    let quorum = replicas.min(left_after_losses);
    // One replica is never enough, since a server that starts does not wait for the last node to speak.
    let quorum = quorum.max(2);
    // A cluster of one node has no second.
    quorum.min(width)
}

/// How many nodes must be up to take the record of an object whose code has this distance.
pub fn nodes_for_a_write(distance: usize, width: usize) -> usize {
    write_quorum(replicas_for(distance), width)
}

/// Whether a write that has nobody left to ask may stop waiting for the nodes that have not answered. It may once the
/// record is safe and most nodes have it, so that one frozen node does not hold up every change to a bucket.
pub fn may_leave_stragglers(stored: usize, stragglers: usize) -> bool {
    stored >= MIN_REPLICAS && stored > stragglers
}

/// How many nodes recovery may do without, given the distances of the codes in use. With one more absent, every replica
/// of some record under the weakest code could be on the absent nodes.
pub fn bearable_absences(distances: impl Iterator<Item = usize>) -> usize {
    replicas_for(distances.min().unwrap_or(0)) - 1
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_needs_all_its_replicas_unless_the_cluster_is_too_small_to_spare_any() {
        for (case, distance, width, quorum) in [
            ("the default code", 3, 12, 3),
            ("a strong code", 6, 21, 6),
            ("a weak code still gets three", 1, 12, 3),
            ("the smallest cluster that needs all three", 3, 5, 3),
            ("two losses leave two of four", 3, 4, 2),
            ("two losses would leave one of three, which is too few", 3, 3, 2),
            ("five losses leave three of eight", 6, 8, 3),
            ("two nodes", 1, 2, 2),
            ("one node", 1, 1, 1),
            ("no nodes yet", 1, 0, 0),
        ] {
            assert_eq!(write_quorum(replicas_for(distance), width), quorum, "{case}");
        }
    }

    #[test]
    fn in_a_cluster_of_2d_minus_1_or_more_recovery_cannot_miss_an_acknowledged_write() {
        for distance in 1..10 {
            let (replicas, absent) = (replicas_for(distance), bearable_absences([distance, 20].into_iter()));
            assert!((2 * replicas - 1..50).all(|width| write_quorum(replicas, width) > absent), "{distance}");
        }
    }

    #[test]
    fn recovery_goes_by_the_weakest_code() {
        for (distances, bearable) in [(&[][..], 2), (&[1], 2), (&[3, 6], 2), (&[6, 5], 4)] {
            assert_eq!(bearable_absences(distances.iter().copied()), bearable, "{distances:?}");
        }
    }

    #[test]
    fn stragglers_are_left_only_once_the_record_is_safe_and_most_have_it() {
        for (stored, stragglers, may_leave) in [(11, 1, true), (3, 2, true), (3, 3, false), (2, 1, false)] {
            assert_eq!(may_leave_stragglers(stored, stragglers), may_leave, "{stored} and {stragglers}");
        }
    }
}
