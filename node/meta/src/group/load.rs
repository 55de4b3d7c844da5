//! Finding a row that would share a busy range's requests between two cores.
//!
//! One window samples rows, and the next checks that their median still divides the requests. A single hot row, or
//! keys written in order, fail that check: splitting would only make small ranges.

use super::{Context, Group};
use ballast_io::random_below;

const WINDOW_TICKS: u32 = 20;
const SAMPLES: usize = 31;

#[derive(Default)]
pub(super) struct Load {
    ticks: u32,
    requests: u64,
    /// The lane's count when the window's first request came.
    lane_requests_before: u64,
    samples: Vec<Vec<u8>>,
    /// The last window's median, and how many requests of this one came before it.
    candidate: Option<(Vec<u8>, u64)>,
}

impl Group {
    pub(super) fn note_load(&mut self, cx: &mut Context, row: &[u8]) {
        let load = &mut self.lead.load;
        if load.requests == 0 {
            load.lane_requests_before = cx.requests;
        }
        cx.requests += 1;
        load.requests += 1;
        if let Some((candidate, before)) = &mut load.candidate {
            *before += u64::from(*row < **candidate);
        }
        if load.samples.len() < SAMPLES {
            load.samples.push(row.to_vec());
        } else if let Some(sample) = load.samples.get_mut(random_below(load.requests) as usize) {
            *sample = row.to_vec();
        }
    }

    /// Returns a row to split at, when a window ends with one.
    pub(super) fn tick_load(&mut self, cx: &Context) -> Option<Vec<u8>> {
        self.lead.load.ticks += 1;
        if self.lead.load.ticks < WINDOW_TICKS {
            return None;
        }
        let Load { requests, lane_requests_before, mut samples, candidate, .. } = std::mem::take(&mut self.lead.load);
        let per_second = requests * 1000 / (u64::from(WINDOW_TICKS) * super::TICK.as_millis() as u64);
        // Once a core shares its time between ranges, more of them would not help.
        let dominates_lane = requests * 3 > (cx.requests - lane_requests_before) * 2;
        let has_other_cores = cx.node.cores > 1 || cx.topology.members.len() > 1;
        if per_second < cx.node.options.split_requests_per_second || !dominates_lane || !has_other_cores {
            return None;
        }
        if let Some((row, _)) = candidate.filter(|(_, before)| (requests / 4..=requests / 4 * 3).contains(before)) {
            return Some(row);
        }
        samples.sort();
        self.lead.load.candidate = samples.get(samples.len() / 2).map(|median| (median.clone(), 0));
        None
    }
}
