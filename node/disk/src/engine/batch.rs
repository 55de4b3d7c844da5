//! Choosing the requests that share a commit, and giving their records a place.

use super::{Engine, Room, claims::Claim};
use crate::{
    DiskError, Hint,
    gather::Gather,
    geometry::{BLOCK, Layout},
    journal::Change,
    record::{NewRecord, Record, Size, Slot},
    space::{Purpose, Space},
};
use ballast_io::oneshot;
use std::collections::VecDeque;

/// How much each lane may add to a batch, beyond its first request. It caps how long a small put waits.
const CLIENT_BYTES: u64 = 12 << 20;
const OTHER_BYTES: u64 = 1 << 20;

pub enum Edit {
    Put(NewRecord),
    Move(Slot, NewRecord),
    Delete(Record),
}

pub type Answer = oneshot::Sender<Result<Option<Hint>, DiskError>>;

/// Its edits commit together. There are at most as many as a shard can have pieces.
pub struct Request {
    pub edits: Vec<Edit>,
    pub claims: Vec<Claim>,
    pub answer: Answer,
}

impl Request {
    fn sizes(&self, layout: &Layout) -> impl Iterator<Item = Size> {
        self.edits.iter().filter_map(|edit| match edit {
            Edit::Put(new) | Edit::Move(_, new) => Some(new.shape.size(&layout.geometry, new.piece.number)),
            Edit::Delete(_) => None,
        })
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// Deletes and moves, which never wait behind a put that has no room.
    Reclaim,
    Background,
    Client,
}

/// Bounded by the callers that wait: the requests of those that have left are dropped.
#[derive(Default)]
pub struct Queues([VecDeque<Request>; 3]);

impl Queues {
    pub fn push(&mut self, lane: Lane, request: Request) {
        self.lane(lane).push_back(request);
    }

    fn lane(&mut self, lane: Lane) -> &mut VecDeque<Request> {
        let queue = &mut self.0[lane as usize];
        while queue.pop_front_if(|request| request.answer.is_canceled()).is_some() {}
        queue
    }
}

#[derive(Default)]
pub struct Batch {
    pub changes: Vec<Change>,
    /// One for each extent written to.
    pub writes: Vec<(u32, Gather)>,
    pub answers: Vec<(Answer, Option<Hint>)>,
    pub claims: Vec<Claim>,
}

impl Engine {
    /// Takes what can commit now. The space is taken and counted at once, and the index changes after the flush.
    pub(super) fn take_batch(&self) -> Result<Batch, DiskError> {
        let (mut batch, max_changes) = (Batch::default(), self.journal.borrow().max_frame_changes());
        self.take_from(Lane::Reclaim, &mut batch, max_changes / 2, OTHER_BYTES)?;
        let had_room = self.take_from(Lane::Background, &mut batch, max_changes, OTHER_BYTES)?
            && self.take_from(Lane::Client, &mut batch, max_changes, CLIENT_BYTES)?;
        self.room.set(if had_room { Room::Enough } else { Room::Wanted });
        Ok(batch)
    }

    /// Returns false if it stopped at a put that must wait for compaction.
    fn take_from(&self, lane: Lane, batch: &mut Batch, max_changes: usize, max_bytes: u64) -> Result<bool, DiskError> {
        let (mut queues, mut space, layout) = (self.queues.borrow_mut(), self.space.borrow_mut(), &self.shared.layout);
        let purpose = if lane == Lane::Reclaim { Purpose::Move } else { Purpose::Put };
        let mut bytes = 0;
        while bytes < max_bytes
            && let Some(request) =
                queues.lane(lane).pop_front_if(|next| batch.changes.len() + next.edits.len() <= max_changes)
        {
            let allowed = purpose == Purpose::Move || space.has_capacity_for(request.sizes(layout));
            if allowed && space.has_room_for(request.sizes(layout), purpose) {
                bytes += request.sizes(layout).map(|size| u64::from(size.charge())).sum::<u64>();
                self.add(request, batch, &mut space)?;
            } else if allowed && purpose == Purpose::Put && self.room.get() != Room::Exhausted {
                queues.lane(lane).push_front(request);
                return Ok(false);
            } else {
                _ = request.answer.send(Err(DiskError::Full));
            }
        }
        Ok(true)
    }

    fn add(&self, request: Request, batch: &mut Batch, space: &mut Space) -> Result<(), DiskError> {
        let mut hint = None;
        for edit in request.edits {
            let change = match edit {
                Edit::Put(new) => self.place(None, new, batch, space),
                Edit::Move(old, new) => self.place(Some(old), new, batch, space),
                Edit::Delete(record) => Change { piece: record.piece, old: Some(record.slot), new: None },
            };
            space.apply(&change).ok_or(DiskError::Corrupt)?;
            hint = hint.or(change.new.map(|slot| Hint { slot, generation: self.shared.generation(slot.extent) }));
            batch.changes.push(change);
        }
        batch.answers.push((request.answer, hint));
        batch.claims.extend(request.claims);
        Ok(())
    }

    fn place(&self, old: Option<Slot>, new: NewRecord, batch: &mut Batch, space: &mut Space) -> Change {
        let layout = &self.shared.layout;
        let (extent, offset) = space.place_record(new.shape.size(&layout.geometry, new.piece.number));
        let start = layout.extent_offset(extent) + u64::from(offset);
        let current = batch.writes.pop_if(|(current, _)| *current == extent);
        let mut gather = current.map_or_else(|| Gather::new(start - start % BLOCK), |(_, gather)| gather);
        gather.append(start, new.parts);
        batch.writes.push((extent, gather));
        Change { piece: new.piece, old, new: Some(Slot { extent, offset, shape: new.shape }) }
    }
}
