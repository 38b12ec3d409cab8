//! `fano bench`: a load generator for any S3 endpoint.

mod contents;

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::{Args, ValueEnum};
use fano_client::{Error, ObjectClient};
use fano_codes::Spec;
use futures::{StreamExt, TryStreamExt, future, stream};
use reqwest::{Body, StatusCode};
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use self::contents::{Checker, Contents};
use crate::interrupt::on_interrupt;
use crate::output::{self, Table};
use crate::{connect, values};

#[derive(Args)]
#[command(after_help = "\
Every byte that is read is compared with what was written. The run fails at the first error.

Examples:
  fano bench --size 32MiB --concurrency 4
  fano bench --size 4KiB --operations put --objects 100000 --keep
  fano bench --size 4KiB --operations get,list")]
pub struct Arguments {
    /// Of each object
    #[arg(long, default_value = "1MiB", value_parser = values::size, value_name = "SIZE")]
    size: u64,
    /// Requests in flight
    #[arg(long, default_value_t = 8, value_parser = clap::value_parser!(u16).range(1..), value_name = "COUNT")]
    concurrency: u16,
    /// For how long each operation starts new requests
    #[arg(long, default_value = "10s", value_parser = values::timeout, value_name = "DURATION")]
    duration: Duration,
    /// Write this many objects, however long that takes
    #[arg(long, value_name = "COUNT")]
    objects: Option<u64>,
    /// What to measure, in order. Reads also use the objects of this size that an earlier run kept
    #[arg(long, default_value = "put,get", value_delimiter = ',', ignore_case = true)]
    operations: Vec<Operation>,
    /// Created if need be
    #[arg(long, default_value = "fano-bench")]
    bucket: String,
    /// The code of a new bucket [default: the server's]
    #[arg(long, value_parser = values::spec, value_name = "SPEC")]
    code: Option<Spec>,
    /// Leave the objects there, instead of deleting those that this run wrote
    #[arg(long)]
    keep: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    store: connect::Store,
}

#[derive(Clone, Copy, PartialEq, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
enum Operation {
    Put,
    Get,
    /// A page of up to 1,000 keys, from a random place
    List,
}

#[derive(Serialize)]
struct Measurement {
    operation: Operation,
    requests: usize,
    bytes: u64,
    seconds: f64,
    requests_per_second: f64,
    bytes_per_second: f64,
    latency_ms: Latency,
}

#[derive(Serialize)]
struct Latency {
    p50: f64,
    p90: f64,
    p99: f64,
    max: f64,
}

struct Bench {
    arguments: Arguments,
    client: ObjectClient,
    contents: Contents,
    interrupted: CancellationToken,
    /// Objects are numbered, and a number gives both key and contents.
    next: Cell<u64>,
    stored: RefCell<Vec<u64>>,
}

pub async fn run(arguments: Arguments) -> Result<()> {
    let (client, first) = (arguments.store.client()?, fastrand::u64(..1 << 62));
    let code = arguments.code.as_ref().map(Spec::to_string);
    let is_new_bucket = match client.create_bucket(&arguments.bucket, code.as_deref()).await {
        Err(Error::Refused { status: StatusCode::CONFLICT, .. }) if code.is_none() => false,
        created => created
            .map(|()| true)
            .with_context(|| format!("cannot create the bucket {}", arguments.bucket))?,
    };
    let contents = Contents::new(arguments.size);
    let bench = Bench {
        arguments,
        client,
        contents,
        interrupted: on_interrupt()?,
        next: first.into(),
        stored: RefCell::default(),
    };
    let measured = bench.measure_all().await;
    let cleaned = if bench.arguments.keep { Ok(()) } else { bench.clean_up(first, is_new_bucket).await };
    match bench.arguments.json {
        true => output::json(&serde_json::json!({ "results": measured? }))?,
        false => print(&measured?)?,
    }
    cleaned.context("cannot delete the objects")
}

impl Bench {
    async fn measure_all(&self) -> Result<Vec<Measurement>> {
        let mut measurements = Vec::new();
        for &operation in &self.arguments.operations {
            if operation != Operation::Put && self.stored.borrow().is_empty() {
                self.find_objects().await?;
            }
            let measured = self.interrupted.run_until_cancelled(self.measure(operation)).await;
            measurements.push(measured.context("interrupted")??);
        }
        Ok(measurements)
    }

    async fn measure(&self, operation: Operation) -> Result<Measurement> {
        let (started, begun) = (Instant::now(), Cell::new(0));
        let goes_on = || match self.arguments.objects.filter(|_| operation == Operation::Put) {
            Some(objects) => begun.replace(begun.get() + 1) < objects,
            None => started.elapsed() < self.arguments.duration,
        };
        let worker = async |_| {
            let mut latencies = Vec::new();
            while goes_on() {
                let sent = Instant::now();
                self.perform(operation).await?;
                latencies.push(sent.elapsed());
            }
            anyhow::Ok(latencies)
        };
        let mut latencies = future::try_join_all((0..self.arguments.concurrency).map(worker)).await?.concat();
        let (seconds, requests) = (started.elapsed().as_secs_f64(), latencies.len());
        latencies.sort_unstable();
        let percentile = |percent: usize| {
            latencies
                .get((requests * percent).div_ceil(100).saturating_sub(1))
                .map_or(0.0, |latency| latency.as_secs_f64() * 1e3)
        };
        let bytes = if operation == Operation::List { 0 } else { requests as u64 * self.arguments.size };
        Ok(Measurement {
            operation,
            requests,
            bytes,
            seconds,
            requests_per_second: requests as f64 / seconds,
            bytes_per_second: bytes as f64 / seconds,
            latency_ms: Latency {
                p50: percentile(50),
                p90: percentile(90),
                p99: percentile(99),
                max: percentile(100),
            },
        })
    }

    async fn perform(&self, operation: Operation) -> Result<()> {
        let object = match operation {
            Operation::Put => self.next.replace(self.next.get() + 1),
            _ => *fastrand::choice(&*self.stored.borrow())
                .context("there are no objects of this size to read; put some first")?,
        };
        let (bucket, key, pieces) = (&self.arguments.bucket, self.key(object), self.contents.pieces(object));
        match operation {
            Operation::Put => {
                let body = Body::wrap_stream(stream::iter(pieces.map(Ok::<_, Infallible>)));
                self.client.put(bucket, &key, self.contents.object_bytes, body).await?;
                self.stored.borrow_mut().push(object);
            }
            Operation::Get => {
                let (mut body, mut checker) =
                    (std::pin::pin!(self.client.get(bucket, &key).await?), Checker::new(pieces));
                while let Some(chunk) = body.try_next().await? {
                    ensure!(checker.continues_with(&chunk), "{key} came back with other bytes");
                }
                ensure!(checker.is_at_the_end(), "{key} came back short");
            }
            Operation::List => _ = self.client.list(bucket, &self.prefix(), &key).await?,
        }
        Ok(())
    }

    async fn find_objects(&self) -> Result<()> {
        let (prefix, mut after) = (self.prefix(), String::new());
        loop {
            let mut page = self.client.list(&self.arguments.bucket, &prefix, &after).await?;
            let numbers = page
                .objects
                .iter()
                .filter_map(|object| u64::from_str_radix(object.key.strip_prefix(&prefix)?, 16).ok());
            self.stored.borrow_mut().extend(numbers.map(u64::reverse_bits));
            let Some(last) = page.objects.pop().filter(|_| page.has_more) else { return Ok(()) };
            after = last.key;
        }
    }

    async fn clean_up(&self, first: u64, is_new_bucket: bool) -> Result<()> {
        let bucket = &self.arguments.bucket;
        let delete = async |object| self.client.delete(bucket, &self.key(object)).await;
        stream::iter(first..self.next.get()).map(Ok).try_for_each_concurrent(32, delete).await?;
        if is_new_bucket {
            // Some stores say that they have created a bucket that was there already, and is not empty.
            _ = self.client.delete_bucket(bucket).await;
        }
        Ok(())
    }

    fn prefix(&self) -> String {
        format!("bench-{}-", self.arguments.size)
    }

    /// Neighbouring numbers get keys that are far apart, which is the harder case for an index.
    fn key(&self, object: u64) -> String {
        format!("{}{:016x}", self.prefix(), object.reverse_bits())
    }
}

fn print(measurements: &[Measurement]) -> Result<()> {
    let mut table = Table::new("<>>>>>>>");
    table.row(["", "requests", "requests/s", "MiB/s", "p50 ms", "p90 ms", "p99 ms", "max ms"]);
    for measured in measurements {
        let name = measured.operation.to_possible_value().map(|value| value.get_name().to_uppercase());
        let Latency { p50, p90, p99, max } = measured.latency_ms;
        let figures = [
            measured.requests_per_second,
            measured.bytes_per_second / f64::from(1 << 20),
            p50,
            p90,
            p99,
            max,
        ];
        table.row(
            name.into_iter()
                .chain([measured.requests.to_string()])
                .chain(figures.map(|figure| format!("{figure:.1}"))),
        );
    }
    table.print(0)
}
