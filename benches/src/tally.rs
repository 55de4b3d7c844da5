//! The counts and latencies of one operation on one thread, and their sum over threads.

use crate::{
    report::{Figures, Latency},
    workload::Operation,
};
use hdrhistogram::Histogram;
use std::{collections::BTreeMap, time::Duration};

const MAX_KINDS_OF_ERROR: usize = 10;

pub struct Tally {
    /// Of successes only, since a quick refusal is no achievement.
    micros: Histogram<u64>,
    bytes: u64,
    errors: BTreeMap<String, u64>,
    by_second: Vec<u64>,
}

impl Default for Tally {
    fn default() -> Self {
        let micros = Histogram::new(3).expect("3 significant figures are allowed");
        Self { micros, bytes: 0, errors: BTreeMap::new(), by_second: Vec::new() }
    }
}

impl Tally {
    pub fn succeed(&mut self, latency: Duration, bytes: u64, since_start: Duration) {
        self.micros.record(latency.as_micros() as u64).expect("the histogram grows as needed");
        self.bytes += bytes;
        self.count_in_second(since_start.as_secs() as usize, 1);
    }

    pub fn fail(&mut self, cause: String, count: u64) {
        let has_room = self.errors.len() < MAX_KINDS_OF_ERROR || self.errors.contains_key(&cause);
        *self.errors.entry(if has_room { cause } else { "other errors".into() }).or_default() += count;
    }

    pub fn add(&mut self, other: Self) {
        self.micros += other.micros;
        self.bytes += other.bytes;
        other.errors.into_iter().for_each(|(cause, count)| self.fail(cause, count));
        other.by_second.into_iter().enumerate().for_each(|(second, count)| self.count_in_second(second, count));
    }

    pub fn figures(mut self, operation: Operation, elapsed: Duration) -> Figures {
        let millis = |percentile| self.micros.value_at_percentile(percentile) as f64 / 1e3;
        let [p50, p90, p99, p99_9, max] = [50.0, 90.0, 99.0, 99.9, 100.0].map(millis);
        // The last second is cut short, and would look like a drop.
        self.by_second.resize(elapsed.as_secs() as usize, 0);
        Figures {
            operation,
            count: self.micros.len(),
            per_second: self.micros.len() as f64 / elapsed.as_secs_f64(),
            megabytes_per_second: self.bytes as f64 / 1e6 / elapsed.as_secs_f64(),
            latency_ms: Latency { p50, p90, p99, p99_9, max },
            errors: self.errors,
            by_second: self.by_second,
        }
    }

    fn count_in_second(&mut self, second: usize, count: u64) {
        self.by_second.resize(self.by_second.len().max(second + 1), 0);
        self.by_second[second] += count;
    }
}
