//! The audit log: one JSON object a line, in files that rotate.
//!
//! A core formats each record straight into a buffer of its own (`record`, `outbox`), and hands whole buffers to one
//! thread (`writer`), which alone touches the files (`files`). No core ever waits for that thread. What does not fit
//! in the queue or on the disk is dropped and counted, and the count is written to the log as soon as it can be.

mod files;
mod outbox;
mod record;
#[cfg(test)]
mod tests;
mod writer;

pub use outbox::{Attachment, begin};
pub use record::Record;

use ballast_io::Worker;
use std::{
    io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
        mpsc,
    },
    time::Duration,
};
use writer::Writer;

const QUEUED_BATCHES: usize = 32;
/// How long a node that is stopping waits for a disk that does not answer.
const PATIENCE: Duration = Duration::from_secs(10);

/// Each has files of its own, so that a flood of one kind cannot push another out of the log.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stream {
    /// Operators' changes and logins.
    Admin,
    /// Tenants' changes and logins, and deletions by rules.
    Writes,
    Reads,
    /// What was turned away for who sent it, and changes that were refused for any reason.
    Refused,
}

impl Stream {
    pub const ALL: [Self; 4] = [Self::Admin, Self::Writes, Self::Reads, Self::Refused];

    pub fn name(self) -> &'static str {
        match self {
            Self::Admin => "admin",
            Self::Writes => "writes",
            Self::Reads => "reads",
            Self::Refused => "refused",
        }
    }
}

type PerStream<T> = [T; Stream::ALL.len()];

#[derive(Clone, Debug)]
pub struct Options {
    pub directory: PathBuf,
    pub records_reads: bool,
    pub file_bytes: u64,
    /// Of each stream, with the one being written.
    pub files: usize,
    /// The log leaves this much of its file system to others, which may include the metadata.
    pub min_free_bytes: u64,
}

/// Of one stream, since the log was opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Totals {
    pub written: u64,
    pub dropped: u64,
}

enum Message {
    /// Whole lines.
    Batch(Stream, Vec<u8>),
    Close(mpsc::Sender<()>),
}

/// Touched once for each batch, never for each record.
#[derive(Default)]
struct Shared {
    written: PerStream<AtomicU64>,
    dropped: PerStream<AtomicU64>,
    /// The cores that may still hold records.
    attached: AtomicUsize,
}

#[derive(Clone)]
pub struct AuditLog {
    queue: mpsc::SyncSender<Message>,
    shared: Arc<Shared>,
    records_reads: bool,
}

impl AuditLog {
    /// Blocks. A full disk is not an error, because a node must be able to start on one.
    pub fn open(options: Options) -> io::Result<Self> {
        let (log, queue) = Self::without_writer(options.records_reads);
        let writer = Writer::open(options, log.shared.clone())?;
        drop(Worker::new("audit", 1)?.run(move || writer.run(&queue)));
        Ok(log)
    }

    fn without_writer(records_reads: bool) -> (Self, mpsc::Receiver<Message>) {
        let (queue, queued) = mpsc::sync_channel(QUEUED_BATCHES);
        (Self { queue, shared: Arc::default(), records_reads }, queued)
    }

    pub fn totals(&self, stream: Stream) -> Totals {
        let of_stream = |counts: &PerStream<AtomicU64>| counts[stream as usize].load(Relaxed);
        Totals { written: of_stream(&self.shared.written), dropped: of_stream(&self.shared.dropped) }
    }

    /// Blocks until what has been handed over is flushed.
    pub fn close(&self) {
        let (closed, is_closed) = mpsc::channel();
        if !self.send_patiently(Message::Close(closed)) || is_closed.recv_timeout(PATIENCE).is_err() {
            tracing::error!("the audit log's disk does not answer, so its last records may be lost");
        }
    }

    /// Only for a thread that has stopped serving.
    fn send_patiently(&self, mut message: Message) -> bool {
        let began = std::time::Instant::now();
        loop {
            match self.queue.try_send(message) {
                Err(mpsc::TrySendError::Full(unsent)) if began.elapsed() < PATIENCE => message = unsent,
                outcome => return outcome.is_ok(),
            }
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

fn count_lines(bytes: &[u8]) -> u64 {
    memchr::memchr_iter(b'\n', bytes).count() as u64
}
