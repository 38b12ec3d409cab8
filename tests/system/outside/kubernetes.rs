//! A real kube-apiserver.

use std::fs;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

/// An API server with nothing that would run a pod.
pub struct Kubernetes {
    /// It is also the issuer of its service accounts' tokens.
    pub url: String,
    server: Child,
    dir: TempDir,
    _etcd: Etcd,
}

impl Kubernetes {
    pub async fn start() -> Self {
        let (etcd, dir) = (Etcd::start(1, &[]).await, tempfile::tempdir().unwrap());
        let port = std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port();
        let url = format!("https://127.0.0.1:{port}");
        let config = json!({
            "apiVersion": "v1", "kind": "Config", "current-context": "test",
            "clusters": [{"name": "test", "cluster": {"server": url, "insecure-skip-tls-verify": true}}],
            "users": [{"name": "test", "user": {"token": "token"}}],
            "contexts": [{"name": "test", "context": {"cluster": "test", "user": "test", "namespace": "storage"}}],
        });
        let key = rcgen::KeyPair::generate().unwrap();
        let files =
            [("key", key.serialize_pem()), ("public", key.public_key_pem()), ("config", config.to_string())];
        for (name, text) in files.into_iter().chain([("tokens", "token,admin,1,system:masters".into())]) {
            fs::write(dir.path().join(name), text).unwrap();
        }
        let flags = format!(
            "--etcd-servers=http://{} --bind-address=127.0.0.1 --advertise-address=127.0.0.1 --secure-port={port} \
             --endpoint-reconciler-type=none --cert-dir=certs --token-auth-file=tokens --service-cluster-ip-range=10.0.0.0/24 \
             --service-account-issuer={url} --service-account-jwks-uri={url}/openid/v1/jwks \
             --authorization-mode=RBAC --service-account-key-file=public --service-account-signing-key-file=key",
            etcd.member(0)
        );
        let mut command = Command::new("kube-apiserver");
        let server =
            command.args(flags.split_whitespace()).current_dir(&dir).stderr(Stdio::null()).spawn().unwrap();
        let cluster = Self { url, server, dir, _etcd: etcd };
        eventually("the API server is ready", async || cluster.run("kubectl get --raw /readyz").is_ok())
            .await;
        cluster
    }

    pub fn authority(&self) -> PathBuf {
        self.dir.path().join("certs/apiserver.crt")
    }

    /// A warning counts as a failure.
    pub fn run(&self, line: &str) -> Result<String, String> {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().unwrap());
        command
            .args(words)
            .current_dir(&self.dir)
            .env("KUBECONFIG", self.dir.path().join("config"))
            .env("HOME", self.dir.path());
        let output = command.output().unwrap();
        let [printed, complaints] =
            [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        if output.status.success() && !complaints.contains("Warning") { Ok(printed) } else { Err(complaints) }
    }

    pub fn get(&self, what: &str) -> Value {
        serde_json::from_str(&self.run(&format!("kubectl get {what} --output json")).unwrap()).unwrap()
    }

    /// Stands in for the Prometheus operator's definition, and takes any fields.
    pub fn define_service_monitors(&self) {
        let schema =
            json!({"openAPIV3Schema": {"type": "object", "x-kubernetes-preserve-unknown-fields": true}});
        let definition = json!({
            "apiVersion": "apiextensions.k8s.io/v1", "kind": "CustomResourceDefinition",
            "metadata": {"name": "servicemonitors.monitoring.coreos.com"},
            "spec": {
                "group": "monitoring.coreos.com", "scope": "Namespaced",
                "names": {"kind": "ServiceMonitor", "plural": "servicemonitors"},
                "versions": [{"name": "v1", "served": true, "storage": true, "schema": schema}],
            },
        });
        fs::write(self.dir.path().join("definition.json"), definition.to_string()).unwrap();
        self.run("kubectl apply --filename definition.json").unwrap();
        self.run("kubectl wait --for condition=established --filename definition.json").unwrap();
    }
}

impl Drop for Kubernetes {
    fn drop(&mut self) {
        _ = self.server.kill();
        _ = self.server.wait();
    }
}
