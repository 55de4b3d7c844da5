//! Streaming a span of an object, a little ahead of its client.

use super::{
    CHUNK_BYTES,
    frames::{BadFrame, Fetched, Framing},
};
use crate::{
    Cipher, Extent, GridError, Object, Placement, Result, SegmentAddress, Target,
    logic::{extents::FindExtents, segments::FindSegments},
};
use ballast_catalog::Consistency;
use ballast_io::{self as io, Task, lock::SemaphoreGuardArc};
use ballast_meta::ReadLevel;
use ballast_observe::RequestId;
use bytes::Bytes;
use std::{collections::VecDeque, ops::Range, rc::Rc};

const MAX_FETCHES_AHEAD: usize = 2;
/// A copy is read in steps that the CPU's cache holds between checking and sending. A stripe is read whole, so that
/// rebuilding a shard reads nothing twice.
const COPY_FETCH_BYTES: u64 = 1 << 20;

/// Gives exactly the bytes asked for, each verified, or else an error.
pub struct Reader {
    source: Rc<Source>,
    /// What no fetch has been started for.
    unplanned: Range<u64>,
    /// From the start of `unplanned`, as far as they are known.
    extents: VecDeque<Extent>,
    fetches: VecDeque<(Task<Result<Fetched>>, SemaphoreGuardArc)>,
    /// What is left of the fetch that `ready` came from.
    unopened: Option<Fetched>,
    ready: std::vec::IntoIter<Bytes>,
    /// Pays for `unopened` and `ready`, and for the part that the caller is sending.
    memory: Option<SemaphoreGuardArc>,
}

struct Source {
    object: Object,
    cipher: Option<Cipher>,
}

impl Object {
    /// The first few dozen of the segments that overlap `span`, in order.
    pub async fn extents(&self, span: Range<u64>) -> Result<Vec<Extent>> {
        let Some(content) = &self.version.content else { return Ok(Vec::new()) };
        let Target { row, consistency, .. } = self.target();
        let grid = self.grid();
        let extents = grid.look_up(row, *consistency, || FindExtents::new(content, span.clone())).await?;
        if extents.is_empty() && *consistency == Consistency::Available {
            return grid.query(row, ReadLevel::Linearizable, FindExtents::new(content, span)).await;
        }
        Ok(extents)
    }

    /// `span` must lie within the object, and `cipher` must be its own: see [`cipher`](Self::cipher).
    pub fn reader(&self, span: Range<u64>, cipher: Option<Cipher>) -> Reader {
        self.note_access();
        self.quiet_reader(span, cipher)
    }

    /// As `reader`, for work that does not count as an access.
    pub(crate) fn quiet_reader(&self, span: Range<u64>, cipher: Option<Cipher>) -> Reader {
        Reader {
            extents: self.last_extent().filter(|extent| extent.start <= span.start).cloned().into_iter().collect(),
            source: Rc::new(Source { object: self.clone(), cipher }),
            unplanned: span,
            fetches: VecDeque::new(),
            unopened: None,
            ready: Vec::new().into_iter(),
            memory: None,
        }
    }
}

impl Reader {
    /// The next bytes, never empty; `None` at the end. After an error the reader is of no further use.
    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if let Some(bytes) = self.ready.next() {
            return Ok(Some(bytes));
        }
        let fetched = match self.unopened.take() {
            Some(fetched) => Some(fetched),
            None => self.next_fetch().await?,
        };
        let Some(mut fetched) = fetched else { return Ok(None) };
        let unreadable = |bad: BadFrame| GridError::Unreadable(bad.to_string());
        self.ready = fetched.open_next().await.map_err(unreadable)?.into_parts().into_iter();
        self.unopened = Some(fetched).filter(|fetched| !fetched.is_used_up());
        Ok(self.ready.next())
    }

    async fn next_fetch(&mut self) -> Result<Option<Fetched>> {
        self.memory = None;
        let is_small = self.unplanned.end.saturating_sub(self.unplanned.start) <= CHUNK_BYTES as u64;
        if !(is_small && self.fetches.is_empty()) {
            Box::pin(self.fetch_ahead()).await?;
        }
        match self.fetches.pop_front() {
            Some((fetch, memory)) => {
                self.memory = Some(memory);
                fetch.await.map(Some)
            }
            None if self.unplanned.is_empty() => Ok(None),
            // A short read needs no share of the budget, so slow clients that hold all of it stop nobody.
            None => {
                let (extent, span) = self.plan(CHUNK_BYTES as u64).await?;
                self.source.fetch(extent, span).await.map(Some)
            }
        }
    }

    async fn fetch_ahead(&mut self) -> Result<()> {
        while self.fetches.len() < MAX_FETCHES_AHEAD && !self.unplanned.is_empty() {
            let Some(memory) = self.source.object.grid().read_budget.try_acquire_arc() else { break };
            let (extent, span) = self.plan(u64::MAX).await?;
            let source = self.source.clone();
            self.fetches
                .push_back((io::spawn(RequestId::inherit(async move { source.fetch(extent, span).await })), memory));
        }
        Ok(())
    }

    /// Takes up to `most` bytes off the front of `unplanned`, and gives them as a span of one segment.
    async fn plan(&mut self, most: u64) -> Result<(Extent, Range<usize>)> {
        if self.extents.is_empty() {
            self.extents = Box::pin(self.source.object.extents(self.unplanned.clone())).await?.into();
        }
        let extent = self.extents.pop_front().filter(|extent| extent.span().contains(&self.unplanned.start));
        let extent = extent.ok_or_else(|| GridError::Unreadable("its segments are no longer there".into()))?;
        let is_copied = matches!(extent.segment.placements.first(), Some(Placement::Copies(_)));
        let step = if is_copied { most.min(COPY_FETCH_BYTES) } else { most };
        let start = self.unplanned.start - extent.start;
        let end =
            (start - start % step).saturating_add(step).min(extent.span().end.min(self.unplanned.end) - extent.start);
        self.unplanned.start = extent.start + end;
        if !self.unplanned.is_empty() {
            self.source.object.hold();
            if extent.span().contains(&self.unplanned.start) {
                self.extents.push_front(extent.clone());
            }
        }
        Ok((extent, start as usize..end as usize))
    }
}

impl Source {
    async fn fetch(&self, extent: Extent, span: Range<usize>) -> Result<Fetched> {
        let Extent { key, segment, .. } = extent;
        let encrypted = self.object.version.content.as_ref().is_some_and(|content| content.encryption.is_some());
        if encrypted != self.cipher.is_some() {
            return Err(GridError::Unreadable("its key was not given".into()));
        }
        self.object.check_readable()?;
        let piece_key = self.cipher.as_ref().map(|cipher| cipher.piece_key(key.piece));
        let framing = Framing { key: piece_key.as_ref(), end: key.end, plain_len: segment.plain_len as usize };
        let (grid, address) = (self.object.grid(), SegmentAddress { row: self.object.target().row.clone(), key });
        let stored_span = framing.stored_span(&segment, &span);
        let stored = match grid.load(&address, &segment, stored_span.clone()).await {
            Ok(stored) => stored,
            // Repair may have moved it since its extent was read.
            Err(error) => Box::pin(async {
                let found =
                    grid.query(&address.row, ReadLevel::Linearizable, FindSegments(vec![address.clone()])).await;
                let moved = found.ok().and_then(|mut found| found.pop()?).filter(|now| *now != segment).ok_or(error)?;
                grid.load(&address, &moved, stored_span).await
            })
            .await
            .inspect_err(|error| tracing::warn!(segment = %address, %error, "a read failed"))?,
        };
        Ok(Fetched { key: piece_key, end: key.end, segment, span, stored })
    }
}
