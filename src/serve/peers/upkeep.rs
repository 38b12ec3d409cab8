//! Looks after a member of etcd once it has its seat.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use fano_server::CatalogMargin;
use tokio::sync::watch;

use super::etcd::{Etcd, Start};
use super::formation::{Greeting, Step, decide};
use super::{Member, RETRY_PAUSE};

/// A member that fails this often, each time within `SETTLED_AFTER`, is taken to be damaged or to have been removed.
const MAX_FAILED_STARTS: u32 = 3;
const SETTLED_AFTER: Duration = Duration::from_secs(30);
const POLL_PAUSE: Duration = Duration::from_secs(2);

impl Member<'_> {
    /// Keeps the member running. One that is beyond that is replaced, which etcd allows only if it has a majority
    /// without it. Until then its folder is kept, and tried again. Returns once this machine has to found a new catalog.
    pub async fn supervise(&self, etcd: &mut Etcd) {
        let (mut failed_starts, mut told) = (0, None);
        loop {
            let started = Instant::now();
            let voting =
                async { (self.roster().until_voting().await, std::future::pending::<Infallible>().await).1 };
            let running = async {
                tokio::select! {
                    never = voting => match never {},
                    () = self.until_left_behind() => anyhow!("this machine's member of etcd is of an earlier cluster"),
                }
            };
            let (Ok(error) | Err(error)) = etcd.unless_it_fails(running).await;
            if told.replace(error.to_string()) != Some(error.to_string()) {
                tracing::warn!("{error:#}");
            }
            failed_starts = if started.elapsed() < SETTLED_AFTER { failed_starts + 1 } else { 1 };
            etcd.kill().await;
            tokio::time::sleep(RETRY_PAUSE * failed_starts.min(25)).await;

            let has_a_disk = !etcd.has_lost_its_disk();
            self.greeting.send_modify(|own| own.is_member = has_a_disk);
            if failed_starts >= MAX_FAILED_STARTS || !has_a_disk {
                match self.replace().await {
                    Ok(Some(successor)) => {
                        (*etcd, failed_starts) = (successor, 0);
                        continue;
                    }
                    Ok(None) if !has_a_disk => return,
                    Ok(None) => {}
                    Err(error) => {
                        tracing::warn!("cannot replace this machine's member of etcd yet: {error:#}")
                    }
                }
            }
            if has_a_disk {
                match self.start_etcd(&etcd.home, Start::Again) {
                    Ok(again) => *etcd = again,
                    Err(error) => tracing::warn!("{error:#}"),
                }
            }
        }
    }

    /// A member from before the catalog was founded anew runs on, and never finds a leader.
    async fn until_left_behind(&self) {
        let roster = self.roster();
        loop {
            tokio::time::sleep(POLL_PAUSE).await;
            let Some((own_cluster, false)) = roster.allegiance_of(&self.machine.host).await else { continue };
            for host in &self.machine.peers {
                if roster
                    .allegiance_of(host)
                    .await
                    .is_some_and(|(cluster, is_led)| is_led && cluster != own_cluster)
                {
                    return;
                }
            }
        }
    }

    /// `None` if no other machine has a member, and this one would be the founder.
    async fn replace(&self) -> Result<Option<Etcd>> {
        let mut answers = self.ask_all().await;
        let own = Greeting { is_member: false, ..self.greeting.borrow().clone() };
        answers.insert(self.machine.host.clone(), Ok(own));
        match decide(&self.machine.host, &answers) {
            Step::Join(members) => {
                let etcd = self.join(&members, &answers).await?;
                self.store.disks.borrow().remove_old_catalogs();
                Ok(Some(etcd))
            }
            Step::Found => Ok(None),
            Step::Wait(reason) | Step::Refuse(reason) => bail!(reason),
        }
    }

    /// Keeps status told of what etcd can bear, since a machine whose nodes are all up may still lack its member.
    pub async fn follow_majority(&self, margin: &watch::Sender<CatalogMargin>) -> Infallible {
        let mut zones =
            BTreeMap::from_iter(self.machine.peers.iter().map(|host| (host.clone(), host.clone())));
        loop {
            let roster = self.roster();
            let (voters, answers) = tokio::join!(roster.voters(), self.ask_all());
            zones.extend(answers.into_iter().filter_map(|(host, answer)| Some((host, answer.ok()?.zone))));
            margin.send_replace(margin_of(&zones, &voters));
            tokio::time::sleep(if voters.len() == zones.len() { POLL_PAUSE } else { RETRY_PAUSE }).await;
        }
    }
}

/// `zones` has that of each machine.
fn margin_of(zones: &BTreeMap<String, String>, voters: &[&String]) -> CatalogMargin {
    let (majority, mut margin) = (zones.len() / 2 + 1, CatalogMargin::default());
    let voters_outside = |zone: &String| voters.iter().filter(|&&host| zones[host] != *zone).count();
    margin.members = voters.len().saturating_sub(majority);
    margin.survives_a_zone = zones.values().all(|zone| voters_outside(zone) >= majority);
    let silent = zones.keys().filter(|host| !voters.contains(host));
    margin.complaints =
        silent.map(|host| format!("etcd has no working member on {host}; see that machine's log")).collect();
    if margin.complaints.is_empty() && !margin.survives_a_zone {
        margin
            .complaints
            .push("one zone has half of the machines or more, and the catalog would stop without it".into());
    }
    margin
}

#[test]
fn a_zone_may_fail_only_if_the_voters_outside_it_are_a_majority() {
    // A letter for each machine's zone, which is a capital if its member does not vote.
    for (machines, members, survives_a_zone, complaints) in [
        ("abc", 1, true, 0),
        ("abC", 0, false, 1),
        ("aab", 1, false, 1),
        ("aabbc", 2, true, 0),
        ("abcdE", 1, true, 1),
    ] {
        let hosts = Vec::from_iter(machines.char_indices().map(|(place, zone)| (place.to_string(), zone)));
        let zones =
            hosts.iter().map(|(host, zone)| (host.clone(), zone.to_ascii_lowercase().into())).collect();
        let voters =
            Vec::from_iter(hosts.iter().filter(|(_, zone)| zone.is_lowercase()).map(|(host, _)| host));
        let margin = margin_of(&zones, &voters);
        assert_eq!(
            (margin.members, margin.survives_a_zone, margin.complaints.len()),
            (members, survives_a_zone, complaints),
            "{machines}"
        );
    }
}
