//! Each core's io_uring for disk I/O, driven by a task on its glommio executor.
//!
//! glommio's own files are not used. Their buffers cannot leave the core that made them, they have no vectored
//! write, and under `/dev` they silently drop `O_DIRECT`. With this ring, bytes go from a socket to any core's disk
//! without a copy.
//!
//! Invariant: whatever the kernel may touch (descriptor, buffers, iovecs) is owned by `Ring::in_flight` from
//! submission to completion. Futures own none of it, so they may be dropped at any time.
#![allow(unsafe_code)]

use crate::{BULK_BYTES, Buffer, DeviceFile, Event, Task, device::Durability, oneshot};
use bytes::{Buf, Bytes};
use futures::future::select;
use glommio::io::PollableFd;
use io_uring::{IoUring, opcode, squeue, types};
use slab::Slab;
use std::{
    cell::RefCell,
    collections::{BTreeMap, VecDeque, btree_map::Entry},
    io,
    os::fd::{AsRawFd, RawFd},
    pin::pin,
    rc::Rc,
};

/// Operations beyond this wait in `Ring::waiting`, so neither of the kernel's queues can overflow.
const DEPTH: usize = 256;
/// The kernel's limit for one vectored write.
const MAX_IOVECS: usize = 1024;
const MAX_TRANSFER_BYTES: usize = 1 << 30;

thread_local! {
    static RING: RefCell<Option<Ring>> = const { RefCell::new(None) };
}

enum Action {
    Read { buffer: Buffer, len: usize },
    Write { parts: VecDeque<Bytes>, iovecs: Vec<libc::iovec>, durability: Durability },
    Flush,
}

struct Operation {
    file: DeviceFile,
    offset: u64,
    action: Action,
    /// Set while it goes to the device a piece at a time.
    piece_bytes: Option<usize>,
    done: oneshot::Sender<io::Result<Bytes>>,
}

impl Operation {
    /// Pieces of a durable write would each cost a flush.
    fn may_be_cut(&self) -> bool {
        match &self.action {
            Action::Read { len, .. } => *len >= BULK_BYTES,
            Action::Write { parts, durability: Durability::AtNextFlush, .. } => {
                self.piece_bytes.is_some() || parts.iter().map(Bytes::len).sum::<usize>() >= BULK_BYTES
            }
            Action::Write { .. } | Action::Flush => false,
        }
    }

    /// The entry for what is left to do. It points into heap memory that `self` owns.
    fn entry(&mut self) -> squeue::Entry {
        let descriptor = types::Fd(self.file.descriptor());
        let mut room = self.piece_bytes.unwrap_or(MAX_TRANSFER_BYTES);
        match &mut self.action {
            Action::Read { buffer, len } => {
                let left = room.min(*len - buffer.len()) as u32;
                opcode::Read::new(descriptor, buffer.spare_mut().as_mut_ptr(), left).offset(self.offset).build()
            }
            Action::Write { parts, iovecs, durability } => {
                let iovec = |part: &Bytes| {
                    let iov_len = part.len().min(room);
                    room -= iov_len;
                    (iov_len > 0).then_some(libc::iovec { iov_base: part.as_ptr().cast_mut().cast(), iov_len })
                };
                *iovecs = parts.iter().take(MAX_IOVECS).map_while(iovec).collect();
                let flags = if *durability == Durability::OnReturn { libc::RWF_DSYNC } else { 0 };
                let write = opcode::Writev::new(descriptor, iovecs.as_ptr(), iovecs.len() as u32);
                write.offset(self.offset).rw_flags(flags).build()
            }
            Action::Flush => opcode::Fsync::new(descriptor).flags(types::FsyncFlags::DATASYNC).build(),
        }
    }

    /// Takes the kernel's result, and gives the operation back if part of it is still to do.
    fn complete(mut self, result: i32) -> Option<Self> {
        let outcome = match usize::try_from(result) {
            Err(_) => Err(io::Error::from_raw_os_error(-result)),
            Ok(moved) if self.advance(moved) => Ok(match self.action {
                Action::Read { buffer, .. } => buffer.freeze(),
                Action::Write { .. } | Action::Flush => Bytes::new(),
            }),
            Ok(0) => Err(io::Error::new(io::ErrorKind::UnexpectedEof, "the device is shorter than it was")),
            Ok(_) => return Some(self),
        };
        _ = self.done.send(outcome);
        None
    }

    /// Returns whether the operation is finished.
    fn advance(&mut self, mut moved: usize) -> bool {
        self.offset += moved as u64;
        match &mut self.action {
            Action::Read { buffer, len } => {
                buffer.advance(moved);
                buffer.len() == *len
            }
            Action::Write { parts, .. } => {
                while let Some(part) = parts.pop_front_if(|part| part.len() <= moved) {
                    moved -= part.len();
                }
                parts.front_mut().map(|part| part.advance(moved)).is_none()
            }
            Action::Flush => true,
        }
    }
}

struct Ring {
    uring: IoUring,
    waiting: VecDeque<Operation>,
    in_flight: Slab<Operation>,
    /// For each device that has a piece in flight, the bulk transfers that wait for it.
    behind_a_piece: BTreeMap<RawFd, Vec<Operation>>,
    has_waiting: Rc<Event>,
}

impl Ring {
    fn submit(&mut self) {
        while self.in_flight.len() < DEPTH
            && let Some(mut operation) = self.waiting.pop_front()
        {
            operation.piece_bytes = operation.may_be_cut().then(|| operation.file.pace().piece_bytes()).flatten();
            if operation.piece_bytes.is_some() {
                match self.behind_a_piece.entry(operation.file.descriptor()) {
                    Entry::Vacant(free) => _ = free.insert(Vec::new()),
                    Entry::Occupied(taken) => {
                        taken.into_mut().push(operation);
                        continue;
                    }
                }
            }
            let entry = operation.entry().user_data(self.in_flight.vacant_key() as u64);
            self.in_flight.insert(operation);
            // SAFETY: the entry points into heap memory of the operation, which stays in `in_flight` until reaped.
            unsafe { self.uring.submission().push(&entry) }.expect("the queue has room for DEPTH entries");
        }
        if !self.uring.submission().is_empty()
            && let Err(error) = self.uring.submit()
        {
            // The entries stay queued, and the driver tries again.
            tracing::debug!(%error, "io_uring did not take a submission");
        }
    }

    fn reap(&mut self) {
        for completion in self.uring.completion() {
            let operation = self.in_flight.remove(completion.user_data() as usize);
            let behind = operation.piece_bytes.and_then(|_| self.behind_a_piece.remove(&operation.file.descriptor()));
            self.waiting.extend(operation.complete(completion.result()));
            self.waiting.extend(behind.into_iter().flatten());
        }
    }

    fn has_more_to_submit(&mut self) -> bool {
        !self.uring.submission().is_empty() || (!self.waiting.is_empty() && self.in_flight.len() < DEPTH)
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        while !self.in_flight.is_empty() {
            match self.uring.submit_and_wait(1) {
                Err(error) if error.kind() != io::ErrorKind::Interrupted => {
                    // The kernel may still use this memory.
                    std::mem::forget(std::mem::take(&mut self.in_flight));
                }
                _ => self.reap(),
            }
        }
    }
}

/// Keeps the core's ring going. Dropping it waits for the I/O that the kernel has taken.
pub struct Running {
    _driver: Task<()>,
}

impl Drop for Running {
    fn drop(&mut self) {
        RING.take();
    }
}

pub fn start() -> io::Result<Running> {
    // A completion then waits for the core's next system call, and does not interrupt it. Linux has this from 5.19.
    let uring = IoUring::builder().setup_coop_taskrun().build(DEPTH as u32).or_else(|_| IoUring::new(DEPTH as u32))?;
    let completions = PollableFd::new(uring.as_raw_fd())?;
    let has_waiting = Rc::new(Event::new());
    let (waiting, in_flight, behind_a_piece) = Default::default();
    RING.set(Some(Ring { uring, waiting, in_flight, behind_a_piece, has_waiting: has_waiting.clone() }));
    Ok(Running { _driver: crate::spawn(drive(completions, has_waiting)) })
}

/// Runs after the tasks that woke it, so their operations share one system call.
async fn drive(completions: PollableFd<RawFd>, has_waiting: Rc<Event>) {
    loop {
        let mut completed = pin!(completions.readable());
        loop {
            let step = RING.with_borrow_mut(|ring| {
                let ring = ring.as_mut()?;
                ring.submit();
                ring.reap();
                Some(ring.has_more_to_submit())
            });
            match step {
                None => return,
                Some(true) => crate::yield_now().await,
                Some(false) => {
                    if let futures::future::Either::Left(_) = select(&mut completed, has_waiting.listen()).await {
                        break;
                    }
                }
            }
        }
    }
}

async fn perform(file: &DeviceFile, offset: u64, action: Action) -> io::Result<Bytes> {
    let (done, outcome) = oneshot::channel();
    RING.with_borrow_mut(|ring| {
        if let Some(ring) = ring {
            ring.waiting.push_back(Operation { file: file.clone(), offset, action, piece_bytes: None, done });
            ring.has_waiting.notify(1);
        }
    });
    outcome.await.unwrap_or_else(|_| Err(io::Error::other("this thread has no running core")))
}

pub async fn read(file: &DeviceFile, offset: u64, len: usize) -> io::Result<Bytes> {
    let began = crate::now();
    let bytes = perform(file, offset, Action::Read { buffer: Buffer::with_capacity(len), len }).await;
    file.pace().note_read(len, began);
    bytes
}

pub async fn write(file: &DeviceFile, offset: u64, parts: Vec<Bytes>, durability: Durability) -> io::Result<()> {
    let parts = parts.into_iter().filter(|part| !part.is_empty()).collect();
    perform(file, offset, Action::Write { parts, iovecs: Vec::new(), durability }).await.map(drop)
}

pub async fn flush(file: &DeviceFile) -> io::Result<()> {
    perform(file, 0, Action::Flush).await.map(drop)
}
