//! A cluster on IPv6 addresses, which not every machine's loopback has.

use crate::harness::*;

#[tokio::test]
#[ignore = "needs IPv6 on loopback"]
async fn a_cluster_on_ipv6_serves_repairs_drains_and_recovers() {
    let setup = Setup { host: Some("[::1]"), nodes: 6, dead_after: "2s", locked: true, ..Setup::default() };
    let mut cluster = setup.start().await;
    let objects = cluster.fill(8, MIB).await;
    cluster.command(&["drain", cluster.nodes[0].address(), "--wait"]).unwrap();
    cluster.nodes[..2].iter_mut().for_each(Process::kill);
    cluster.until_settled().await;
    cluster.until_replicated().await;
    cluster.lose_the_catalog();
    cluster.until_all_up().await;
    cluster.read_all(&objects).await;
}
