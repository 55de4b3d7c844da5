//! Running totals that one core keeps. Whoever wants the node's asks each core for a copy, and adds them up.

use std::{cell::Cell, ops::AddAssign, time::Duration};

#[derive(Debug, Default)]
pub struct Counter(Cell<u64>);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.0.set(self.0.get().wrapping_add(amount));
    }

    pub fn get(&self) -> u64 {
        self.0.get()
    }
}

const BOUNDS_MICROS: [u64; 18] = [
    100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000, 1_000_000, 2_500_000,
    5_000_000, 10_000_000, 30_000_000, 60_000_000,
];

/// Of lengths of time, from 100 µs to a minute.
#[derive(Clone, Copy, Debug, Default)]
pub struct Histogram {
    /// The last holds what is beyond every bound.
    counts: [u64; BOUNDS_MICROS.len() + 1],
    sum_micros: u64,
}

impl Histogram {
    #[inline]
    pub fn record(&mut self, micros: u64) {
        self.counts[BOUNDS_MICROS.partition_point(|bound| *bound < micros)] += 1;
        self.sum_micros = self.sum_micros.wrapping_add(micros);
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    pub fn sum(&self) -> Duration {
        Duration::from_micros(self.sum_micros)
    }

    /// Each bound, with the count of all that took no longer.
    pub fn buckets(&self) -> impl Iterator<Item = (Duration, u64)> {
        BOUNDS_MICROS.into_iter().zip(self.counts).scan(0, |so_far, (bound, count)| {
            *so_far += count;
            Some((Duration::from_micros(bound), *so_far))
        })
    }
}

impl AddAssign for Histogram {
    fn add_assign(&mut self, other: Self) {
        self.counts.iter_mut().zip(other.counts).for_each(|(own, other)| *own += other);
        self.sum_micros = self.sum_micros.wrapping_add(other.sum_micros);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bound_belongs_to_its_own_bucket() {
        let (mut one, mut other) = (Histogram::default(), Histogram::default());
        [0, 100, 101].into_iter().for_each(|micros| one.record(micros));
        other.record(60_000_001);
        one += other;
        let counts: Vec<_> = one.buckets().map(|(_, count)| count).collect();
        assert_eq!((&counts[..2], counts.last(), one.count()), (&[2, 3][..], Some(&3), 4));
        assert_eq!(one.sum(), Duration::from_micros(60_000_202));
    }
}
