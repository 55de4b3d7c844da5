//! From a span of an object's bytes to the segments that hold it.

use super::{
    Outcome, Query,
    tables::{PARTS, SEGMENTS},
};
use crate::{Content, ContentId, Extent, Part, Row, SegmentKey};
use ballast_meta::{LogicError, View};
use serde::{Deserialize, Serialize};
use std::ops::Range;

const MAX_EXTENTS_PER_REPLY: usize = 64;

/// Replies with the first extents that overlap `span` of the object, in order.
#[derive(Serialize, Deserialize)]
pub struct FindExtents {
    content: ContentId,
    is_multipart: bool,
    span: Range<u64>,
}

impl FindExtents {
    pub fn new(content: &Content, span: Range<u64>) -> Self {
        Self { content: content.id, is_multipart: content.parts > 0, span }
    }

    fn add_piece(
        &self,
        view: &View,
        row: &Row,
        piece: ContentId,
        start: u64,
        extents: &mut Vec<Extent>,
    ) -> Outcome<()> {
        let first_end = self.span.start.saturating_sub(start).saturating_add(1);
        for entry in SEGMENTS.entries_of(view, row, piece, first_end) {
            let (end, segment) = entry?;
            extents.push(Extent::new(start, SegmentKey { piece, end }, segment));
            if self.has_enough(extents) {
                break;
            }
        }
        Ok(())
    }

    fn has_enough(&self, extents: &[Extent]) -> bool {
        extents.len() >= MAX_EXTENTS_PER_REPLY || extents.last().is_some_and(|last| last.span().end >= self.span.end)
    }

    /// The number from which parts end after the span's start. Numbers have gaps, so each probe is a seek.
    fn first_part_number(&self, view: &View, row: &Row) -> Result<u64, LogicError> {
        let (mut low, mut high): (u64, u64) = (0, if self.span.start == 0 { 0 } else { u16::MAX.into() });
        while low < high {
            let middle = low.midpoint(high);
            match PARTS.entries_of(view, row, self.content, middle).next().transpose()? {
                Some((number, Part { start, size, .. })) if start.saturating_add(size) <= self.span.start => {
                    low = number + 1;
                }
                _ => high = middle,
            }
        }
        Ok(low)
    }
}

impl Query for FindExtents {
    type Reply = Vec<Extent>;

    fn run(self, view: &View, row: &Row) -> Outcome<Vec<Extent>> {
        let mut extents = Vec::new();
        if !self.is_multipart {
            self.add_piece(view, row, self.content, 0, &mut extents)?;
            return Ok(extents);
        }
        for entry in PARTS.entries_of(view, row, self.content, self.first_part_number(view, row)?) {
            let (_, part) = entry?;
            self.add_piece(view, row, part.piece, part.start, &mut extents)?;
            if self.has_enough(&extents) {
                break;
            }
        }
        Ok(extents)
    }
}
