//! The node's metrics. Bytes are shard bytes, counted where they leave or reach the store.

use axum::response::Response;
use fano_daemon::metrics::{Registry, Requests};
use fano_protocol::node::{Purpose, Usage};
use prometheus::{IntCounter, IntCounterVec, IntGauge};

pub struct Metrics {
    registry: Registry,
    pub requests: Requests,
    read_bytes: IntCounterVec,
    written_bytes: IntCounterVec,
    pub sealed_bytes: IntCounter,
    shards: IntGauge,
    stored_bytes: IntGauge,
    free_bytes: IntGauge,
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::default();
        let by_purpose = |name, help| {
            let counters = registry.counters(name, help, &["purpose"]);
            // A series that starts at zero has a rate from its first byte.
            Purpose::ALL.iter().for_each(|purpose| _ = counters.with_label_values(&[purpose.as_str()]));
            counters
        };
        Self {
            requests: registry.requests("fano_node"),
            read_bytes: by_purpose("fano_node_read_bytes_total", "Shard bytes read"),
            written_bytes: by_purpose("fano_node_written_bytes_total", "Shard bytes made durable"),
            sealed_bytes: registry
                .counter("fano_node_sealed_bytes_total", "Shard bytes made from the lanes of packs"),
            shards: registry
                .gauge("fano_node_shards", "Shards stored, and lanes of packs that are not sealed yet"),
            stored_bytes: registry.gauge("fano_node_stored_bytes", "Shard bytes stored"),
            free_bytes: registry.gauge("fano_node_free_bytes", "Further shard bytes that the node will take"),
            registry,
        }
    }

    pub fn read_bytes(&self, purpose: Purpose) -> IntCounter {
        self.read_bytes.with_label_values(&[purpose.as_str()])
    }

    pub fn written_bytes(&self, purpose: Purpose) -> IntCounter {
        self.written_bytes.with_label_values(&[purpose.as_str()])
    }

    pub fn render(&self, usage: Usage) -> Response {
        self.shards.set(usage.shards as i64);
        self.stored_bytes.set(usage.bytes as i64);
        self.free_bytes.set(usage.free_bytes as i64);
        self.registry.render()
    }
}
