//! Decides what a machine without a member of etcd does next.
//!
//! A catalog is founded only when every machine has said that it has none. So two machines that were wiped wait for the
//! third, and never start an empty cluster over its data.

use std::collections::BTreeMap;

use fano_protocol::ClusterId;
use serde::{Deserialize, Serialize};

/// What a machine tells the others of itself, from before it has a catalog on.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Greeting {
    /// In order.
    pub peers: Vec<String>,
    pub zone: String,
    pub folders: usize,
    pub node_urls: Vec<String>,
    /// The cluster of its nodes or of its catalog, as far as it knows yet.
    pub cluster: Option<ClusterId>,
    /// It has run alone so far.
    pub has_own_catalog: bool,
    /// It has a member of etcd, running or not.
    pub is_member: bool,
    pub code: Option<String>,
}

/// The greeting of each of the peers, this machine included, or why there is none.
pub type Answers = BTreeMap<String, Result<Greeting, String>>;

#[derive(Debug, PartialEq)]
pub enum Step {
    Found,
    /// Through these machines.
    Join(Vec<String>),
    Wait(String),
    Refuse(String),
}

pub fn decide(own_host: &str, answers: &Answers) -> Step {
    let greetings = || answers.iter().filter_map(|(host, answer)| Some((host, answer.as_ref().ok()?)));
    // Joining removes the members that are not among the peers, so all must agree on who those are.
    if let Some((host, other)) = greetings().find(|(_, greeting)| !greeting.peers.iter().eq(answers.keys())) {
        return Step::Wait(format!(
            "waiting for {host} to be given the same --peers; it has {}",
            other.peers.join(",")
        ));
    }
    let own_cluster = answers[own_host].as_ref().ok().and_then(|own| own.cluster);
    let mut with_data = greetings().filter_map(|(host, greeting)| Some((host, greeting.cluster?)));
    if let Some((first, cluster)) = with_data.next()
        && let Some((second, _)) = with_data.find(|(_, other)| *other != cluster)
    {
        let reason = format!(
            "{first} and {second} hold different stores; empty one, and move its data with `fano import`"
        );
        return if own_cluster.is_some() { Step::Refuse(reason) } else { Step::Wait(reason) };
    }

    let members =
        Vec::from_iter(greetings().filter(|(_, greeting)| greeting.is_member).map(|(host, _)| host.clone()));
    if !members.is_empty() {
        // A machine with data must not enter a cluster that has yet to say which it is.
        let is_confirmed =
            greetings().any(|(_, greeting)| greeting.is_member && greeting.cluster == own_cluster);
        return match own_cluster.is_none() || is_confirmed {
            true => Step::Join(members),
            false => Step::Wait("waiting for the cluster to say which store it holds".into()),
        };
    }
    if let Some(reason) = answers.values().find_map(|answer| answer.as_ref().err()) {
        return Step::Wait(format!(
            "waiting for every machine, since one that is away may have a catalog: {reason}"
        ));
    }
    let founder = greetings()
        .min_by_key(|(host, greeting)| (!greeting.has_own_catalog, greeting.cluster.is_none(), *host));
    match founder.map(|(host, _)| host) {
        Some(host) if host != own_host => Step::Wait(format!("waiting for {host} to found the catalog")),
        _ => Step::Found,
    }
}

#[test]
fn a_catalog_is_founded_by_one_machine_and_only_when_none_can_have_one() {
    let stores = [ClusterId::random(), ClusterId::random()];
    // Each letter is a machine: blank, away, a member, a young member, one with data, one that ran alone, or one of another store.
    for (case, machines, steps) in [
        ("all are new", "bbb", "FWW"),
        ("two were wiped, and the third is away", "bb-", "WW"),
        ("two were wiped, and the third is here", "bbm", "JJ"),
        ("one was wiped, and one is away", "m-b", "J"),
        ("one ran alone", "bba", "WWF"),
        ("all have lost their catalog", "bdd", "WFW"),
        ("two ran alone, each by itself", "aob", "RRW"),
        ("a cluster has just been founded", "yab", "WJ"),
        ("a stranger comes to a cluster", "mmo", "R"),
    ] {
        let hosts = ["1", "2", "3"].map(String::from);
        let greet = |kind| match kind {
            '-' => Err("no answer".into()),
            _ => Ok(Greeting {
                peers: hosts.to_vec(),
                cluster: (!"by".contains(kind)).then_some(stores[usize::from(kind == 'o')]),
                has_own_catalog: "ao".contains(kind),
                is_member: "my".contains(kind),
                ..Greeting::default()
            }),
        };
        let answers = Answers::from_iter(hosts.iter().cloned().zip(machines.chars().map(greet)));
        let deciding = hosts.iter().zip(machines.chars()).filter(|(_, kind)| !"my-".contains(*kind));
        let taken =
            String::from_iter(deciding.map(|(host, _)| format!("{:?}", decide(host, &answers)).remove(0)));
        assert_eq!(taken, steps, "{case}");
    }
}
