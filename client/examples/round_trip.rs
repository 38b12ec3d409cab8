// With `fano dev` running: cargo run -p fano-client --example round_trip

use fano_client::{AdminClient, Error, Http, ObjectClient, UploadOptions};

#[tokio::main]
async fn main() -> Result<(), Error> {
    // For a server with a key pair, pass `Some(Signer::new(access_key, Secret::new(secret_key)))`.
    let objects = ObjectClient::new(Http::plain(), "http://127.0.0.1:9000", None);
    let admin = AdminClient::new(Http::plain(), "http://127.0.0.1:9001", None);

    if objects.buckets().await?.iter().all(|bucket| bucket.name != "example") {
        objects.create_bucket("example", Some("pg:2")).await?;
    }
    objects.upload("example", "greeting", &b"hello, world"[..], &UploadOptions::default(), |_| {}).await?;
    objects.patch("example", "greeting", 7, "Fano!".into(), None).await?;

    let mut contents = Vec::new();
    objects.download("example", "greeting", &mut contents, |_, _| {}).await?;
    let location = admin.locate("example", "greeting").await?;
    println!("{:?} is in {} shards", String::from_utf8_lossy(&contents), location.stripes[0].shards.len());
    Ok(())
}
