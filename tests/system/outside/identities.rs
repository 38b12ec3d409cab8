//! IAM and STS with the AWS CLI, with Kubernetes as the issuer of tokens, across servers, and under a clock that is set.

use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::{Value, json};

use super::clients::tool;
use super::kubernetes::Kubernetes;
use crate::harness::*;

/// Its output, as JSON. An argument has no space in it.
fn aws(command: &mut Command, cluster: &Cluster, arguments: &str) -> Value {
    let printed = run(command
        .args(["--endpoint-url", &cluster.s3.url, "--region", "us-east-1"])
        .args(arguments.split(' ')));
    serde_json::from_str(&printed.unwrap()).unwrap_or_default()
}

#[tokio::test]
#[ignore = "needs the AWS CLI, etcd and kube-apiserver"]
async fn a_pod_s_token_gets_the_role_that_aws_iam_has_set_up() {
    let kubernetes = Kubernetes::start().await;
    let authority = kubernetes.authority();
    let server_flags = &[
        "--oidc-issuer",
        &kubernetes.url,
        "--oidc-audience",
        "fano",
        "--oidc-ca",
        authority.to_str().unwrap(),
    ];
    let cluster = Setup { locked: true, server_flags, ..Setup::default() }.start().await;
    let as_root = |arguments: &str| aws(&mut tool(&cluster, "aws"), &cluster, arguments);
    let issuer = kubernetes.url.trim_start_matches("https://");
    let provider = &as_root("iam list-open-id-connect-providers")["OpenIDConnectProviderList"][0]["Arn"];
    let trust = policy(json!({
        "Effect": "Allow", "Principal": {"Federated": provider}, "Action": "sts:AssumeRoleWithWebIdentity",
        "Condition": {"StringEquals": {format!("{issuer}:sub"): "system:serviceaccount:default:app"}},
    }));
    let role = as_root(&format!("iam create-role --role-name app --assume-role-policy-document {trust}"));
    assert_eq!(role["Role"]["AssumeRolePolicyDocument"].to_string(), trust);
    let writing =
        policy(json!({"Effect": "Allow", "Action": "s3:PutObject", "Resource": "arn:aws:s3:::b00/app/*"}));
    let managed = as_root(&format!("iam create-policy --policy-name writing --policy-document {writing}"));
    as_root(&format!(
        "iam attach-role-policy --role-name app --policy-arn {}",
        managed["Policy"]["Arn"].as_str().unwrap()
    ));

    kubernetes.run("kubectl create clusterrolebinding open --clusterrole system:service-account-issuer-discovery --group system:unauthenticated").unwrap();
    let token = |account: &str, audience: &str| {
        _ = kubernetes.run(&format!("kubectl --namespace default create serviceaccount {account}"));
        kubernetes
            .run(&format!("kubectl --namespace default create token {account} --audience {audience}"))
            .unwrap()
    };
    let (arn, anyone) = (role["Role"]["Arn"].as_str().unwrap(), cluster.s3.signed_by(None));
    let exchange = async |token: &str| {
        anyone
            .call(
                "AssumeRoleWithWebIdentity",
                &[("RoleArn", arn), ("RoleSessionName", "pod"), ("WebIdentityToken", token)],
            )
            .await
    };
    let own = token("app", "fano");
    let is_unreachable = |reply: Reply| reply.values("Code") == ["IDPCommunicationError"];
    eventually("the issuer shows its keys", async || !is_unreachable(exchange(&own).await)).await;
    anyone.with_key_in(exchange(&own).await).expect_denied("PUT b00/elsewhere", &[]).await;
    exchange(&token("other", "fano")).await.expect_error(403, "AccessDenied");
    exchange(&token("app", "vault")).await.expect_error(400, "InvalidIdentityToken");

    // As in a pod, the CLI has no key, and exchanges the token by itself.
    std::fs::write(cluster.path("token"), own).unwrap();
    let mut in_pod = tool(&cluster, "aws");
    in_pod
        .env_remove("AWS_ACCESS_KEY_ID")
        .env_remove("AWS_SECRET_ACCESS_KEY")
        .env("AWS_ENDPOINT_URL", &cluster.s3.url);
    aws(
        in_pod.env("AWS_ROLE_ARN", arn).env("AWS_WEB_IDENTITY_TOKEN_FILE", "token"),
        &cluster,
        "s3 cp token s3://b00/app/a",
    );
    cluster.s3.get("b00/app/a").await.expect(200);
}

#[tokio::test]
#[ignore = "needs etcd"]
async fn every_server_honours_a_revocation_and_a_quota() {
    let etcd = Etcd::start(1, &[]).await;
    let mut cluster =
        Setup { locked: true, server_flags: &["--catalog", &etcd.address()], ..Setup::default() }
            .start()
            .await;
    let other = cluster.add_server("gateway").await.signed_by(cluster.s3.signer.clone());
    crate::quotas::expect_an_exact_quota(&cluster, &[cluster.s3.clone(), other.clone()]).await;

    let key = cluster.s3.get("b00").await.values("Key").remove(0);
    let public =
        policy(json!({"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "*"}));
    cluster.s3.put("b00?policy", public).await.expect(204);
    let clients = [User::new(&other, cluster.user("add app --read b00").key).s3, other.signed_by(None)];
    for client in &clients {
        eventually("it is let in", async || client.get(&format!("b00/{key}")).await.status == 200).await;
    }
    cluster.s3.ask("DELETE b00?policy", &[]).await.expect(204);
    cluster.admin.remove_user("app").await.unwrap();
    // However slow the machine is, no request that is sent a second later may succeed.
    let revoked = Instant::now();
    for client in &clients {
        eventually("it is turned away", async || {
            let (sent_after, status) = (revoked.elapsed(), client.get(&format!("b00/{key}")).await.status);
            assert!(status != 200 || sent_after < Duration::from_secs(1));
            status == 403
        })
        .await;
    }
}

#[tokio::test]
#[ignore = "needs faketime"]
async fn a_session_ends_when_its_time_is_up() {
    let mut cluster = Setup { locked: true, ..Setup::default() }.start().await;
    let clock = cluster.path("clock");
    // Signatures allow for a clock that is 15 minutes off, which is the least that a session lasts.
    cluster.server.follow_clock(&clock);
    std::fs::write(&clock, "-600").unwrap();
    cluster.restart_server();
    cluster.until_all_up().await;
    let session =
        cluster.s3.with_key_in(cluster.s3.call("GetSessionToken", &[("DurationSeconds", "900")]).await);
    session.get("b00").await.expect(200);
    std::fs::write(&clock, "+600").unwrap();
    eventually("it has expired", async || session.get("b00").await.values("Code") == ["ExpiredToken"]).await;
}
