//! A piece between its first shard and its commit: what is on the disks, and who answers for it.
//!
//! A short write carries its segments in its commit. A long one sends them ahead, under a lease that it renews. One
//! that is dropped uncommitted gives its space back at once; after a crash, the lease or the search for orphans does.

use crate::{
    ContentId, Grid, Result, Row, Segment,
    logic::{
        garbage::Abandon,
        segments::{AttachSegments, NewPiece},
    },
};
use ballast_catalog::LayoutId;
use ballast_io::{self as io, lock::Mutex};
use ballast_meta::WriteLevel;
use std::{
    cell::{Cell, RefCell},
    rc::{Rc, Weak},
};

/// A write sends its segments ahead when it has this many.
const SEGMENTS_PER_COMMAND: usize = 64;
const ATTACH_ATTEMPTS: usize = 3;

pub struct Draft {
    pub grid: Rc<Grid>,
    pub row: Row,
    pub id: ContentId,
    pub layout: LayoutId,
    /// On the disks, and not known to be in the metadata.
    unsent: RefCell<Vec<(u64, Segment)>>,
    /// Some segments are known to be in the metadata.
    is_pending: Cell<bool>,
    /// A commit has been sent and not refused. From then on only the metadata can say what becomes of the piece.
    pub may_be_committed: Cell<bool>,
    /// Held across each command, so that they go one at a time.
    pub turn: Mutex<()>,
}

impl Draft {
    pub fn new(grid: Rc<Grid>, row: Row, layout: LayoutId) -> Rc<Self> {
        Rc::new(Self {
            grid,
            row,
            layout,
            id: ContentId::generate(),
            unsent: RefCell::default(),
            is_pending: Cell::new(false),
            may_be_committed: Cell::new(false),
            turn: Mutex::new(()),
        })
    }

    pub fn piece(&self, size: u64) -> NewPiece {
        let segments = self.unsent.borrow().clone();
        let interim = segments.iter().filter(|(_, segment)| !self.grid.is_in_final_place(segment)).map(|(end, _)| *end);
        NewPiece {
            id: self.id,
            size,
            layout: self.layout,
            is_pending: self.is_pending.get(),
            interim: interim.collect(),
            segments,
        }
    }

    pub async fn add(&self, end: u64, segment: Segment) -> Result<()> {
        self.unsent.borrow_mut().push((end, segment));
        if self.unsent.borrow().len() >= SEGMENTS_PER_COMMAND {
            Box::pin(self.attach()).await?;
        }
        Ok(())
    }

    /// Renews the lease for as long as the draft lives, however slowly its client sends.
    pub async fn keep_alive(draft: Weak<Self>) {
        while let Some(period) = draft.upgrade().map(|draft| draft.grid.options.orphan_grace / 4) {
            io::sleep(period).await;
            if let Some(draft) = draft.upgrade() {
                // If the lease does run out, the commit is refused.
                _ = draft.attach().await;
            }
        }
    }

    async fn attach(&self) -> Result<()> {
        let _turn = self.turn.lock().await;
        let piece = self.piece(0);
        if self.may_be_committed.get() || (piece.segments.is_empty() && !piece.is_pending) {
            return Ok(());
        }
        let mut outcome = Ok(());
        for _ in 0..ATTACH_ATTEMPTS {
            let command = AttachSegments { piece: piece.clone(), lease: self.grid.options.orphan_grace };
            outcome = self.grid.command(&self.row, WriteLevel::Majority, command).await;
            if !outcome.as_ref().is_err_and(|error| error.is_outcome_unknown()) {
                break;
            }
        }
        outcome?;
        self.unsent.borrow_mut().drain(..piece.segments.len());
        self.is_pending.set(true);
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if self.may_be_committed.get() || (self.unsent.get_mut().is_empty() && !self.is_pending.get()) {
            return;
        }
        _ = self.grid.abandoned.try_send((self.row.clone(), Abandon(self.piece(0))));
    }
}
