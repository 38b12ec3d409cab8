//! Reads and writes around nodes that are slow, busy or gone. How fast they are is for the benchmark to say.

use futures::{StreamExt, stream};
use rustix::process::Signal;

use crate::harness::*;

const READ: &str = r#"fano_node_read_bytes_total{purpose="client"}"#;

#[tokio::test]
async fn reads_and_writes_get_past_a_frozen_node() {
    let cluster = Setup { nodes: 11, code: "hamming:4,5", ..Setup::unpacked() }.start().await;
    let (small, large) = (cluster.fill(20, 30 * KIB).await, random_bytes(8 * MIB, 0));
    cluster.s3.put("b00/large", large.clone()).await.expect(200);
    let frozen = &cluster.nodes[cluster.holders("b00/large").await[0][0]];
    frozen.signal(Signal::STOP);
    let mut patched = large.to_vec();
    tokio::join!(
        cluster.read_all(&small),
        async { cluster.s3.get("b00/large").await.expect_bytes(&large) },
        async { cluster.s3.put("b00/new", large.clone()).await.expect(200) },
    );
    cluster.s3.patch("b00/large", &mut patched, 0, b"patched").await;
    assert!(cluster.server_metric("fano_hedged_reads_won_total").await > 0);
    frozen.signal(Signal::CONT);
    cluster.until_settled().await;
    cluster.read_all(&[("b00/new".into(), large), ("b00/large".into(), patched.into())]).await;
}

#[tokio::test]
async fn the_readers_of_a_hot_shard_spread_over_its_repair_groups() {
    let cluster = Setup { nodes: 7, code: "pg:2", ..Setup::unpacked() }.start().await;
    let contents = &cluster.fill(1, 600 * KIB).await[0].1;
    let reads = stream::iter(0..600).for_each_concurrent(64, async |_| {
        cluster.s3.get_range("b00/0", 0..100 * KIB).await.expect_bytes(&contents[..100 * KIB]);
    });
    // The three lines through a point of the Fano plane take in all the others.
    let read = cluster.growth(READ, reads).await;
    assert!(read.iter().all(|&bytes| bytes > 0), "{read:?}");
    assert!(cluster.server_metric("fano_spread_reads_total").await > 0);
}

#[tokio::test]
async fn a_degraded_range_read_fetches_only_the_matching_blocks() {
    let mut cluster = Setup { nodes: 13, server_flags: UNHEDGED, ..Setup::unpacked() }.start().await;
    let contents = random_bytes(3 * MIB + 1234, 0);
    // Under pg:3, these bytes lie in two blocks, which take 960 bytes of data or 1,024 of parity.
    for (code, expected) in [("hamming:4,5", 3000..=3000), ("pg:3", 3 * 1920..=3 * 2048)] {
        cluster.s3.put_coded("b00/a", code, &contents).await;
        let victim = cluster.holders("b00/a").await[0][0];
        cluster.nodes[victim].kill();
        let read = async |range: std::ops::Range<usize>| {
            cluster.s3.get_range("b00/a", range.clone()).await.expect_bytes(&contents[range])
        };
        let fetched = cluster.growth(READ, read(5000..6000)).await;
        assert!(expected.contains(&fetched.iter().sum::<u64>()), "{code}: {fetched:?}");
        let mut rng = fastrand::Rng::with_seed(1);
        for _ in 0..60 {
            let start = (rng.usize(..25) * 128 * KIB + rng.usize(..4000))
                .saturating_sub(2000)
                .min(contents.len() - 1);
            let longest = 1 << rng.usize(1..22);
            read(start..contents.len().min(start + rng.usize(1..longest))).await;
        }
        cluster.nodes[victim].start();
        cluster.until_all_up().await;
    }
}
