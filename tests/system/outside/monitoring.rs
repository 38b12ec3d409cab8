//! The Prometheus files and the Grafana dashboard in deploy/.

use std::net::{SocketAddr, TcpListener};
use std::process::Command;

use serde_json::Value;
use tokio::process::Child;

use super::compose::in_repository;
use crate::harness::*;

/// A client of Prometheus's query API.
pub struct Prometheus(S3);

impl Prometheus {
    pub fn at(url: &str) -> Self {
        Self(S3::new(url, None, None))
    }

    /// The present value of each series that the query yields.
    async fn query(&self, query: &str) -> Result<Vec<f64>, String> {
        let request =
            self.0.request(&format!("GET api/v1/query?query={}", urlencoding::encode(query)), &[], "");
        let reply = self.0.try_execute(request).await.map_err(|error| error.to_string())?;
        let answer: Value = serde_json::from_slice(&reply.body).map_err(|_| reply.text())?;
        let series = answer["data"]["result"].as_array().ok_or_else(|| reply.text())?;
        Ok(series.iter().map(|series| series["value"][1].as_str().unwrap().parse().unwrap()).collect())
    }

    /// Waits until the query yields exactly this many series.
    pub async fn until_series(&self, query: &str, count: usize) {
        let what = format!("{query} has {count} series");
        eventually(&what, async || self.query(query).await.is_ok_and(|values| values.len() == count)).await;
    }
}

/// Runs Prometheus on the shipped files, sped up and pointed at the cluster, until the child is dropped.
fn watch(cluster: &Cluster) -> (Prometheus, Child) {
    let server = cluster.server.urls[1].trim_start_matches("http://");
    copy_folder(&in_repository("deploy/prometheus"), &cluster.path("prometheus"));
    let file = cluster.path("prometheus/prometheus.yml");
    let shipped = std::fs::read_to_string(&file).unwrap();
    std::fs::write(&file, shipped.replace("server:9001", server).replace("interval: 5s", "interval: 1s"))
        .unwrap();

    // Nobody else takes ports at the cluster's own address.
    let host = server.parse::<SocketAddr>().unwrap().ip();
    let address = TcpListener::bind((host, 0)).unwrap().local_addr().unwrap();
    let child = tokio::process::Command::new("prometheus")
        .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data", "--log.level=error"])
        .arg(format!("--web.listen-address={address}"))
        .current_dir(cluster.path("prometheus"))
        .kill_on_drop(true)
        .spawn()
        .expect("prometheus is installed");
    (Prometheus::at(&format!("http://{address}")), child)
}

fn dashboard_queries() -> Vec<String> {
    let text = std::fs::read_to_string(in_repository("deploy/grafana/fano.json")).unwrap();
    let dashboard: Value = serde_json::from_str(&text.replace("$__rate_interval", "5m")).unwrap();
    let panels = dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    let targets = panels.flat_map(|panel| panel["targets"].as_array().unwrap());
    targets.map(|target| target["expr"].as_str().unwrap().to_owned()).collect()
}

#[test]
#[ignore = "needs promtool"]
fn the_configurations_are_valid_and_each_alert_fires_when_it_should() {
    for arguments in ["check config prometheus.yml prometheus-etcd.yml", "test rules alerts_test.yml"] {
        let mut promtool = Command::new("promtool");
        promtool.args(arguments.split(' ')).current_dir(in_repository("deploy/prometheus"));
        run(&mut promtool).unwrap_or_else(|error| panic!("{error}"));
    }
}

#[tokio::test]
#[ignore = "needs Prometheus"]
async fn a_dead_node_raises_an_alert_until_it_is_back_and_every_panel_has_data() {
    const ALERT: &str = r#"ALERTS{alertname="FanoNodeDead", alertstate="firing"}"#;
    const NODES: &str = r#"up{job="fano-node"} == 1"#;

    let mut cluster = Setup { dead_after: "3s", ..Setup::default() }.start().await;
    let mut contents = Vec::from(random_bytes(MIB, 0));
    cluster.s3.put("b00/key", contents.clone()).await.expect(200);
    cluster.s3.patch("b00/key", &mut contents, 100, b"patched").await;
    cluster.s3.get("b00/key").await.expect_bytes(&contents);

    let (prometheus, _child) = watch(&cluster);
    prometheus.until_series(NODES, cluster.nodes.len()).await;
    prometheus.until_series(ALERT, 0).await;

    let victim = cluster.holders("b00/key").await[0][0];
    cluster.nodes[victim].kill();
    prometheus.until_series(ALERT, 1).await;
    prometheus.until_series("fano_repairs_total > 0", 1).await;

    cluster.nodes[victim].start();
    prometheus.until_series(ALERT, 0).await;
    prometheus.until_series(NODES, cluster.nodes.len()).await;

    let queries = dashboard_queries();
    assert!(!queries.is_empty());
    for query in queries {
        // A scrape that times out hides its series until the next.
        let has_data = async || !prometheus.query(&query).await.expect(&query).is_empty();
        eventually(&format!("{query} has data"), has_data).await;
    }
}
