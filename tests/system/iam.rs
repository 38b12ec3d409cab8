//! IAM and STS. `outside/identities.rs` drives them with the AWS CLI, and with a real issuer.

use axum::routing::get;
use axum::{Json, Router};
use base64_simd::URL_SAFE_NO_PAD as BASE64;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use serde_json::{Value, json};

use crate::harness::*;

fn allow(action: &str, resource: &str) -> String {
    policy(json!({"Effect": "Allow", "Action": action, "Resource": resource}))
}

/// Makes a role that may do anything in S3, and returns its ARN.
async fn role(s3: &S3, name: &str, principal: Value, condition: Value) -> String {
    let trust =
        policy(json!({"Effect": "Allow", "Principal": principal, "Action": "sts:*", "Condition": condition}));
    let made =
        s3.call("CreateRole", &[("RoleName", name), ("AssumeRolePolicyDocument", &trust)]).await.expect(200);
    let attachment = [("RoleName", name), ("PolicyArn", "arn:aws:iam::aws:policy/AmazonS3FullAccess")];
    s3.call("AttachRolePolicy", &attachment).await.expect(200);
    made.values("Arn").remove(0)
}

#[tokio::test]
async fn a_user_has_what_its_groups_and_their_policies_say_now() {
    let cluster = Setup { locked: true, ..Setup::default() }.start().await;
    let (root, ada) = (&cluster.s3, cluster.user("add ada").s3);
    let ok = async |action, parameters: &[(&str, &str)]| root.call(action, parameters).await.expect(200);
    ok("CreateGroup", &[("GroupName", "team")]).await;
    let made =
        ok("CreatePolicy", &[("PolicyName", "p"), ("PolicyDocument", &allow("s3:ListBucket", "*"))]).await;
    let arn = made.values("Arn").remove(0);
    let (of_policy, membership) = (("PolicyArn", &*arn), [("GroupName", "team"), ("UserName", "ada")]);
    ok("AttachGroupPolicy", &[("GroupName", "team"), of_policy]).await;
    ada.expect_denied("GET b00", &[]).await;
    ok("AddUserToGroup", &membership).await;
    ada.get("b00").await.expect(200);

    let own_keys = allow("iam:*AccessKey*", "arn:aws:iam::*:user/${aws:username}");
    ok("CreatePolicyVersion", &[of_policy, ("PolicyDocument", &own_keys), ("SetAsDefault", "true")]).await;
    ada.expect_denied("GET b00", &[]).await;
    let second = ada.with_key_in(ada.call("CreateAccessKey", &[]).await);
    cluster.user("add bob");
    for (action, user) in
        [("CreateAccessKey", "bob"), ("CreateAccessKey", "absent"), ("DeleteUser", "ada"), ("ListUsers", "")]
    {
        second.call(action, &[("UserName", user)]).await.expect_error(403, "AccessDenied");
    }
    let session = ada.with_key_in(ada.call("GetSessionToken", &[]).await);
    session.call("CreateAccessKey", &[]).await.expect_error(403, "AccessDenied");

    root.call("DeletePolicy", &[of_policy]).await.expect_error(409, "DeleteConflict");
    root.call("CreateUser", &[("UserName", "ADA")]).await.expect_error(409, "EntityAlreadyExists");
    root.call("CreateUser", &[("UserName", "x"), ("PermissionsBoundary", &arn)])
        .await
        .expect_error(400, "ValidationError");
    root.call("CreateLoginProfile", &[]).await.expect_error(400, "InvalidAction");
    root.signed_by(None).call("ListUsers", &[]).await.expect_error(403, "MissingAuthenticationToken");
    let first_page = ok("ListUsers", &[("MaxItems", "1")]).await;
    let second_page = ok("ListUsers", &[("Marker", &first_page.values("Marker")[0])]).await;
    assert_eq!([first_page, second_page].map(|page| page.values("UserName").concat()), ["ada", "bob"]);
    ok("RemoveUserFromGroup", &membership).await;
    second.call("ListAccessKeys", &[]).await.expect(403);
}

#[tokio::test]
async fn a_role_is_assumed_by_those_it_trusts_and_a_session_can_only_narrow_it() {
    let cluster = Setup { locked: true, ..Setup::default() }.start().await;
    let (root, ada, bob, tenant) =
        (&cluster.s3, cluster.user("add ada"), cluster.user("add bob"), cluster.user("add acme --tenant"));
    let named = role(root, "named", json!({"AWS": ada.text("arn")}), json!({})).await;
    let accounts = json!({"AWS": [ada.text("account"), tenant.text("account")]});
    let shared = role(root, "shared", accounts, json!({"StringEquals": {"sts:ExternalId": "agreed"}})).await;
    let assume = async |user: &User, arn: &str, more: &[(&str, &str)]| {
        user.s3.call("AssumeRole", &[&[("RoleArn", arn), ("RoleSessionName", "job")], more].concat()).await
    };
    let agreed = [("ExternalId", "agreed")];
    assume(&bob, &named, &[]).await.expect_error(403, "AccessDenied");
    assume(&bob, &shared, &agreed).await.expect_error(403, "AccessDenied");
    assume(&tenant, &shared, &[]).await.expect_error(403, "AccessDenied");
    assume(&ada, &named, &[("DurationSeconds", "3601")]).await.expect_error(400, "ValidationError");
    root.with_key_in(assume(&tenant, &shared, &agreed).await).put("b00/a", "theirs").await.expect(200);
    root.get("b00/a").await.expect_bytes(b"theirs");

    let narrow = policy(json!({"Effect": "Allow", "Action": ["s3:GetObject", "iam:*"], "Resource": "*"}));
    let reply = assume(&ada, &named, &[("Policy", &narrow)]).await;
    let (access_key, secret) =
        (reply.values("AccessKeyId").remove(0), reply.values("SecretAccessKey").remove(0));
    let session = root.with_key_in(reply);
    session.get("b00/a").await.expect(200);
    session.expect_denied("PUT b00/a", &[]).await;
    session.call("ListUsers", &[]).await.expect(403);
    session.call("GetCallerIdentity", &[]).await.expect_text("assumed-role/named/job");

    // The pair is nothing without its own token.
    let bare = fano_client::Signer::new(&access_key, fano_client::Secret::new(&secret));
    let wider = assume(&ada, &named, &[]).await.values("SessionToken").remove(0);
    root.signed_by(Some(bare.clone())).get("b00/a").await.expect_error(403, "InvalidAccessKeyId");
    root.signed_by(Some(bare.with_session_token(fano_client::Secret::new(&wider))))
        .get("b00/a")
        .await
        .expect_error(400, "InvalidToken");

    let attachment = [("RoleName", "named"), ("PolicyArn", "arn:aws:iam::aws:policy/AmazonS3FullAccess")];
    root.call("DetachRolePolicy", &attachment).await.expect(200);
    session.expect_denied("GET b00/a", &[]).await;
    root.call("DeleteRole", &attachment[..1]).await.expect(200);
    role(root, "named", json!({"AWS": ada.text("arn")}), json!({})).await;
    session.get("b00/a").await.expect_error(400, "InvalidToken");
}

#[tokio::test]
async fn only_a_sound_token_of_the_issuer_is_exchanged_for_a_role() {
    let (random, listener) =
        (SystemRandom::new(), tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap());
    let host = listener.local_addr().unwrap().to_string();
    let [key, other_key] = [(); 2].map(|()| {
        let document = EcdsaKeyPair::generate_pkcs8(&ES256, &random).unwrap();
        EcdsaKeyPair::from_pkcs8(&ES256, document.as_ref(), &random).unwrap()
    });
    let [x, y] = [1, 33].map(|at| BASE64.encode_to_string(&key.public_key().as_ref()[at..at + 32]));
    let (url, jwk) = (format!("http://{host}"), json!({"kty": "EC", "crv": "P-256", "x": x, "y": y}));
    let issuer = Router::new()
        .route("/.well-known/openid-configuration", get(Json(json!({"jwks_uri": format!("{url}/keys")}))))
        .route("/keys", get(Json(json!({"keys": [jwk]}))));
    tokio::spawn(async { axum::serve(listener, issuer).await });
    let server_flags = &["--oidc-issuer", &url, "--oidc-audience", "fano"];
    let cluster = Setup { locked: true, server_flags, ..Setup::default() }.start().await;
    let condition = json!({"StringLike": {format!("{host}:sub"): "job:*"}});
    let arn = role(&cluster.s3, "jobs", json!({"Federated": host}), condition).await;

    let now = fano_protocol::now_ms() / 1000;
    let sound = json!({"iss": url, "aud": ["other", "fano"], "sub": "job:1", "exp": now + 600});
    let text = |algorithm: &str, claims: &Value| {
        [&json!({"alg": algorithm}), claims].map(|part| BASE64.encode_to_string(part.to_string())).join(".")
    };
    let sign = |claims: &Value, key: &EcdsaKeyPair| {
        let text = text("ES256", claims);
        format!("{text}.{}", BASE64.encode_to_string(key.sign(&random, text.as_bytes()).unwrap()))
    };
    let anyone = cluster.s3.signed_by(None);
    let exchange = async |token: &str| {
        anyone
            .call(
                "AssumeRoleWithWebIdentity",
                &[("RoleArn", &arn), ("RoleSessionName", "job"), ("WebIdentityToken", token)],
            )
            .await
    };
    let token = sign(&sound, &key);
    anyone.with_key_in(exchange(&token).await).put("b00/a", "done").await.expect(200);

    for (claim, value, status, code) in [
        ("sub", json!("person"), 403, "AccessDenied"),
        ("aud", json!("other"), 400, "InvalidIdentityToken"),
        ("aud", Value::Null, 400, "InvalidIdentityToken"),
        ("iss", json!("http://elsewhere"), 400, "InvalidIdentityToken"),
        ("exp", json!(now - 600), 400, "ExpiredTokenException"),
        ("exp", json!("never"), 400, "InvalidIdentityToken"),
        ("nbf", json!(now + 600), 400, "InvalidIdentityToken"),
    ] {
        let mut claims = sound.clone();
        claims[claim] = value;
        exchange(&sign(&claims, &key)).await.expect_error(status, code);
    }
    // The last takes the issuer's public key, which anyone has, for a shared secret.
    let (public_key, symmetric) =
        (ring::hmac::Key::new(ring::hmac::HMAC_SHA256, key.public_key().as_ref()), text("HS256", &sound));
    let tag = BASE64.encode_to_string(ring::hmac::sign(&public_key, symmetric.as_bytes()));
    for forged in
        [sign(&sound, &other_key), format!("{}.", text("none", &sound)), format!("{symmetric}.{tag}")]
    {
        exchange(&forged).await.expect_error(400, "InvalidIdentityToken");
    }

    let (admin, proof) =
        (anyone.at(&cluster.server.urls[1]), json!({"web_identity_token": token}).to_string());
    let session =
        admin.send("POST api/v1/sessions", &[("content-type", "application/json")], proof).await.expect(200);
    let bearer = format!(
        "Bearer {}",
        serde_json::from_slice::<Value>(&session.body).unwrap()["token"].as_str().unwrap()
    );
    admin.ask("GET api/v1/s3/b00/a", &[("authorization", &bearer)]).await.expect_bytes(b"done");
}
