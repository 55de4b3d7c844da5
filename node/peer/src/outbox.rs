//! The frames that wait to be written to one connection.

use crate::frame::{self, Frame};
use ballast_io::Event;
use futures::AsyncWrite;
use std::{
    cell::{Cell, RefCell},
    collections::VecDeque,
    io,
};

const FULL_AT_BYTES: usize = 16 << 20;
const FULL_AT_FRAMES: usize = 4096;
/// Frames beyond a batch stay in the queue, where they can still be withdrawn.
const BATCH_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Outbox {
    frames: RefCell<VecDeque<Frame>>,
    queued_bytes: Cell<usize>,
    filled: Event,
    /// Notified when frames leave.
    pub drained: Event,
    /// Set by each write.
    pub spoke: Cell<bool>,
}

impl Outbox {
    pub fn is_full(&self) -> bool {
        self.queued_bytes.get() >= FULL_AT_BYTES || self.frames.borrow().len() >= FULL_AT_FRAMES
    }

    pub fn is_empty(&self) -> bool {
        self.frames.borrow().is_empty()
    }

    /// Takes the frame even when full: whoever makes new work asks first.
    pub fn push(&self, frame: Frame) {
        self.queued_bytes.update(|bytes| bytes + frame.size_bytes());
        self.frames.borrow_mut().push_back(frame);
        self.filled.notify(1);
    }

    /// Takes a call back. True means that none of it was written.
    pub fn withdraw(&self, call: u64) -> bool {
        let mut frames = self.frames.borrow_mut();
        let Some(frame) = frames.iter().position(|frame| frame.call == call).and_then(|at| frames.remove(at)) else {
            return false;
        };
        self.release(&frame);
        true
    }

    /// Writes frames as they come, until the connection fails.
    pub async fn pump(&self, to: &mut (impl AsyncWrite + Unpin)) -> io::Error {
        loop {
            let batch = self.take_batch();
            if batch.is_empty() {
                self.filled.listen().await;
                continue;
            }
            self.spoke.set(true);
            if let Err(error) = frame::write(to, batch).await {
                return error;
            }
        }
    }

    fn take_batch(&self) -> Vec<Frame> {
        let (mut batch, mut batch_bytes) = (Vec::new(), 0);
        let mut frames = self.frames.borrow_mut();
        while let Some(frame) = frames.pop_front_if(|_| batch_bytes < BATCH_BYTES) {
            batch_bytes += frame.size_bytes();
            self.release(&frame);
            batch.push(frame);
        }
        batch
    }

    fn release(&self, frame: &Frame) {
        self.queued_bytes.update(|bytes| bytes - frame.size_bytes());
        self.drained.notify(usize::MAX);
    }
}
