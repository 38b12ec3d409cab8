//! The `object_store` crate, with only an endpoint and a key.

use futures::TryStreamExt;
use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use object_store::{Error, ObjectStore, PutMode, UpdateVersion, WriteMultipart};

use crate::harness::*;

#[tokio::test]
async fn the_object_store_crate_works() {
    let mut cluster = Setup { locked: true, ..Setup::default() }.start().await;
    let builder =
        AmazonS3Builder::new().with_endpoint(&cluster.s3.url).with_allow_http(true).with_bucket_name("b00");
    let store = builder.with_access_key_id(ACCESS_KEY).with_secret_access_key(SECRET_KEY).build().unwrap();
    let paths = ["dir/a b+c&d=é", "dir/sub/100%", "large"].map(Path::from);
    let bodies = [0, 70_000, 11 * MIB].map(|size| random_bytes(size, 0));

    let created = store.put_opts(&paths[0], "old".into(), PutMode::Create.into()).await.unwrap();
    assert!(matches!(
        store.put_opts(&paths[0], "x".into(), PutMode::Create.into()).await,
        Err(Error::AlreadyExists { .. })
    ));
    let update = PutMode::Update(UpdateVersion::from(created));
    store.put_opts(&paths[0], bodies[0].clone().into(), update.clone().into()).await.unwrap();
    assert!(matches!(
        store.put_opts(&paths[0], "x".into(), update.into()).await,
        Err(Error::Precondition { .. })
    ));
    store.put(&Path::from("moved"), bodies[1].clone().into()).await.unwrap();
    store.rename(&Path::from("moved"), &paths[1]).await.unwrap();
    let mut upload = WriteMultipart::new(store.put_multipart(&paths[2]).await.unwrap());
    upload.write(&bodies[2]);
    upload.finish().await.unwrap();

    cluster.nodes[0].kill();
    for (path, body) in paths.iter().zip(&bodies) {
        assert!(store.get(path).await.unwrap().bytes().await.unwrap() == body);
    }
    assert!(
        store.get_range(&paths[2], 5_000_000..6_000_000).await.unwrap() == bodies[2][5_000_000..6_000_000]
    );
    assert_eq!(
        store.list_with_delimiter(Some(&Path::from("dir"))).await.unwrap().common_prefixes,
        [Path::from("dir/sub")]
    );
    let deleted: Vec<_> = store
        .delete_stream(Box::pin(store.list(None).map_ok(|meta| meta.location)))
        .try_collect()
        .await
        .unwrap();
    assert_eq!(deleted, paths);
}
