//! Signatures as clients make them by default, and as proxies leave them.

use std::time::SystemTime;

use base64_simd::STANDARD as BASE64;
use fano_protocol::now_ms;
use hmac::{Hmac, KeyInit, Mac};

use crate::harness::*;

const DAY: u64 = 86_400;

async fn locked(server_flags: &[&str]) -> (Cluster, S3) {
    let cluster = Setup { locked: true, server_flags, ..Setup::default() }.start().await;
    cluster.s3.put("b00/secret", "private").await.expect(200);
    let stranger = cluster.s3.signed_by(None);
    (cluster, stranger)
}

fn sign_v2(text: &str) -> String {
    let mac = Hmac::<sha1::Sha1>::new_from_slice(SECRET_KEY.as_bytes()).unwrap().chain_update(text);
    BASE64.encode_to_string(mac.finalize().into_bytes())
}

/// `signed` is the end of the string to sign.
fn url_v2(target: &str, expires: u64, signed: &str) -> String {
    let signature = sign_v2(&format!("{}\n\n\n{expires}\n{signed}", target.split(' ').next().unwrap()));
    format!(
        "{target}AWSAccessKeyId={ACCESS_KEY}&Expires={expires}&Signature={}",
        urlencoding::encode(&signature)
    )
}

#[tokio::test]
async fn a_version_2_url_allows_what_was_signed_for_up_to_a_week() {
    let ((cluster, stranger), now) = (locked(&[]).await, now_ms() / 1000);
    let put = url_v2("PUT b00/a?x-amz-meta-colour=blue&", now + 7 * DAY, "x-amz-meta-colour:blue\n/b00/a");
    stranger.send(&put, &[], "mine").await.expect(200);
    for header in
        [("x-amz-copy-source", "b00/secret"), ("x-amz-meta-colour", "red"), ("x-fano-code", "replica:1")]
    {
        stranger.ask(&put, &[header]).await.expect(403);
    }
    for added in ["x-amz-copy-source=b00/secret", "X-Amz-Acl=public-read", "acl", "response-expires=0"] {
        stranger.ask(&format!("{put}&{added}"), &[]).await.expect_error(403, "SignatureDoesNotMatch");
    }
    assert_eq!(cluster.s3.get("b00/a").await.expect_bytes(b"mine").header("x-amz-meta-colour"), "blue");
    stranger.ask(&url_v2("GET b00?", now + 60, "/b00/"), &[]).await.expect_text("<Key>a</Key>");
    stranger.ask(&url_v2("GET b00/a?", now - 1, "/b00/a"), &[]).await.expect(403).expect_text("expired");
    let lasting = url_v2("GET b00/a?", now + 8 * DAY, "/b00/a");
    stranger.ask(&lasting, &[]).await.expect_error(400, "AuthorizationQueryParametersError");
}

#[tokio::test]
async fn a_form_is_held_to_its_policy() {
    let (cluster, stranger) = locked(&[]).await;
    let post = async |expiration: &str, more: &[(&str, &str)], file: &[u8]| {
        let conditions = r#"{"bucket": "b00"}, ["starts-with", "$key", "up/"], ["content-length-range", "2", 100000000],
            ["starts-with", "$Content-Type", ""], ["starts-with", "$success_action_status", ""]"#;
        let policy = BASE64
            .encode_to_string(format!(r#"{{"expiration": "{expiration}", "conditions": [{conditions}]}}"#));
        let fields = [("AWSAccessKeyId", ACCESS_KEY), ("policy", &policy), ("signature", &sign_v2(&policy))];
        stranger.post_form("b00", &[&fields, more].concat(), file).await
    };
    let (later, key, large) = ("2999-01-01T00:00:00Z", ("key", "up/${filename}"), random_bytes(70 * MIB, 0));
    let reply =
        post(later, &[key, ("Content-Type", "a/${filename}"), ("success_action_status", "201")], &large)
            .await;
    assert_eq!(reply.expect(201).values("Location"), [format!("{}/b00/up/note.txt", stranger.url)]);
    for (expiration, fields, file, code) in [
        ("2001-01-01T00:00:00Z", vec![key], "text", "AccessDenied"),
        ("soon", vec![key], "text", "InvalidPolicyDocument"),
        (later, vec![("key", "secret")], "text", "AccessDenied"),
        (later, vec![key, ("acl", "public-read")], "text", "AccessDenied"),
        (later, vec![key, ("x-amz-copy-source", "b00/secret")], "text", "AccessDenied"),
        (later, vec![key, ("key", "secret")], "text", "MalformedPOSTRequest"),
        (later, vec![key], "t", "EntityTooSmall"),
    ] {
        assert_eq!(post(expiration, &fields, file.as_bytes()).await.values("Code"), [code], "{fields:?}");
    }
    assert_eq!(
        cluster.s3.get("b00/up/note.txt").await.expect_bytes(&large).header("content-type"),
        "a/note.txt"
    );
    stranger.post_form("b00", &[key], b"unsigned").await.expect(403);
}

#[tokio::test]
async fn any_region_will_do() {
    let (cluster, _) = locked(&[]).await;
    for region in ["auto", "GRA", "home_lab", ""] {
        let signer = cluster.s3.signer.clone().map(|signer| signer.in_region(region));
        cluster.s3.signed_by(signer).get("b00/secret").await.expect(200);
    }
}

#[tokio::test]
async fn a_signature_outlasts_a_proxy_but_never_reaches_another_bucket() {
    let (cluster, stranger) = locked(&["--domain", "s3.test"]).await;
    cluster.s3.put("other", "").await.expect(200);
    let in_b00 = ("host", "b00.s3.test");
    for (path, signed, forwarded, status) in [
        ("b00/a", ("expect", "100-continue"), vec![], 200),
        ("b00/a", ("transfer-encoding", "chunked"), vec![], 200),
        (
            "b00/a",
            ("accept-encoding", "identity"),
            vec![("accept-encoding", "gzip"), ("x-amz-cf-id", "x")],
            200,
        ),
        ("b00/a", ("host", "store.test:8443"), vec![("x-forwarded-host", "store.test:8443")], 200),
        (
            "b00/a",
            ("host", "store.test:8443"),
            vec![("host", "store.test"), ("x-forwarded-port", "8443")],
            200,
        ),
        ("a", in_b00, vec![("host", "b00.s3.test:443")], 200),
        ("a", in_b00, vec![("host", "other.s3.test"), ("x-forwarded-host", in_b00.1)], 403),
        ("b00/a", ("content-length", "0"), vec![("transfer-encoding", "chunked")], 403),
        ("b00/a", ("if-none-match", "*"), vec![], 403),
    ] {
        let mut request = cluster.s3.request(&format!("PUT {path}"), &[signed], "body");
        request.headers_mut().remove(signed.0);
        forwarded
            .iter()
            .for_each(|(name, value)| _ = request.headers_mut().insert(*name, value.parse().unwrap()));
        assert_eq!(stranger.execute(request).await.status, status, "{signed:?} as {forwarded:?}");
    }

    let mut repeating = cluster.s3.request("GET b00/a", &[("large", &"x".repeat(10_000))], "");
    let header =
        repeating.headers()["authorization"].to_str().unwrap().replace("large;", &"large;".repeat(1000));
    repeating.headers_mut().insert("authorization", header.parse().unwrap());
    assert!(stranger.execute(repeating).await.body.len() < 20_000, "a header is copied for each mention");

    // Fano's own signer is one of those that take a tab for a space.
    cluster.s3.ask("GET b00/a", &[("x-amz-meta-note", "a \tb")]).await.expect(200);

    let mut stale = stranger.request("GET b00/a", &[], "");
    cluster.s3.signer.as_ref().unwrap().sign(&mut stale, SystemTime::UNIX_EPOCH);
    stranger.execute(stale).await.expect_text("<RequestTime>1970-01-01T00:00:00Z</RequestTime><ServerTime>");
}

#[tokio::test]
async fn renewed_certificates_are_served_and_trusted_without_a_restart() {
    let mut cluster = Setup { tls: true, locked: true, nodes: 4, ..Setup::default() }.start().await;
    let objects = cluster.fill(4, 100).await;
    let ports = Vec::from_iter(cluster.server.urls.iter().chain(&cluster.nodes[0].urls).cloned());
    let all_answer = async |s3: &S3| {
        let asked = ports.iter().map(|url| s3.try_execute(s3.at(url).request("GET healthz", &[], "")));
        futures::future::try_join_all(asked).await.is_ok()
    };

    // Halfway through a renewal, the key does not fit.
    std::fs::write(cluster.path("key.pem"), rcgen::KeyPair::generate().unwrap().serialize_pem()).unwrap();
    eventually("it has noticed", async || cluster.server.log().contains("stay in use")).await;
    cluster.reconnect();
    assert!(all_answer(&cluster.s3).await);

    cluster.renew_certificates();
    cluster
        .nodes
        .iter()
        .chain([&cluster.server])
        .for_each(|process| process.signal(rustix::process::Signal::HUP));
    eventually("every port has the new certificate", async || all_answer(&cluster.s3).await).await;
    // No old connection leads to these, so the server must trust the new authority.
    for node in &mut cluster.nodes[1..] {
        node.kill();
        node.start();
    }
    cluster.until_settled().await;
    cluster.read_all(&objects).await;
    // And likewise the node that has run all along.
    cluster.restart_server();
    cluster.until_all_up().await;
}
