//! Clients that write, read and delete at random, and note what they see.

use std::time::Instant;

use bytes::Bytes;
use fastrand::Rng;
use reqwest::Request;

use super::Run;
use super::history::Event;
use crate::harness::*;

/// A few are fought over, and the rest lie still for long enough to need repair.
pub const KEYS: u64 = 200;
const HOT_KEYS: u64 = 6;

/// They start with the value, so a reader can tell what the rest must be.
fn contents(value: u64) -> Bytes {
    let length = match value % 32 {
        0 => 6 * MIB,
        1..4 => MIB,
        4..16 => 40 * KIB,
        _ => 100,
    };
    [&value.to_le_bytes(), &random_bytes(length + (value % 97) as usize, value)[..]].concat().into()
}

pub struct Client<'a> {
    pub run: &'a Run,
    pub s3: S3,
}

impl Client<'_> {
    /// One operation. False if it failed.
    pub async fn act(&self, rng: &mut Rng) -> bool {
        let (keys, value, started) = (if rng.bool() { HOT_KEYS } else { KEYS }, rng.u64(..), Instant::now());
        let key = rng.u64(..keys);
        let (path, body) = (format!("b00/{key}"), || contents(value));
        let put = |headers| self.send(self.s3.request(&format!("PUT {path}"), headers, body()));
        let (kind, written, reply) = match rng.u8(..20) {
            0..9 => return self.read(key).await,
            9..14 => ("PUT", Some(value), put(&[]).await),
            14..16 => ("conditional PUT", Some(value), put(&[("if-none-match", "*")]).await),
            16..18 => ("multipart upload", Some(value), self.upload_in_parts(&path, body()).await),
            _ => ("DELETE", None, self.send(self.s3.request(&format!("DELETE {path}"), &[], "")).await),
        };
        let event = match (kind, reply.as_ref().map(|reply| reply.status)) {
            (_, None) => Event::MayHaveWritten(written),
            ("conditional PUT", Some(412)) => Event::FoundTaken,
            ("conditional PUT", Some(200)) => Event::Created(value),
            (_, Some(200 | 204)) => Event::Wrote(written),
            _ => panic!("{kind} of {path}: {}", reply.unwrap().text()),
        };
        self.run.history.record(key, started, event);
        self.run.count(kind, reply.is_some());
        reply.is_some()
    }

    pub async fn read(&self, key: u64) -> bool {
        let started = Instant::now();
        let reply = self.send(self.s3.request(&format!("GET b00/{key}"), &[], "")).await;
        self.run.count("GET", reply.is_some());
        let Some(reply) = reply else { return false };
        let value = (reply.status != 404).then(|| {
            let value = u64::from_le_bytes(*reply.body.first_chunk().unwrap());
            reply.expect_bytes(&contents(value));
            value
        });
        self.run.history.record(key, started, Event::Read(value));
        true
    }

    async fn upload_in_parts(&self, path: &str, body: Bytes) -> Option<Reply> {
        let upload = self
            .send(self.s3.request(&format!("POST {path}?uploads"), &[], ""))
            .await?
            .values("UploadId")
            .remove(0);
        let parts = Vec::from_iter(body.chunks(5 * MIB).map(|part| body.slice_ref(part)));
        let parts = Vec::from_iter((1..).zip(&parts));
        for &(number, part) in &parts {
            let target = format!("PUT {path}?partNumber={number}&uploadId={upload}");
            self.send(self.s3.request(&target, &[], part.clone())).await?.expect(200);
        }
        self.send(self.s3.completion(path, &upload, &parts, &[])).await
    }

    /// `None` for the failures that faults may cause: a broken connection, or a 503.
    async fn send(&self, request: Request) -> Option<Reply> {
        self.s3.try_execute(request).await.ok().filter(|reply| reply.status != 503)
    }
}
