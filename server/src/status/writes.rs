//! Works out whether a new object could be stored under the server's code, how much room is left for such objects, and
//! whether that would still be so after a loss.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use fano_codes::analysis::{Durability, Fleet, Service};
use fano_codes::{Code, Spec};
use fano_daemon::blocking;
use fano_protocol::admin::{NodeState, Writes};
use tokio::sync::{OnceCell, watch};

use crate::catalog::{Cache, Catalog};
use crate::cluster::{Cluster, Node};
use crate::replication::nodes_for_a_write;

/// When status names a better code than the server's.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Advice {
    /// Only if the server's has more shards than the cluster has nodes.
    IfTooWide,
    /// Whenever there is one, for as many losses as is usual with so many nodes.
    Always,
    /// Whenever there is one that survives this many losses.
    Tolerating(usize),
}

/// What a shared catalog can still bear, as far as whoever runs its members knows.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct CatalogMargin {
    /// How many more members may fail. Each lives on one of the nodes' disks.
    pub members: usize,
    pub survives_a_zone: bool,
    /// What needs a person.
    pub complaints: Vec<String>,
}

pub struct WriteOutlook {
    catalog: Catalog,
    cluster: Arc<Cluster>,
    spec: Spec,
    advice: Advice,
    catalog_margin: Option<watch::Receiver<CatalogMargin>>,
    /// The code and its distance. Finding that is a search, which a server's start does not wait for.
    code: OnceCell<Arc<(Code, usize)>>,
    verdicts: Cache<Fleet, Verdict>,
}

/// How the code suits the nodes that the cluster has when all is well.
#[derive(Clone)]
struct Verdict {
    survives_a_zone: bool,
    better_code: Option<String>,
}

impl WriteOutlook {
    pub fn new(
        catalog: Catalog,
        cluster: Arc<Cluster>,
        spec: Spec,
        advice: Advice,
        catalog_margin: Option<watch::Receiver<CatalogMargin>>,
    ) -> Self {
        Self {
            catalog,
            cluster,
            spec,
            advice,
            catalog_margin,
            code: OnceCell::new(),
            verdicts: Cache::default(),
        }
    }

    pub(super) fn catalog_margin(&self) -> Option<CatalogMargin> {
        self.catalog_margin.as_ref().map(|margin| margin.borrow().clone())
    }

    pub(super) async fn assess(&self) -> Writes {
        let built = self.code().await;
        let (code, distance) = (&built.0, built.1);
        let (mut up, width) = (self.cluster.nodes(), self.cluster.width());
        up.retain(|node| node.state == NodeState::Up);
        let with_room = Vec::from_iter(up.iter().filter(|node| node.usage.free_bytes > 0).cloned());

        let fewest =
            (1..code.n()).find(|&nodes| code.shards_to_leave_out(nodes).is_some()).unwrap_or(code.n());
        let needed = fewest.max(nodes_for_a_write(distance, width));
        let (has_zones, Verdict { survives_a_zone, better_code }) = self.verdict(&built).await;
        let obstacle =
            self.obstacle(code.n(), needed, (width, up.len(), with_room.len()), better_code.as_deref());
        let spare = with_room.len().saturating_sub(needed);
        let zones = zone_sizes(&with_room);
        let (members, catalog_is_exposed) = self
            .catalog_margin()
            .map_or((usize::MAX, false), |margin| (margin.members, !margin.survives_a_zone));
        Writes {
            code: self.spec.to_string(),
            code_tolerates: distance - 1,
            code_survives_a_zone: has_zones.then_some(survives_a_zone),
            possible: obstacle.is_none(),
            usable_bytes: if obstacle.is_none() { usable_bytes(code, &free_bytes(&with_room)) } else { 0 },
            survive_nodes: if obstacle.is_none() { spare.min(members) } else { 0 },
            survive_a_zone: zones
                .iter()
                .max()
                .map(|&largest| obstacle.is_none() && largest <= spare && !catalog_is_exposed),
            catalog_is_exposed,
            obstacle,
            better_code,
        }
    }

    async fn code(&self) -> Arc<(Code, usize)> {
        let spec = self.spec.clone();
        let build = move || {
            let code = spec.build();
            let distance = Durability::of(&code).distance().at_least;
            Arc::new((code, distance))
        };
        self.code.get_or_init(|| blocking(build)).await.clone()
    }

    fn obstacle(
        &self,
        shards: usize,
        needed: usize,
        (width, up, with_room): (usize, usize, usize),
        better_code: Option<&str>,
    ) -> Option<String> {
        let spec = &self.spec;
        if width < shards {
            let or_else = better_code.map(|code| format!(", or start the server with --code {code}"));
            Some(format!(
                "the code {spec} needs {shards} nodes, and the cluster has {width}; add nodes{}",
                or_else.unwrap_or_default()
            ))
        } else if up < needed {
            Some(format!("a write under {spec} needs {needed} nodes up, and has {up}; bring nodes back"))
        } else if with_room < needed {
            Some(format!(
                "a write under {spec} needs {needed} nodes with room, and has {with_room}; free some, or add nodes"
            ))
        } else {
            (!self.catalog.has_room())
                .then(|| "the catalog is full; delete objects, or give it more room".into())
        }
    }

    /// Also says whether there are zones. A node that is down does not change the verdict.
    async fn verdict(&self, built: &Arc<(Code, usize)>) -> (bool, Verdict) {
        let by_address = self.cluster.nodes().into_iter().map(|node| (node.address.address.clone(), node));
        let nodes = Vec::from_iter(BTreeMap::from_iter(by_address).into_values());
        let zones = zone_sizes(&nodes);
        let (has_zones, fleet) =
            if zones.is_empty() { (false, Fleet::new([nodes.len()])) } else { (true, Fleet::new(zones)) };
        if let Some(known) = self.verdicts.get(&fleet) {
            return (has_zones, known);
        }
        let (built, judged, advice) = (built.clone(), fleet.clone(), self.advice);
        let verdict = blocking(move || {
            let fit = judged.fit(&built.0);
            let tolerate = match advice {
                Advice::IfTooWide if fit.is_some() => None,
                Advice::Tolerating(disks) => Some(disks),
                _ => Some(judged.usual_tolerance()),
            };
            Verdict {
                survives_a_zone: fit.is_some_and(|fit| fit.without_a_machine > Some(Service::Nothing)),
                better_code: tolerate
                    .and_then(|disks| judged.improve_on(&built.0, disks))
                    .map(|spec| spec.to_string()),
            }
        });
        (has_zones, self.verdicts.remember(fleet, verdict.await))
    }
}

/// How many of the nodes each zone has. A node that names none is a zone of its own, unless none does.
fn zone_sizes(nodes: &[Node]) -> Vec<usize> {
    let mut zones = HashMap::<_, usize>::new();
    nodes.iter().filter_map(|node| node.zone.as_ref()).for_each(|zone| *zones.entry(zone).or_default() += 1);
    let without = nodes.iter().filter(|node| node.zone.is_none() && !zones.is_empty()).map(|_| 1);
    zones.values().copied().chain(without).collect()
}

/// What each node can still take. Nodes on one file system each report all of its room, so that is shared out.
fn free_bytes(nodes: &[Node]) -> Vec<u64> {
    let mut sharers = HashMap::<_, u64>::new();
    for file_system in nodes.iter().filter_map(|node| node.file_system.as_ref()) {
        *sharers.entry(&file_system.id).or_default() += 1;
    }
    let share = |node: &Node| node.file_system.as_ref().map(|own| own.free_bytes / sharers[&own.id]);
    nodes.iter().map(|node| share(node).unwrap_or(u64::MAX).min(node.usage.free_bytes)).collect()
}

/// The bytes of objects that fit. A node takes at most one shard of a stripe, so one that is much larger than the others
/// cannot be filled.
fn usable_bytes(code: &Code, free_bytes: &[u64]) -> u64 {
    let mut free_bytes = free_bytes.to_vec();
    free_bytes.sort_unstable_by(|a, b| b.cmp(a));
    // If the largest few nodes each take a shard of every stripe, the rest must hold all the other shards.
    let shards = code.n().min(free_bytes.len());
    let bound = |largest: usize| free_bytes[largest..].iter().sum::<u64>() / (shards - largest) as u64;
    let shard_bytes = (0..shards).map(bound).min().unwrap_or(0);
    (shard_bytes as f64 * shards as f64 / code.stored_overhead()).round() as u64
}

#[cfg(test)]
mod tests {
    use fano_protocol::node::FileSystem;

    use super::*;

    #[test]
    fn usable_space_is_what_whole_stripes_can_fill() {
        for (spec, free_bytes, usable) in [
            ("replica:1", &[100][..], 100),
            ("replica:2", &[100, 100, 100], 150),
            ("replica:2", &[1000, 100, 100], 200),
            ("rs:2,2", &[100, 100, 100, 100], 200),
            ("rs:2,2", &[900, 900, 900, 100], 200),
            ("rs:2,2", &[100, 100, 100], 150),
            ("hamming:4,5", &[100; 12], 720),
            ("rs:2,2", &[], 0),
        ] {
            let code = spec.parse::<Spec>().unwrap().build();
            assert_eq!(usable_bytes(&code, free_bytes), usable, "{spec} on {free_bytes:?}");
        }
    }

    #[test]
    fn a_file_system_counts_once_however_many_nodes_are_on_it() {
        let on = |id: &str, capacity| {
            let mut node = Node::sample(1, None);
            node.file_system = Some(FileSystem { id: id.into(), free_bytes: 900 });
            node.usage.free_bytes = capacity;
            node
        };
        assert_eq!(free_bytes(&[on("a", 900), on("a", 900), on("a", 10), on("b", 900)]), [300, 300, 10, 900]);
    }
}
