//! Times as this layer shows them.

use std::time::{Duration, UNIX_EPOCH};

/// The end of the year 9999, which is the last that RFC 3339 can write.
const LAST_MS: u64 = 253_402_300_799_000;

pub fn format_time(ms: u64) -> String {
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(ms.min(LAST_MS))).to_string()
}

pub fn after_seconds(ms: u64, seconds: u64) -> u64 {
    ms.saturating_add(seconds.saturating_mul(1000)).min(LAST_MS)
}
