//! How commands and daemons reach a cluster.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use fano_client::{AdminClient, Error, Http, ObjectClient, Signer};
use reqwest::StatusCode;

use crate::values;

#[derive(Args)]
pub struct Trust {
    /// The authorities that sign the servers' and nodes' certificates [default: the system's]
    #[arg(long, env = "FANO_TLS_CA", value_name = "FILE")]
    tls_ca: Option<PathBuf>,
}

impl Trust {
    pub fn names_authorities(&self) -> bool {
        self.tls_ca.is_some()
    }

    /// Loads certificates only if they may be needed for `urls`.
    pub fn http(&self, urls: &[String]) -> Result<Http> {
        match self.names_authorities() || urls.iter().any(|url| url.starts_with("https:")) {
            true => self.with_tls(),
            false => Ok(Http::plain()),
        }
    }

    pub fn with_tls(&self) -> Result<Http> {
        let read =
            |path: &PathBuf| std::fs::read(path).with_context(|| format!("cannot read {}", path.display()));
        Ok(Http::with_tls(self.tls_ca.as_ref().map(read).transpose()?.as_deref())?)
    }
}

#[derive(Args)]
pub struct Admin {
    /// The server's admin port. Its token, if it has one, comes from FANO_ADMIN_TOKEN
    #[arg(long, env = "FANO_ADMIN_ENDPOINT", default_value = "http://127.0.0.1:9001", value_parser = values::url, value_name = "URL")]
    admin_endpoint: String,
    #[command(flatten)]
    trust: Trust,
}

impl Admin {
    pub fn client(&self) -> Result<AdminClient> {
        let http = self.trust.http(std::slice::from_ref(&self.admin_endpoint))?;
        Ok(AdminClient::new(http, &self.admin_endpoint, values::secret("FANO_ADMIN_TOKEN")?))
    }
}

/// Adds the remedy to a failed request to the admin port.
pub fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::Unreachable(_) => {
            anyhow::anyhow!("{error}; start a server, or say where it is with FANO_ADMIN_ENDPOINT")
        }
        Error::Refused { status: StatusCode::UNAUTHORIZED, .. } => {
            anyhow::anyhow!("{error}; set FANO_ADMIN_TOKEN to the server's")
        }
        error => error.into(),
    }
}

#[derive(Args)]
pub struct Store {
    /// The S3 port. Its key pair, if it needs one, comes from FANO_ACCESS_KEY and FANO_SECRET_KEY
    #[arg(long, env = "FANO_ENDPOINT", default_value = "http://127.0.0.1:9000", value_parser = values::url, value_name = "URL")]
    endpoint: String,
    /// The region to sign for. Fano takes any
    #[arg(long, env = "FANO_REGION", default_value = "us-east-1")]
    region: String,
    #[command(flatten)]
    trust: Trust,
}

impl Store {
    pub fn client(&self) -> Result<ObjectClient> {
        let signer = values::key_pair()?
            .map(|pair| Signer::new(pair.access_key.expose(), pair.secret_key).in_region(&self.region));
        Ok(ObjectClient::new(self.trust.http(std::slice::from_ref(&self.endpoint))?, &self.endpoint, signer))
    }
}

/// Adds the remedy to a failed request to the S3 port.
pub fn explain_s3(error: Error) -> anyhow::Error {
    match error {
        Error::Unreachable(_) => {
            anyhow::anyhow!("{error}; start a server, or say where it is with FANO_ENDPOINT")
        }
        Error::Refused { status: StatusCode::FORBIDDEN, .. } => {
            anyhow::anyhow!("{error}; set FANO_ACCESS_KEY and FANO_SECRET_KEY to the server's")
        }
        error => error.into(),
    }
}
