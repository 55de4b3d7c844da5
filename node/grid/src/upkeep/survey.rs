//! After the disks or the protection change: finding the segments that are out of place, and moving them.
//!
//! One pass over the metadata counts them by how much more they can lose. Further passes move them, the most
//! endangered of all this core's ranges first. What is done shows in the segments, so a new leader just counts again.

use super::{Progress, outlook::Outlook, pace, walk::SegmentWalk};
use crate::{
    Grid, GridError, Refusal, Result, Row, Segment,
    logic::upkeep::{NoteSurvey, ReadUpkeep, Survey},
};
use ballast_io as io;
use ballast_meta::{ReadLevel, WriteLevel};
use std::{rc::Rc, time::Duration};

/// Segments that can lose no more disks, one more, and two or more.
const CLASSES: usize = 3;
const NOTE_INTERVAL: Duration = Duration::from_secs(1);

pub fn is_due(survey: &Survey, outlook: &Outlook) -> bool {
    let now = io::wall_clock();
    // A time that is far ahead came from a clock that was wrong.
    let has_come = |at| at <= now || at > now + Duration::from_secs(86_400);
    survey.under != Some(outlook.fingerprint) || survey.waiting > 0 || survey.recheck_at.is_some_and(has_come)
}

pub async fn run(grid: Rc<Grid>, ranges: Vec<Row>) -> Result<Progress> {
    let fingerprint = Outlook::take(&grid).fingerprint;
    let (mut passes, mut failure) = (Vec::new(), None);
    for start in ranges {
        match Pass::count(&grid, start, fingerprint).await {
            Ok(pass) => passes.push(pass),
            Err(error) => failure = Some(error),
        }
    }
    for class in 0..CLASSES {
        for pass in passes.iter_mut().filter(|pass| pass.found[class] > 0) {
            failure = pass.mend_class(class).await.err().or(failure);
        }
    }
    let moved: u64 = passes.iter().map(|pass| pass.moved).sum();
    if moved > 0 {
        tracing::info!(segments = moved, "moved segments towards their full protection");
    }
    let is_blocked = moved == 0 && passes.iter().any(|pass| pass.survey.waiting > 0);
    let is_outdated = Outlook::take(&grid).fingerprint != fingerprint;
    failure.map_or(Ok(if is_blocked && !is_outdated { Progress::Blocked } else { Progress::Made }), Err)
}

struct Pass<'a> {
    grid: &'a Grid,
    start: Row,
    found: [u64; CLASSES],
    moved: u64,
    survey: Survey,
    /// What the range's logbook says.
    noted: Survey,
}

impl<'a> Pass<'a> {
    async fn count(grid: &'a Grid, start: Row, fingerprint: u32) -> Result<Self> {
        let noted = grid.query(&start, ReadLevel::Nearest, ReadUpkeep { most_queued: 0 }).await?.logbook.survey;
        let (under, began) = (Some(fingerprint), io::wall_clock());
        let mut found = [0; CLASSES];
        let mut walk = SegmentWalk::in_range(grid, (start.clone(), None), ReadLevel::Linearizable);
        while let Some(page) = walk.next().await? {
            let outlook = Outlook::take(grid);
            page.iter()
                .filter_map(|(_, segment)| class_of(grid, &outlook, segment))
                .for_each(|class| found[class] += 1);
        }
        let grace = grid.options.orphan_grace;
        let recheck_at = match noted.under == under {
            true => noted.recheck_at.filter(|at| *at > began && *at <= began + grace),
            false => Some(began + grace),
        };
        let waiting = found.iter().sum();
        let survey = Survey {
            under,
            waiting,
            trouble: noted.trouble.clone().filter(|_| waiting > 0 && noted.under == under),
            recheck_at,
        };
        let mut pass = Self { grid, start, found, moved: 0, survey, noted };
        // A count that was made partly under other conditions proves nothing.
        if pass.is_current(&Outlook::take(grid)) {
            pass.note().await?;
        }
        Ok(pass)
    }

    fn is_current(&self, outlook: &Outlook) -> bool {
        self.survey.under == Some(outlook.fingerprint)
    }

    async fn note(&mut self) -> Result<()> {
        if self.survey != self.noted {
            self.grid.command(&self.start, WriteLevel::Majority, NoteSurvey(self.survey.clone())).await?;
            self.noted = self.survey.clone();
        }
        Ok(())
    }

    /// Stops early when the conditions or the leader change.
    async fn mend_class(&mut self, class: usize) -> Result<()> {
        let (grid, mut last_note, mut trouble) = (self.grid, io::now(), None);
        let mut walk = SegmentWalk::in_range(grid, (self.start.clone(), None), ReadLevel::Linearizable);
        while let Some(mut page) = walk.next().await? {
            let outlook = Outlook::take(grid);
            page.retain(|(_, segment)| class_of(grid, &outlook, segment) == Some(class));
            let mut left = &page[..];
            while let Some(batch) = pace::next_batch(&mut left, |(_, segment)| pace::cost_bytes(segment)) {
                let outlook = Outlook::take(grid);
                if !self.is_current(&outlook) || !grid.leads(&self.start) {
                    return Ok(());
                }
                let moves = batch.iter().map(async |(address, segment)| {
                    let outcome = grid.mend(address, segment, &outlook, Vec::new()).await;
                    let bytes = if outcome.is_ok() { pace::cost_bytes(segment) } else { 0 };
                    (outcome.map_err(|error| (address, error)), bytes)
                });
                for outcome in pace::run(moves, grid.repair_rate()).await {
                    match outcome {
                        Ok(()) | Err((_, GridError::Refused(Refusal::Changed))) => self.count_move(),
                        Err((address, error)) => {
                            _ = trouble.get_or_insert_with(|| grid.casualty(address, error).to_string())
                        }
                    }
                }
                if last_note.elapsed() >= NOTE_INTERVAL {
                    self.note().await?;
                    last_note = io::now();
                }
            }
        }
        if let Some(trouble) = trouble.filter(|_| self.survey.trouble.is_none()) {
            tracing::warn!("some segments cannot be brought to full protection yet, such as {trouble}");
            self.survey.trouble = Some(trouble);
        }
        self.note().await
    }

    /// Only a count that finds nothing brings `waiting` to zero, as a move may have been a stopgap.
    fn count_move(&mut self) {
        self.moved += 1;
        self.survey.waiting = self.survey.waiting.saturating_sub(1).max(1);
        self.survey.trouble = None;
    }
}

/// `None` for a segment that is in its place.
fn class_of(grid: &Grid, outlook: &Outlook, segment: &Segment) -> Option<usize> {
    outlook.wants_moving(grid, segment).then(|| outlook.margin(segment).unwrap_or(0).min(CLASSES - 1))
}

impl Grid {
    pub(super) fn leads(&self, start: &Row) -> bool {
        self.meta.led_ranges().iter().any(|span| span.contains(start))
    }

    pub(super) fn repair_rate(&self) -> u32 {
        self.catalog.last_known().settings().repair_mib_per_second
    }
}
