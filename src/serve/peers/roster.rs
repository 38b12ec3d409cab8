//! Reads and changes the list of etcd's members.

use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use fano_client::Http;
use futures::future::join_all;
use serde::Deserialize;
use serde_json::{Value, json};

use super::machine::{Machine, Port};

const TIMEOUT: Duration = Duration::from_secs(3);
const POLL_PAUSE: Duration = Duration::from_millis(100);

pub struct Roster<'a> {
    http: &'a Http,
    machine: &'a Machine,
    /// The machines to ask.
    hosts: &'a [String],
    port: Port,
}

#[derive(Deserialize)]
struct Members {
    #[serde(default)]
    members: Vec<Member>,
}

#[derive(Deserialize)]
struct Member {
    #[serde(rename = "ID")]
    id: String,
    #[serde(rename = "peerURLs")]
    urls: Vec<String>,
    #[serde(rename = "isLearner", default)]
    is_learner: bool,
}

impl Member {
    fn host(&self) -> String {
        let url = self.urls.first().and_then(|url| url.parse::<reqwest::Url>().ok());
        url.as_ref().and_then(reqwest::Url::host_str).unwrap_or_default().into()
    }
}

impl<'a> Roster<'a> {
    pub fn new(http: &'a Http, machine: &'a Machine, hosts: &'a [String]) -> Self {
        Self { http, machine, hosts, port: Port::EtcdClients }
    }

    pub fn of_founder(http: &'a Http, machine: &'a Machine) -> Self {
        Self { http, machine, hosts: std::slice::from_ref(&machine.host), port: Port::Founding }
    }

    /// Removes this machine's old member, since a new one under the old id could vote twice in one election. Then adds a
    /// learner for it. Returns a name and the URL of each other member.
    ///
    /// It also removes members that cannot count towards a majority: a silent one whose machine is no peer any more, and a
    /// learner whose machine is `away`, which would keep every other learner out.
    pub async fn enlist(&self, away: &[String]) -> Result<Vec<(String, String)>> {
        for member in self.members().await? {
            let host = member.host();
            let has_left = !self.machine.peers.contains(&host) && self.status_of(&host).await.is_none();
            if host == self.machine.host || has_left || (member.is_learner && away.contains(&host)) {
                self.remove(&member).await?;
            }
        }
        let members = self
            .ask("cluster/member/add", json!({ "peerURLs": [self.own_url()], "isLearner": true }))
            .await?;
        let entries = members
            .into_iter()
            .flat_map(|Member { id, urls, .. }| urls.into_iter().map(move |url| (id.clone(), url)));
        Ok(entries.filter(|(_, url)| *url != self.own_url()).collect())
    }

    /// Removes the running members of machines that are no peers any more, if the peers are a majority without them.
    pub async fn retire_the_unlisted(&self) -> Result<()> {
        let (staying, unlisted): (Vec<_>, Vec<_>) =
            self.members().await?.into_iter().partition(|member| self.machine.peers.contains(&member.host()));
        if 2 * self.voters().await.len() > staying.len() {
            for member in unlisted {
                self.remove(&member).await?;
            }
        }
        Ok(())
    }

    /// The peers whose members have a vote and a leader.
    pub async fn voters(&self) -> Vec<&'a String> {
        let is_voting = |status: Value| status["isLearner"] != true && status["leader"].is_string();
        let ask = async |host: &'a String| self.status_of(host).await.is_some_and(is_voting).then_some(host);
        join_all(self.machine.peers.iter().map(ask)).await.into_iter().flatten().collect()
    }

    /// The id of the cluster that a machine's member belongs to, and whether that member has a leader.
    pub async fn allegiance_of(&self, host: &str) -> Option<(Value, bool)> {
        self.status_of(host)
            .await
            .map(|status| (status["header"]["cluster_id"].clone(), status["leader"].is_string()))
    }

    /// A learner answers too.
    pub async fn until_answering(&self) {
        while self.status_of(&self.machine.host).await.is_none() {
            tokio::time::sleep(POLL_PAUSE).await;
        }
    }

    /// Gives this machine's member a vote, as soon as it has caught up.
    pub async fn until_voting(&self) {
        let mut pause = POLL_PAUSE;
        while let Err(error) = self.promote().await {
            tracing::debug!("this machine's member of etcd has no vote yet: {error}");
            tokio::time::sleep(pause).await;
            pause = TIMEOUT.min(pause.mul_f32(1.2));
        }
    }

    async fn promote(&self) -> Result<()> {
        match self.members().await?.into_iter().find(|member| member.urls.contains(&self.own_url())) {
            Some(own) if own.is_learner => {
                self.ask("cluster/member/promote", json!({ "ID": own.id })).await.map(drop)
            }
            Some(_) => Ok(()),
            None => bail!("it is not listed"),
        }
    }

    fn own_url(&self) -> String {
        self.machine.url(&self.machine.host, Port::EtcdMembers)
    }

    async fn members(&self) -> Result<Vec<Member>> {
        self.ask("cluster/member/list", json!({})).await
    }

    async fn remove(&self, member: &Member) -> Result<()> {
        self.ask("cluster/member/remove", json!({ "ID": member.id })).await.map(drop)
    }

    async fn status_of(&self, host: &str) -> Option<Value> {
        self.post(host, "maintenance/status", &json!({})).await.ok()
    }

    /// Tries the machines in turn. Returns the members that the answer lists.
    async fn ask(&self, route: &str, request: Value) -> Result<Vec<Member>> {
        let mut last_error = anyhow!("there is no machine to ask");
        for host in self.hosts {
            match self.post(host, route, &request).await {
                Ok(answer) => return Ok(serde_json::from_value::<Members>(answer)?.members),
                Err(error) => last_error = error,
            }
        }
        Err(last_error)
    }

    async fn post(&self, host: &str, route: &str, request: &Value) -> Result<Value> {
        let url = format!("{}/v3/{route}", self.machine.url(host, self.port));
        let sending = self.http.client().post(url).json(request).timeout(TIMEOUT).send();
        let response = sending.await.map_err(fano_client::Error::from)?;
        let (is_success, answer) = (response.status().is_success(), response.json::<Value>().await?);
        ensure!(is_success, "{host} says {}", answer["message"]);
        Ok(answer)
    }
}
