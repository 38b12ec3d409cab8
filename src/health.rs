//! `fano health`.

use anyhow::Result;
use clap::Args;
use fano_client::AdminClient;
use futures::future::select_ok;

use crate::connect::Trust;
use crate::output::{Format, line};
use crate::values;

#[derive(Args)]
#[command(after_help = "Example:\n  fano health https://node1:9010 --tls-ca ca.pem")]
pub struct Arguments {
    /// A server's admin port, or a node. Of several, one is enough
    #[arg(
        env = "FANO_HEALTH_URL",
        default_value = "http://127.0.0.1:9001,http://127.0.0.1:9010",
        value_delimiter = ',',
        value_parser = values::url,
        value_name = "URL"
    )]
    urls: Vec<String>,
    #[command(flatten)]
    trust: Trust,
    #[command(flatten)]
    format: Format,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let http = &arguments.trust.http(&arguments.urls)?;
    let ping =
        |url| Box::pin(async move { AdminClient::new(http.clone(), url, None).ping().await.map(|()| url) });
    let (url, _) = select_ok(arguments.urls.iter().map(String::as_str).map(ping)).await?;
    arguments.format.print(&serde_json::json!({ "url": url }), || line(format_args!("{url} is running.")))
}
