//! Runs the parser that `FUZZ_TARGET` names.

#![no_main]

use std::sync::LazyLock;

use fano_server::fuzz::{TARGETS, Target};

static TARGET: LazyLock<Target> = LazyLock::new(|| {
    let wanted = std::env::var("FUZZ_TARGET").unwrap_or_default();
    let mut targets = TARGETS.into_iter().chain([("shard", fano_node::fuzz_shard_record as Target)]);
    let found = targets.find(|(name, _)| *name == wanted);
    found.expect("FUZZ_TARGET must name a folder in fuzz/samples").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| TARGET(input));
