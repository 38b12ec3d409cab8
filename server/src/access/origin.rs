//! Where a request comes from.

use std::net::{IpAddr, SocketAddr};

use axum::extract::ConnectInfo;
use fano_protocol::now_ms;
use http::request::Parts;
use http::{HeaderMap, header};
use ipnet::IpNet;

use super::caller::Caller;
use super::times::format_time;
use crate::policy::Facts;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Origin {
    /// `None` if a proxy has named something that is no address.
    pub address: Option<IpAddr>,
    pub is_secure: bool,
}

/// How this server tells origins.
#[derive(Clone, Default)]
pub struct Origins {
    pub is_tls: bool,
    /// Only these peers are believed about whom they forward for.
    pub trusted_proxies: Vec<IpNet>,
}

impl Origins {
    pub fn of(&self, request: &Parts) -> Origin {
        let peer = request.extensions.get::<ConnectInfo<SocketAddr>>().map(|ConnectInfo(peer)| peer.ip());
        self.behind(peer, &request.headers)
    }

    /// Each proxy appends the address that it saw. So the list is read from its end, for as long as the proxies are trusted.
    fn behind(&self, peer: Option<IpAddr>, headers: &HeaderMap) -> Origin {
        let from_the_end = |name| {
            let lines = headers.get_all(name).iter().rev();
            lines.flat_map(|line| line.to_str().unwrap_or_default().rsplit(',')).map(str::trim)
        };
        let is_trusted = |address: Option<IpAddr>| {
            address.is_some_and(|address| self.trusted_proxies.iter().any(|proxy| proxy.contains(&address)))
        };
        let mut origin = Origin { address: peer.map(|peer| peer.to_canonical()), is_secure: self.is_tls };
        if let Some(scheme) = from_the_end("x-forwarded-proto").next().filter(|_| is_trusted(origin.address))
        {
            origin.is_secure = scheme.eq_ignore_ascii_case("https");
        }
        let mut hops = from_the_end("x-forwarded-for");
        while is_trusted(origin.address)
            && let Some(hop) = hops.next()
        {
            let address =
                hop.parse::<IpAddr>().or_else(|_| hop.parse::<SocketAddr>().map(|socket| socket.ip()));
            origin.address = address.ok().map(|address| address.to_canonical());
        }
        origin
    }
}

impl Origin {
    /// The facts that any request has, whatever its service.
    pub fn facts(self, caller: &Caller, headers: &HeaderMap) -> Facts {
        let (mut facts, now_ms) = (Facts::on(&caller.facts), now_ms());
        facts.add("aws:CurrentTime", format_time(now_ms));
        facts.add("aws:EpochTime", (now_ms / 1000).to_string());
        facts.add("aws:SecureTransport", self.is_secure.to_string());
        self.address.iter().for_each(|address| facts.add("aws:SourceIp", address.to_string()));
        for (key, name) in [("aws:UserAgent", header::USER_AGENT), ("aws:Referer", header::REFERER)] {
            headers
                .get(name)
                .iter()
                .for_each(|value| facts.add(key, Facts::clip(&String::from_utf8_lossy(value.as_bytes()))));
        }
        facts
    }
}

#[test]
fn only_a_trusted_proxy_can_speak_for_another_address() {
    let origins = Origins { is_tls: false, trusted_proxies: vec!["10.0.0.0/8".parse().unwrap()] };
    for (peer, forwarded_for, address, is_secure) in [
        ("192.0.2.1", "198.51.100.1", "192.0.2.1", false),
        ("::ffff:10.0.0.1", "198.51.100.1", "198.51.100.1", true),
        ("10.0.0.1", "203.0.113.1, 198.51.100.1", "198.51.100.1", true),
        ("10.0.0.1", "198.51.100.1:5000, 10.0.0.2", "198.51.100.1", true),
        ("10.0.0.1", "198.51.100.1, unknown", "", true),
    ] {
        let mut headers = HeaderMap::new();
        headers.insert("x-forwarded-for", forwarded_for.parse().unwrap());
        headers.insert("x-forwarded-proto", "https".parse().unwrap());
        assert_eq!(
            origins.behind(peer.parse().ok(), &headers),
            Origin { address: address.parse().ok(), is_secure }
        );
    }
}
