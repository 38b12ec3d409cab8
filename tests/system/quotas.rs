//! A bucket's limits on bytes and objects.

use futures::future::join_all;

use crate::harness::*;

/// Has many writers race for the room of 40 objects, of which exactly that many must win.
pub async fn expect_an_exact_quota(cluster: &Cluster, gateways: &[S3]) {
    cluster.command(&["bucket", "quota", "b00", "--bytes", "40KiB"]).unwrap();
    let write = async |(number, s3): (usize, &S3)| {
        let mut status = 0;
        eventually("the write is decided", async || {
            status = s3.put(&format!("b00/{number}"), vec![0; KIB]).await.status;
            status != 503
        })
        .await;
        status
    };
    let statuses = join_all((0..60).zip(gateways.iter().cycle()).map(write)).await;
    assert_eq!(
        [200, 403].map(|wanted| statuses.iter().filter(|&&status| status == wanted).count()),
        [40, 20]
    );
    assert_eq!(cluster.s3.get("b00").await.values("Key").len(), 40);
    cluster.expect_true_usage("b00").await;
}

#[tokio::test]
async fn racing_writers_fill_a_quota_exactly() {
    let cluster = Setup::default().start().await;
    expect_an_exact_quota(&cluster, std::slice::from_ref(&cluster.s3)).await;
}

#[tokio::test]
async fn every_way_to_grow_is_held_to_the_quota_also_after_a_recovery() {
    let mut cluster = Setup::default().start().await;
    let s3 = cluster.s3.clone();
    s3.put("b00/a", vec![0; 600]).await.expect(200);
    let (upload, part) = (s3.start_upload("b00/parts", &[]).await, random_bytes(401, 0));
    s3.put_part("b00/parts", &upload, 1, &part).await.expect(200);
    let shown = cluster.command(&["bucket", "quota", "b00", "--bytes", "1000", "--objects", "2"]).unwrap();
    assert!(shown.contains("600 B of 1000 B, in 1 object of 2"), "{shown}");

    let unannounced = reqwest::Body::wrap_stream(futures::stream::iter([Ok::<_, String>(part.clone())]));
    for refused in [
        s3.put("b00/b", part.clone()).await,
        s3.put("b00/b", unannounced).await,
        s3.post_form("b00", &[("key", "b")], &part).await,
        s3.ask("PUT b00/b", &[("x-amz-copy-source", "b00/a")]).await,
        s3.execute(s3.patching("b00/a", 600, &part, &[])).await,
        s3.complete("b00/parts", &upload, &[(1, &part)]).await,
    ] {
        refused.expect_error(403, "QuotaExceeded");
    }
    s3.put("b00/a", vec![0; 1000]).await.expect(200);
    s3.put("b00/empty", "").await.expect(200);
    cluster.lose_the_catalog();
    cluster.until_all_up().await;
    s3.put("b00/third", "").await.expect(403).expect_text("at most 2 objects");

    // A bucket that is over its quota can shrink, and nothing else.
    cluster.command(&["bucket", "quota", "b00", "--bytes", "100"]).unwrap();
    s3.put("b00/a", vec![0; 500]).await.expect(200);
    s3.put("b00/empty", "x").await.expect(403);
    s3.ask("DELETE b00/a", &[]).await.expect(204);
    s3.put("b00/a", vec![0; 100]).await.expect(200);
    cluster.expect_true_usage("b00").await;

    cluster.command(&["bucket", "quota", "b00", "--bytes", "unlimited", "--objects", "unlimited"]).unwrap();
    s3.put("b00/third", part).await.expect(200);
    assert_eq!(cluster.command_json(&["bucket", "quota", "b00", "--objects", "9"])["used_bytes"], 501);
}
