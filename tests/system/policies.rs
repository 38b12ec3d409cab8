//! Bucket policies, ACLs, and the controls over those.

use serde_json::json;

use crate::harness::*;

#[tokio::test]
async fn a_bucket_policy_allows_and_denies_by_its_conditions() {
    let cluster = Setup { locked: true, ..Setup::default() }.start().await;
    let (s3, anyone) = (&cluster.s3, cluster.s3.signed_by(None));
    let (ada, tenant) = (cluster.user("add ada"), cluster.user("add acme --tenant"));
    for (key, tags) in
        [("public/a", ""), ("public/draft", "state=draft"), ("home/ada/a", ""), ("home/bob/a", "")]
    {
        s3.send(&format!("PUT b00/{key}"), &[("x-amz-tagging", tags)], "kept").await.expect(200);
    }
    let arn = |key: &str| format!("arn:aws:s3:::b00/{key}");
    let document = policy(json!([
        {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": arn("public/*"),
         "Condition": {"IpAddress": {"aws:SourceIp": "127.0.0.0/8"}}},
        {"Effect": "Deny", "Principal": "*", "Action": "s3:GetObject", "Resource": arn("*"),
         "Condition": {"StringEquals": {"s3:ExistingObjectTag/state": "draft"}}},
        {"Effect": "Allow", "Principal": {"AWS": ada.text("arn")}, "Action": "s3:*", "Resource": arn("home/${aws:username}/*")},
        {"Effect": "Allow", "Principal": {"AWS": tenant.text("account")}, "Action": "s3:PutObject", "Resource": arn("inbox/*"),
         "Condition": {"StringEquals": {"s3:x-amz-acl": "bucket-owner-full-control"}}},
        {"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject", "Resource": arn("*"),
         "Condition": {"StringLike": {"fano:code": "replica:*"}}},
    ]));
    s3.put("b00?policy", document.clone()).await.expect(204);
    s3.get("b00?policy").await.expect_bytes(document.as_bytes());

    // A forwarded address counts only from a trusted proxy.
    anyone.ask("GET b00/public/a", &[("x-forwarded-for", "192.0.2.1")]).await.expect_bytes(b"kept");
    for client in [s3, &anyone] {
        client.expect_denied("GET b00/public/draft", &[]).await;
    }
    ada.s3.expect_denied("PUT b00/home/ada/b", &[("x-amz-copy-source", "b00/public/draft")]).await;
    ada.s3.get("b00/home/ada/a").await.expect_bytes(b"kept");
    ada.s3.expect_denied("GET b00/home/bob/a", &[]).await;
    ada.s3.expect_denied("PUT b00/home/ada/b", &[("x-fano-code", "replica:1")]).await;
    tenant.s3.expect_denied("PUT b00/inbox/a", &[]).await;
    tenant
        .s3
        .send("PUT b00/inbox/a", &[("x-amz-acl", "bucket-owner-full-control")], "given")
        .await
        .expect(200);
    s3.get("b00/inbox/a").await.expect_bytes(b"given");

    s3.put("b00?policy", document.replace("aws:SourceIp", "aws:SourceVpc"))
        .await
        .expect_error(400, "MalformedPolicy");
    s3.put(
        "b00?policy",
        policy(json!({"Effect": "Deny", "Principal": "*", "Action": "s3:*", "Resource": "*"})),
    )
    .await
    .expect(204);
    s3.expect_denied("GET b00/public/a", &[]).await;
    s3.ask("DELETE b00?policy", &[]).await.expect(204);
    s3.get("b00/public/a").await.expect(200);
}

#[tokio::test]
async fn behind_a_trusted_proxy_conditions_go_by_the_client() {
    let cluster =
        Setup { locked: true, server_flags: &["--trusted-proxy", "127.0.0.0/8"], ..Setup::default() }
            .start()
            .await;
    let condition =
        json!({"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}, "Bool": {"aws:SecureTransport": "true"}});
    let statement = json!({"Effect": "Allow", "Principal": "*", "Action": "s3:ListBucket", "Resource": "*", "Condition": condition});
    cluster.s3.put("b00?policy", policy(statement)).await.expect(204);
    for (forwarded, scheme, status) in
        [("192.0.2.1", "https", 200), ("192.0.2.1", "http", 403), ("192.0.2.1, 198.51.100.1", "https", 403)]
    {
        let headers = [("x-forwarded-for", forwarded), ("x-forwarded-proto", scheme)];
        cluster.s3.signed_by(None).ask("GET b00", &headers).await.expect(status);
    }
}

#[tokio::test]
async fn grants_ownership_and_the_public_access_block_decide_together() {
    let mut cluster = Setup { locked: true, ..Setup::default() }.start().await;
    let (s3, anyone, tenant) =
        (cluster.s3.clone(), cluster.s3.signed_by(None), cluster.user("add acme --tenant"));
    let grantee = format!("id=\"{}\"", tenant.text("account"));
    s3.ask("PUT b00?acl", &[("x-amz-grant-write", &grantee), ("x-amz-grant-full-control", "id=fano")])
        .await
        .expect(200);
    assert_eq!(s3.get("b00?acl").await.values("DisplayName"), ["acme", "fano", "fano"]);
    s3.ask("PUT b00?acl", &[("x-amz-grant-read", "id=123456789012")])
        .await
        .expect_error(400, "InvalidArgument");
    tenant.s3.put("b00/theirs", "theirs").await.expect(200);
    tenant.s3.expect_denied("GET b00", &[]).await;
    s3.send("PUT b00/open", &[("x-amz-acl", "public-read")], "open").await.expect(200);

    // What another account has written is its own, and not even the bucket's policy gives it away.
    let public = policy(
        json!({"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::b00/t*"}),
    );
    s3.put("b00?policy", public.clone()).await.expect(204);
    cluster.lose_the_catalog();
    cluster.until_all_up().await;
    for client in [&s3, &anyone] {
        client.expect_denied("GET b00/theirs", &[]).await;
    }
    anyone.get("b00/open").await.expect_bytes(b"open");

    let enforced = "<OwnershipControls><Rule><ObjectOwnership>BucketOwnerEnforced</ObjectOwnership></Rule></OwnershipControls>";
    s3.put("b00?ownershipControls", enforced).await.expect_error(400, "InvalidBucketAclWithObjectOwnership");
    s3.ask("PUT b00?acl", &[("x-amz-acl", "private")]).await.expect(200);
    s3.put("b00?ownershipControls", enforced).await.expect(200);
    anyone.get("b00/theirs").await.expect_bytes(b"theirs");
    anyone.expect_denied("GET b00/open", &[]).await;
    s3.ask("PUT b00/new", &[("x-amz-acl", "public-read")])
        .await
        .expect_error(400, "AccessControlListNotSupported");
    s3.ask("DELETE b00?ownershipControls", &[]).await.expect(204);

    let block = async |setting: &str| {
        let document = format!(
            "<PublicAccessBlockConfiguration><{setting}>true</{setting}></PublicAccessBlockConfiguration>"
        );
        s3.put("b00?publicAccessBlock", document).await.expect(200);
    };
    s3.put("b00/told", "told").await.expect(200);
    for (setting, statuses) in [
        ("BlockPublicAcls", [403, 204, 200, 200]),
        ("BlockPublicPolicy", [200, 403, 200, 200]),
        ("IgnorePublicAcls", [200, 204, 403, 200]),
        ("RestrictPublicBuckets", [200, 204, 200, 403]),
    ] {
        block(setting).await;
        let replies = [
            s3.ask("PUT b00/open?acl", &[("x-amz-acl", "public-read")]).await,
            s3.put("b00?policy", public.clone()).await,
            anyone.get("b00/open").await,
            anyone.get("b00/told").await,
        ];
        assert_eq!(replies.map(|reply| reply.status), statuses, "{setting}");
    }
}

#[tokio::test]
async fn a_condition_on_a_write_binds_its_every_form_and_no_spelling_gets_round_it() {
    let cluster = Setup { locked: true, master_keys: OLD_KEY, ..Setup::default() }.start().await;
    let deny = |condition| json!({"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject", "Resource": "*", "Condition": condition});
    let document = policy(json!([
        deny(json!({"Null": {"s3:x-amz-server-side-encryption": true}})),
        deny(json!({"Null": {"s3:if-none-match": true}, "Bool": {"s3:ObjectCreationOperation": true}})),
    ]));
    let (s3, encrypted, once) =
        (&cluster.s3, ("x-amz-server-side-encryption", "AES256"), ("if-none-match", "*"));
    s3.put("b00?policy", document).await.expect(204);
    let (upload, part) = (s3.start_upload("b00/a", &[encrypted]).await, random_bytes(10, 0));
    s3.put_part("b00/a", &upload, 1, &part).await.expect(200);
    s3.complete("b00/a", &upload, &[(1, &part)]).await.expect(403);
    s3.execute(s3.completion("b00/a", &upload, &[(1, &part)], &[once])).await.expect(200);

    s3.expect_denied("PUT b00/b", &[(encrypted.0, "off"), once]).await;
    s3.expect_denied("POST b00/b?uploads", &[]).await;
    s3.expect_denied("PUT b00/a", &[encrypted, (once.0, "\"other\"")]).await;
    s3.execute(s3.patching("b00/a", 0, b"x", &[encrypted])).await.expect(403);
    s3.get("b00/a").await.expect_bytes(&part);
}

#[tokio::test]
async fn a_slow_write_does_not_land_in_the_bucket_that_another_account_has_made_meanwhile() {
    let cluster = Setup { locked: true, ..Setup::default() }.start().await;
    let (first, second) = (cluster.user("add first --tenant").s3, cluster.user("add second --tenant").s3);
    for (bucket, method, range) in
        [("put", "PUT", &[][..]), ("patch", "PATCH", &[("content-range", "bytes 0-3/*")])]
    {
        first.put(bucket, "").await.expect(200);
        let (mut pieces, body) = futures::channel::mpsc::channel::<Result<&str, String>>(2);
        let received = cluster.server_metric("fano_s3_received_bytes_total").await;
        let target = format!("{method} {bucket}/a");
        let slow = first.send(&target, range, reqwest::Body::wrap_stream(body));
        let meanwhile = async {
            pieces.try_send(Ok("lo")).unwrap();
            eventually("the body has begun", async || {
                cluster.server_metric("fano_s3_received_bytes_total").await > received
            })
            .await;
            first.ask(&format!("DELETE {bucket}"), &[]).await.expect(204);
            second.put(bucket, "").await.expect(200);
            second.put(&format!("{bucket}/a"), "kept").await.expect(200);
            pieces.try_send(Ok("st")).unwrap();
            pieces.close_channel();
        };
        tokio::join!(slow, meanwhile).0.expect_error(404, "NoSuchBucket");
        second.get(&format!("{bucket}/a")).await.expect_bytes(b"kept");
    }
}
