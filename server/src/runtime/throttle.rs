//! Holds background work to a rate.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

pub struct Throttle {
    bytes_per_second: Option<u64>,
    /// When the work admitted so far will have been paid for.
    paid_until: Mutex<Instant>,
}

impl Throttle {
    /// Without a rate, everything is admitted at once.
    pub fn new(bytes_per_second: Option<u64>) -> Self {
        Self { bytes_per_second, paid_until: Mutex::new(Instant::now()) }
    }

    /// Waits until earlier work is paid for, and then charges for this.
    pub async fn admit(&self, bytes: u64) {
        let Some(rate) = self.bytes_per_second else { return };
        let turn = {
            let mut paid_until = self.paid_until.lock();
            let turn = Instant::now().max(*paid_until);
            *paid_until = turn + Duration::from_secs_f64(bytes as f64 / rate.max(1) as f64);
            turn
        };
        tokio::time::sleep_until(turn).await;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn work_is_spaced_by_its_size_and_idle_time_earns_nothing() {
        let throttle = Throttle::new(Some(1000));
        tokio::time::sleep(Duration::from_secs(100)).await;
        let started = Instant::now();
        futures::future::join_all([2000, 500, 500, 9999].map(|bytes| throttle.admit(bytes))).await;
        assert_eq!(started.elapsed(), Duration::from_secs(3));
    }
}
