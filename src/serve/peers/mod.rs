//! `fano serve --peers`: this machine's part in a catalog that several share.
//!
//! Each machine runs a member of etcd. One machine founds the cluster by itself, and every other enters it the way that
//! a wiped one does: its old member is removed, and a new one is added. `formation.rs` says who founds, and when.

mod authority;
mod etcd;
mod formation;
mod machine;
mod roster;
mod upkeep;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::get;
use axum::{Json, Router};
use fano_client::Http;
use fano_codes::Spec;
use fano_codes::analysis::Fleet;
use fano_daemon::listener::{ConnectionLimits, Identity, Listener};
use fano_protocol::ClusterId;
use fano_server::{CopyError, EtcdConfig, Place, copy_catalog};
use futures::future::join_all;
use tokio::sync::watch;
use tokio::time::timeout;

use self::authority::Credentials;
use self::etcd::{Etcd, Start};
use self::formation::{Answers, Greeting, Step, decide};
pub use self::machine::Machine;
use self::machine::Port;
use self::roster::Roster;
use super::nodes::Nodes;
use super::{Store, code, own_catalog};

const GREETING_ROUTE: &str = "/v1/greeting";
const GREETING_TIMEOUT: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(200);
const JOIN_PATIENCE: Duration = Duration::from_secs(5);
/// A new member is sent the whole catalog before it answers.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(600);

/// What a machine has once it is part of the cluster.
pub struct Seat {
    pub etcd: Etcd,
    pub spec: Spec,
    pub expected_nodes: usize,
}

pub struct Member<'a> {
    store: &'a Store,
    machine: &'a Machine,
    credentials: Credentials,
    /// It trusts only machines that have the cluster's secret, and proves that this one has.
    http: Http,
    greeting: watch::Sender<Greeting>,
}

impl<'a> Member<'a> {
    /// Starts to tell the other machines what this one holds.
    pub fn greet(store: &'a Store, machine: &'a Machine, nodes: &Nodes) -> Result<Self> {
        let (secret, disks) = (store.keys.secrets.cluster_secret.clone(), store.disks.borrow());
        let credentials = Credentials::derive(&secret, &machine.host)?;
        let (is_alone, base_port) = (disks.layout.peers.is_empty(), disks.layout.base_port);
        ensure!(
            is_alone || disks.catalog().is_none() || base_port == machine.base_port,
            "etcd's ports follow from the higher of --listen and --admin-listen, which was {base_port}; keep it so"
        );
        let greeting = watch::Sender::new(Greeting {
            peers: machine.peers.clone(),
            zone: machine.zone.clone(),
            folders: store.arguments.folders.len(),
            node_urls: nodes.urls.clone(),
            cluster: nodes.cluster,
            has_own_catalog: is_alone && disks.catalog().is_some(),
            is_member: !is_alone && disks.catalog().is_some(),
            code: disks.layout.code.clone(),
        });

        let latest = greeting.subscribe();
        let answer = async move |headers: HeaderMap| {
            let is_peer =
                headers.get(AUTHORIZATION).is_some_and(|header| secret.authorizes(header.as_bytes()));
            if is_peer { Ok(Json(latest.borrow().clone())) } else { Err(StatusCode::UNAUTHORIZED) }
        };
        let identity = Identity::from_der(credentials.certificate_der(), credentials.key_der())?;
        let listener = Listener::bind(machine.socket(Port::Greeting), Some(identity))?;
        let limits = ConnectionLimits {
            headers: Duration::from_secs(30),
            write: GREETING_TIMEOUT,
            buffer_bytes: 8 << 10,
        };
        let routes = watch::channel(Router::new().route(GREETING_ROUTE, get(answer))).1;
        tokio::spawn(listener.serve(routes, limits, store.shutdown.clone()));

        let http = Http::with_identity(
            Some(credentials.authority_pem().as_bytes()),
            Some(credentials.identity_pem().as_bytes()),
        )?;
        Ok(Self { store, machine, credentials, http, greeting })
    }

    /// Tells the other machines which store the catalog holds.
    pub fn vouch_for(&self, cluster: ClusterId) {
        self.greeting.send_modify(|own| own.cluster = Some(cluster));
    }

    /// The catalog, for this machine's server.
    pub fn place(&self) -> Place {
        self.place_at(&self.machine.peers, Port::EtcdClients)
    }

    fn place_at(&self, hosts: &[String], port: Port) -> Place {
        Place::Etcd(EtcdConfig {
            urls: hosts.iter().map(|host| self.machine.url(host, port)).collect(),
            name: "fano".into(),
            login: None,
            ca_pem: Some(self.credentials.authority_pem().into()),
            identity_pem: Some(self.credentials.identity_pem().into()),
        })
    }

    /// Returns once this machine has a member of etcd.
    pub async fn take_seat(&self) -> Result<Seat> {
        let home = self.store.disks.borrow().catalog().filter(|_| self.greeting.borrow().is_member);
        if let Some(home) = home {
            let unchanged = code::unchanged(&self.store.arguments, &self.store.disks.borrow().layout);
            let spec = match unchanged {
                Some(spec) => spec,
                None => self.choose_code(&self.ask_all().await)?,
            };
            self.record_seat(&home)?;
            let expected_nodes = self.greeting.borrow().node_urls.len();
            return Ok(Seat { etcd: self.start_etcd(&home, Start::Again)?, spec, expected_nodes });
        }

        let (mut told, mut tried_since) = (String::new(), None);
        loop {
            let answers = self.ask_all().await;
            let expected_nodes = answers.values().flatten().map(|greeting| greeting.node_urls.len()).sum();
            let reason = match decide(&self.machine.host, &answers) {
                Step::Found => {
                    return self.found(&answers).await.map(|(etcd, spec)| Seat {
                        etcd,
                        spec,
                        expected_nodes,
                    });
                }
                Step::Join(members) => {
                    let spec = self.adopt_code(&answers, &members)?;
                    match self.join(&members, &answers).await {
                        Ok(etcd) => return Ok(Seat { etcd, spec, expected_nodes }),
                        // etcd lets one machine in at a time.
                        Err(error)
                            if error.to_string().contains("learner")
                                || tried_since.get_or_insert_with(Instant::now).elapsed() < JOIN_PATIENCE =>
                        {
                            "waiting to be let into the catalog".into()
                        }
                        Err(error) => format!(
                            "cannot join the catalog of {} yet ({error:#}); that takes most of the machines with their \
                             data, and if those are gone for good, see \"Losing most machines\" in the manual",
                            members.join(" and ")
                        ),
                    }
                }
                Step::Wait(reason) => reason,
                Step::Refuse(reason) => bail!(reason),
            };
            if told != reason {
                tracing::info!("{reason}");
                told = reason;
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
    }

    /// Starts a cluster of one member, and fills it with whatever catalog there is. Nobody is let in before that, so a
    /// founder that is killed halfway simply founds again.
    async fn found(&self, answers: &Answers) -> Result<(Etcd, Spec)> {
        let (own_catalog, home) = {
            let mut disks = self.store.disks.borrow_mut();
            let was_alone = disks.layout.peers.is_empty();
            // A code that was chosen for one machine need not survive the loss of one.
            disks.layout.code.take_if(|_| was_alone);
            (disks.catalog().filter(|_| was_alone), disks.new_home(true)?)
        };
        let spec = self.choose_code(answers)?;
        tracing::info!("founding the catalog of {}", self.machine.peers.join(", "));
        let founding = async {
            let mut etcd = self.start_etcd(&home, Start::Founding)?;
            etcd.unless_it_fails(Roster::of_founder(&self.http, self.machine).until_voting()).await?;
            self.fill(own_catalog, answers).await?;
            etcd.stop().await;
            self.record_seat(&home)
        };
        founding.await.inspect_err(|_| _ = std::fs::remove_dir_all(&home))?;
        Ok((self.start_etcd(&home, Start::Again)?, spec))
    }

    /// Copies this machine's own catalog into the new member, or else one that is rebuilt from all the nodes.
    async fn fill(&self, own_catalog: Option<PathBuf>, answers: &Answers) -> Result<()> {
        let greetings = || answers.values().flatten();
        if greetings().all(|greeting| greeting.cluster.is_none()) {
            return Ok(());
        }
        let place = self.place_at(std::slice::from_ref(&self.machine.host), Port::Founding);
        if let Some(own) = own_catalog {
            tracing::info!("moving this machine's catalog into etcd");
            match copy_catalog(&Place::Folder(own), &place).await {
                Err(error @ (CopyError::NoSource | CopyError::Source(_))) => tracing::error!("{error}"),
                copied => return Ok(copied.map(drop)?),
            }
        }
        let urls = Vec::from_iter(greetings().flat_map(|greeting| greeting.node_urls.clone()));
        let rebuilt = own_catalog::rebuild(self.store, &urls).await?;
        let copied = copy_catalog(&Place::Folder(rebuilt.clone()), &place).await;
        _ = std::fs::remove_dir_all(rebuilt);
        Ok(copied.map(drop)?)
    }

    /// Enters as a learner, which has no vote until it has caught up. So a kill at any point costs no majority.
    async fn join(&self, members: &[String], answers: &Answers) -> Result<Etcd> {
        let home = self.store.disks.borrow().new_home(true)?;
        let away = Vec::from_iter(
            answers.iter().filter(|(_, answer)| answer.is_err()).map(|(host, _)| host.clone()),
        );
        let others = Roster::new(&self.http, self.machine, members).enlist(&away).await?;
        tracing::info!("fetching the catalog from {}", members.join(" and "));
        let (roster, stuck) = (self.roster(), "etcd does not catch up; check the firewall");
        let entering = async {
            let mut etcd = self.start_etcd(&home, Start::Joining(others))?;
            etcd.unless_it_fails(timeout(CATCH_UP_TIMEOUT, roster.until_answering()))
                .await?
                .context(stuck)?;
            self.record_seat(&home).map(|()| etcd)
        };
        let mut etcd = entering.await.inspect_err(|_| _ = std::fs::remove_dir_all(&home))?;

        // From here on the member may have a vote, so it must be started again and not replaced.
        let settling = async {
            timeout(CATCH_UP_TIMEOUT, roster.until_voting()).await.context(stuck)?;
            roster.retire_the_unlisted().await
        };
        match etcd.unless_it_fails(settling).await.flatten() {
            Ok(()) => tracing::info!("joined the catalog"),
            Err(error) => tracing::warn!("{error:#}"),
        }
        Ok(etcd)
    }

    fn record_seat(&self, home: &Path) -> Result<()> {
        let mut disks = self.store.disks.borrow_mut();
        (disks.layout.peers, disks.layout.base_port) = (self.machine.peers.clone(), self.machine.base_port);
        disks.adopt_catalog(home)?;
        self.greeting.send_modify(|own| (own.is_member, own.code) = (true, disks.layout.code.clone()));
        Ok(())
    }

    /// A machine that does not answer is taken to be like this one.
    fn choose_code(&self, answers: &Answers) -> Result<Spec> {
        let mut zones = BTreeMap::<_, usize>::new();
        for (host, answer) in answers {
            let like_this = (host, self.store.arguments.folders.len());
            let (zone, folders) =
                answer.as_ref().map_or(like_this, |greeting| (&greeting.zone, greeting.folders));
            *zones.entry(zone).or_default() += folders;
        }
        code::choose(
            &self.store.arguments,
            &mut self.store.disks.borrow_mut().layout,
            &Fleet::new(zones.into_values()),
        )
    }

    /// A machine that joins takes the code that the cluster has, unless --code names another.
    fn adopt_code(&self, answers: &Answers, members: &[String]) -> Result<Spec> {
        if let Some(code) = members.iter().find_map(|host| answers[host].as_ref().ok()?.code.clone()) {
            let layout = &mut self.store.disks.borrow_mut().layout;
            (layout.code, layout.tolerate) = (Some(code), self.store.arguments.tolerate.map(Into::into));
        }
        self.choose_code(answers)
    }

    async fn ask_all(&self) -> Answers {
        let ask = async |host: &String| {
            let request = self.http.client().get(self.machine.url(host, Port::Greeting) + GREETING_ROUTE);
            let request = request
                .bearer_auth(self.store.keys.secrets.cluster_secret.expose())
                .timeout(GREETING_TIMEOUT);
            let answer = async { request.send().await?.error_for_status()?.json::<Greeting>().await };
            let explain = |error| match fano_client::Error::from(error).to_string() {
                text if text.contains("certificate") => {
                    format!("{host} has another FANO_CLUSTER_SECRET or another --advertise ({text})")
                }
                text => text,
            };
            (host.clone(), answer.await.map_err(explain))
        };
        join_all(self.machine.peers.iter().map(ask)).await.into_iter().collect()
    }

    fn start_etcd(&self, home: &Path, start: Start) -> Result<Etcd> {
        Etcd::start(self.machine, &self.credentials, home, start)
    }

    fn roster(&self) -> Roster<'_> {
        Roster::new(&self.http, self.machine, &self.machine.peers)
    }
}
