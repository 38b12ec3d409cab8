//! Users, tenants and their keys, what the admin port lets each do, and the audit log.

use std::time::SystemTime;

use fano_client::{AdminClient, Secret};
use reqwest::Method;
use serde_json::{Value, json};

use crate::harness::*;

fn locked() -> Setup<'static> {
    Setup { locked: true, ..Setup::default() }
}

#[tokio::test]
async fn a_user_reaches_its_prefix_and_nothing_else_by_any_route() {
    let cluster = locked().start().await;
    for key in ["shared/a", "secret/a", "app*/a"] {
        cluster.s3.put(&format!("b00/{key}"), "kept").await.expect(200);
    }
    let app = cluster.user("add app --write b00/app/ --read b00/shared/").s3;
    app.put("b00/app/a", "mine").await.expect(200);
    app.patch("b00/app/a", &mut b"mine".to_vec(), 4, b"!").await;
    app.ask("PUT b00/app/b", &[("x-amz-copy-source", "b00/shared/a"), ("x-amz-acl", "private")])
        .await
        .expect(200);
    let upload = app.start_upload("b00/app/c", &[("x-amz-tagging", "a=b")]).await;
    assert_eq!(app.get("b00?prefix=app/").await.values("Key"), ["app/a", "app/b"]);
    app.get("b00/app/absent").await.expect_error(404, "NoSuchKey");
    app.put("b00", "").await.expect_error(409, "BucketAlreadyOwnedByYou");

    let part = format!("PUT b00/app/c?partNumber=1&uploadId={upload}");
    for (target, headers) in [
        ("GET ", &[][..]),
        ("PUT b01", &[]),
        ("GET b00", &[]),
        ("GET b00?prefix=app", &[]),
        ("GET b00/secret/a", &[]),
        ("GET b00/secret/a?prefix=app/", &[]),
        ("GET b00/app/..%2Fsecret%2Fa", &[]),
        ("HEAD b00/secret/absent", &[]),
        ("PUT b00/shared/a", &[]),
        ("DELETE b00/shared/a", &[]),
        ("PATCH b00/shared/a", &[("content-range", "bytes 0-0/*")]),
        ("PUT b00/app/d", &[("x-amz-copy-source", "b00/secret/a")]),
        (&part, &[("x-amz-copy-source", "b00/secret/a")]),
        ("PUT b00/app/d", &[("x-amz-acl", "public-read")]),
        ("PUT b00/app/d?x-amz-acl=public-read", &[]),
        ("PUT b00/app/a?acl", &[("x-amz-acl", "public-read")]),
    ] {
        match target.contains("..") {
            // A key is no path, so this one is within the prefix, and holds nothing.
            true => _ = app.ask(target, headers).await.expect(404),
            false => app.expect_denied(target, headers).await,
        }
    }
    let keys = "<Delete><Object><Key>app/b</Key></Object><Object><Key>shared/a</Key></Object></Delete>";
    let reply = app.send("POST b00?delete", &[], keys).await.expect(200);
    assert_eq!(
        (reply.values("Key"), reply.values("Code")),
        (vec!["app/b".into(), "shared/a".into()], vec!["AccessDenied".into()])
    );
    cluster.s3.get("b00/shared/a").await.expect_bytes(b"kept");

    // A wildcard in a prefix is only a character.
    let star = cluster.user("add star --read b00/app*/").s3;
    star.get("b00/app*/a").await.expect_bytes(b"kept");
    star.expect_denied("GET b00/app/a", &[]).await;
    let listed = cluster.command_json(&["user", "list"]);
    assert_eq!(listed["users"][0]["access"], json!(["read b00/shared/", "write b00/app/"]));
    assert_eq!(listed["users"][1]["access"], json!(["read b00/app*/"]));
}

#[tokio::test]
async fn every_operation_is_refused_to_those_who_were_given_nothing() {
    let cluster = locked().start().await;
    cluster.s3.put("b00/a", "kept").await.expect(200);
    let upload = cluster.s3.start_upload("b00/a", &[]).await;
    let settings = "acl cors encryption lifecycle logging notification accelerate object-lock ownershipControls policy \
                    publicAccessBlock replication tagging versioning website";
    let mut targets = Vec::from_iter(settings.split(' ').map(|name| format!("GET b00?{name}")));
    for name in ["acl", "cors", "encryption", "ownershipControls", "policy", "publicAccessBlock", "tagging"] {
        targets.push(format!("PUT b00?{name}"));
    }
    for name in [
        "cors",
        "encryption",
        "lifecycle",
        "ownershipControls",
        "policy",
        "publicAccessBlock",
        "tagging",
        "website",
    ] {
        targets.push(format!("DELETE b00?{name}"));
    }
    let others = "HEAD b00,GET b00,DELETE b00,GET b00?list-type=2,GET b00?versions,GET b00?uploads,GET b00?location,\
                  GET b00?policyStatus,GET b00/a,HEAD b00/a,GET b00/absent,PUT b00/a,PATCH b00/a,DELETE b00/a,\
                  DELETE b00/a?versionId=null,GET b00/a?attributes,GET b00/a?acl,PUT b00/a?acl,GET b00/a?tagging,\
                  PUT b00/a?tagging,DELETE b00/a?tagging,POST b00/a?uploads";
    targets.extend(others.split(',').map(String::from));
    targets.extend(["GET", "POST", "DELETE"].map(|method| format!("{method} b00/a?uploadId={upload}")));
    targets.push(format!("PUT b00/a?partNumber=1&uploadId={upload}"));

    let strangers =
        [cluster.user("add nobody").s3, cluster.user("add other --tenant").s3, cluster.s3.signed_by(None)];
    for stranger in strangers {
        for target in &targets {
            let body =
                if target == "PUT b00/a?tagging" { "<Tagging><TagSet></TagSet></Tagging>" } else { "" };
            assert_eq!(stranger.send(target, &[], body).await.status, 403, "{target}");
        }
        let deletion =
            stranger.send("POST b00?delete", &[], "<Delete><Object><Key>a</Key></Object></Delete>").await;
        assert_eq!(deletion.values("Code"), ["AccessDenied"]);
        stranger.post_form("b00", &[("key", "a")], b"lost").await.expect(403);
    }
    cluster.s3.get("b00/a").await.expect_bytes(b"kept");
}

#[tokio::test]
async fn tenants_see_only_their_own_buckets_and_users() {
    let cluster = locked().start().await;
    let (acme, beta) = (cluster.user("add acme --tenant"), cluster.user("add beta --tenant").s3);
    acme.s3.put("acme", "").await.expect(200);
    acme.s3.put("acme/a", "ours").await.expect(200);
    beta.put("acme", "").await.expect_error(409, "BucketAlreadyExists");
    for (client, buckets) in [(&acme.s3, &["acme"][..]), (&beta, &[]), (&cluster.s3, &["b00"])] {
        assert_eq!(client.get("").await.values("Name"), buckets);
    }
    cluster.s3.expect_denied("GET acme/a", &[]).await;
    beta.put("beta", "").await.expect(200);
    beta.expect_denied("PUT beta/a", &[("x-amz-copy-source", "acme/a")]).await;
    acme.s3.ask("GET acme/a", &[("x-amz-expected-bucket-owner", acme.text("account"))]).await.expect(200);
    acme.s3.expect_denied("GET acme/a", &[("x-amz-expected-bucket-owner", "fano")]).await;

    // Whatever a tenant allows its user, it cannot give away what is another's.
    acme.s3.call("CreateUser", &[("UserName", "ada")]).await.expect(200);
    let all = [("UserName", "ada"), ("PolicyArn", "arn:aws:iam::aws:policy/AdministratorAccess")];
    acme.s3.call("AttachUserPolicy", &all).await.expect(200);
    let ada = acme.s3.with_key_in(acme.s3.call("CreateAccessKey", &all[..1]).await);
    ada.get("acme/a").await.expect_bytes(b"ours");
    ada.expect_denied("GET b00", &[]).await;
    beta.call("GetUser", &all[..1]).await.expect_error(404, "NoSuchEntity");

    assert!(cluster.command(&["user", "rm", "acme"]).unwrap_err().contains("still has the bucket acme"));
    acme.s3.ask("DELETE acme/a", &[]).await.expect(204);
    acme.s3.ask("DELETE acme", &[]).await.expect(204);
    cluster.command(&["user", "rm", "acme"]).unwrap();
    ada.get("").await.expect_error(403, "InvalidAccessKeyId");
}

#[tokio::test]
async fn keys_expire_rotate_and_are_revoked_and_all_of_it_outlives_the_catalog() {
    let mut cluster = Setup { master_keys: OLD_KEY, ..locked() }.start().await;
    let works = async |user: &User| match user.s3.get("b00").await {
        reply if reply.status == 200 => true,
        reply => reply.expect_error(403, "InvalidAccessKeyId").status == 200,
    };
    let brief = cluster.user("add brief --read b00 --expires 1s");
    let (first, second) = (cluster.user("add app --read b00"), cluster.user("rotate app"));
    assert!(works(&first).await && works(&second).await);
    let third = cluster.user("rotate app --overlap 0s");
    assert!(!works(&first).await && !works(&second).await && works(&third).await);
    let removed = cluster.user("add removed --read b00");
    let session = cluster.s3.with_key_in(removed.s3.call("GetSessionToken", &[]).await);
    session.get("b00").await.expect(200);
    cluster.command(&["user", "rm", "removed"]).unwrap();
    session.get("b00").await.expect_error(400, "InvalidToken");
    eventually("the key has expired", async || !works(&brief).await).await;
    let tenant = cluster.user("add acme --tenant");
    tenant.s3.put("acme", "").await.expect(200);
    tenant.s3.put("acme/a", "ours").await.expect(200);
    let session = cluster.s3.with_key_in(tenant.s3.call("GetSessionToken", &[]).await);

    cluster.nodes[0].wipe();
    cluster.lose_the_catalog();
    cluster.until_all_up().await;
    assert!(works(&third).await);
    assert!(!works(&brief).await && !works(&second).await && !works(&removed).await);
    session.get("acme/a").await.expect_bytes(b"ours");
    cluster.s3.expect_denied("GET acme/a", &[]).await;
    for user in [&third, &tenant] {
        assert!(!cluster.has_on_disk(user.text("secret_key").as_bytes()));
    }
    assert!(cluster.has_on_disk(third.text("access_key").as_bytes()));
}

#[tokio::test]
async fn mistakes_in_adding_a_user_are_named_and_add_nobody() {
    let cluster = locked().start().await;
    cluster.user("add app");
    let text = policy(json!({"Effect": "Allow", "Action": "s3:ListBucket", "Resource": "*"}));
    std::fs::write(cluster.path("typo"), text.replace("ListBucket", "LsitBucket")).unwrap();
    for (arguments, words) in [
        ("add APP", "called app already"),
        ("add app --tenant", "called app already"),
        ("add a/b", "letters, digits"),
        ("add x --read Photos", "name of a bucket"),
        ("add x --read photos/*", "needs no *"),
        ("add x --policy typo", "s3:LsitBucket"),
        ("add x --policy absent", "absent"),
        ("rotate x", "no user called x"),
        ("rm x", "no user called x"),
    ] {
        let refusal =
            cluster.command(&Vec::from_iter(["user"].into_iter().chain(arguments.split(' ')))).unwrap_err();
        assert!(refusal.contains(words), "{arguments}: {refusal}");
    }
    assert_eq!(cluster.admin.users().await.unwrap().users.len(), 1);

    let wide = format!("\u{FEFF}{text}\r\n").encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    std::fs::write(cluster.path("from-windows"), wide).unwrap();
    cluster.user("add x --policy from-windows").s3.get("b00").await.expect(200);
}

#[tokio::test]
async fn each_token_opens_only_its_own_routes_of_the_admin_port() {
    let mut cluster = locked().start().await;
    cluster.server.variables.push(("FANO_MONITOR_TOKEN".into(), "watching".into()));
    cluster.restart_server();
    cluster.until_all_up().await;
    for key in ["app/a", "secret"] {
        cluster.s3.put(&format!("b00/{key}"), "kept").await.expect(200);
    }
    let admin = cluster.s3.at(&cluster.server.urls[1]);
    let sign_in = async |access_key: &str, secret_key: &str| {
        let proof = json!({"access_key": access_key, "secret_key": secret_key}).to_string();
        admin.send("POST api/v1/sessions", &[("content-type", "application/json")], proof).await
    };
    let token_of = async |user: &User| {
        let reply = sign_in(user.text("access_key"), user.text("secret_key")).await.expect(200);
        serde_json::from_slice::<Value>(&reply.body).unwrap()["token"].as_str().unwrap().to_owned()
    };
    sign_in(ACCESS_KEY, "guessed").await.expect(401);
    let viewing = policy(json!({"Effect": "Allow", "Action": "fano:ViewCluster", "Resource": "*"}));
    std::fs::write(cluster.path("viewing"), viewing).unwrap();
    let (app, tenant) = (cluster.user("add app --read b00/app/"), cluster.user("add acme --tenant"));
    let for_signing = app.s3.call("GetSessionToken", &[]).await.values("SessionToken").remove(0);

    let routes =
        "GET status,GET s3/b00/app/a,GET s3/b00/secret,GET locate/b00/secret,GET lost,POST scrub,GET users";
    let app_token = token_of(&app).await;
    for (token, expected) in [
        (ADMIN_TOKEN, [200; 7]),
        ("watching", [200, 403, 403, 403, 403, 403, 403]),
        (&app_token, [403, 200, 403, 403, 403, 403, 403]),
        (&token_of(&cluster.user("add viewer --policy viewing")).await, [200, 403, 403, 403, 403, 403, 403]),
        (&token_of(&tenant).await, [403, 403, 403, 403, 403, 403, 200]),
        (&for_signing, [401; 7]),
    ] {
        for (route, status) in routes.split(',').zip(expected) {
            let reply = admin
                .ask(&route.replace(' ', " api/v1/"), &[("authorization", &format!("Bearer {token}"))])
                .await;
            assert_eq!(reply.status, status, "{route} with {token:.12}: {}", reply.text());
        }
    }
    let of_tenant =
        AdminClient::new(cluster.http.clone(), &admin.url, Some(Secret::new(&token_of(&tenant).await)));
    assert!(of_tenant.users().await.unwrap().users.is_empty());
    assert!(of_tenant.rotate_key("app", &Default::default()).await.is_err());
    // The root's key pair manages the root's users, and has no hold on a tenant.
    let root = User::new(&cluster.s3, json!({"access_key": ACCESS_KEY, "secret_key": SECRET_KEY}));
    let of_root =
        AdminClient::new(cluster.http.clone(), &admin.url, Some(Secret::new(&token_of(&root).await)));
    assert!(of_root.rotate_key("acme", &Default::default()).await.is_err());
    of_root.rotate_key("app", &Default::default()).await.map(drop).unwrap();
    admin.ask("GET api/v1/whoami", &[("authorization", &format!("Bearer {app_token}"))]).await.expect(401);
}

#[tokio::test]
async fn the_audit_log_says_who_did_what_and_holds_no_secret() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("audit.jsonl");
    let cluster = Setup { server_flags: &["--audit-log", path.to_str().unwrap()], ..locked() }.start().await;
    let app = cluster.user("add app --write b00/app");
    let key = "app\"}\n{\"forged\":\"\u{1b}[2J\u{85}\u{2028}\u{202E}é";
    app.s3.send(&format!("PUT b00/{}", urlencoding::encode(key)), &CUSTOMER_KEY, "a").await.expect(200);
    app.s3.expect_denied("GET b00/secret", &[]).await;
    app.s3
        .send(
            "POST b00?delete",
            &[],
            "<Delete><Object><Key>app</Key></Object><Object><Key>b</Key></Object></Delete>",
        )
        .await;
    let document =
        policy(json!({"Effect": "Deny", "Principal": "*", "Action": "s3:DeleteBucket", "Resource": "*"}));
    cluster.s3.put("b00?policy", document.clone()).await.expect(204);
    cluster.s3.call("DeleteUserPolicy", &[("UserName", "app"), ("PolicyName", "grants")]).await.expect(200);
    let session = cluster.s3.call("GetSessionToken", &[]).await;
    let mut secrets = [session.values("SecretAccessKey"), session.values("SessionToken")].concat();
    let signer = cluster.s3.with_key_in(session).signer.unwrap();
    let url = format!("{}/b00", cluster.s3.url).parse().unwrap();
    let url = signer.presign(&Method::GET, url, SystemTime::now(), std::time::Duration::from_secs(60));
    assert_eq!(cluster.s3.client.get(url).send().await.unwrap().status(), 200);

    let text = std::fs::read_to_string(&path).unwrap();
    let lines = Vec::from_iter(text.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()));
    let (arn, root) = (app.text("arn"), "arn:aws:iam::000000000000:root");
    for expected in [
        json!({"operation": "POST /api/v1/users", "caller": "administrator", "issued_key": app.text("access_key")}),
        json!({"operation": "PutObject", "caller": arn, "access_key": app.text("access_key"), "bucket": "b00", "key": key, "status": 200}),
        json!({"operation": "GetObject", "caller": arn, "key": "secret", "status": 403, "error": "AccessDenied"}),
        json!({"operation": "DeleteObjects", "keys": ["app", "b"], "failed_keys": ["b"]}),
        json!({"operation": "PutBucketPolicy", "caller": root, "document": document}),
        json!({"service": "iam", "operation": "DeleteUserPolicy", "parameters": {"UserName": "app", "PolicyName": "grants"}}),
    ] {
        let has_all =
            |line: &&Value| expected.as_object().unwrap().iter().all(|(name, value)| line[name] == *value);
        let line = lines.iter().find(has_all).unwrap_or_else(|| panic!("no {expected} in {text}"));
        assert!(line["source"].as_str().unwrap().starts_with("127.") && line["time"].is_string());
    }
    assert!(text.chars().all(|c| c == '\n' || c == 'é' || (' '..='~').contains(&c)));
    secrets.extend([app.text("secret_key"), SECRET_KEY, ADMIN_TOKEN, CUSTOMER_KEY[1].1].map(String::from));
    assert!(!secrets.iter().any(|secret| text.contains(secret) || cluster.server.log().contains(secret)));

    std::fs::rename(&path, folder.path().join("rotated")).unwrap();
    eventually("a new file takes the lines", async || {
        cluster.s3.get("b00").await;
        std::fs::read_to_string(&path).is_ok_and(|text| text.contains("ListObjects"))
    })
    .await;
}

#[tokio::test]
async fn an_audit_log_that_cannot_be_written_is_reported_and_stops_nothing() {
    let cluster = Setup { server_flags: &["--audit-log", "/dev/full"], ..locked() }.start().await;
    cluster.s3.put("b00/a", "kept").await.expect(200);
    assert_eq!(cluster.server_metric("fano_audit_lines_lost_total").await, 2);
    eventually("status says so", async || {
        cluster.command(&["status"]).unwrap().contains("cannot write /dev/full")
    })
    .await;
}
