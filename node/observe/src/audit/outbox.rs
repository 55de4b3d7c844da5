//! One core's records, from when they are made until the writer takes them.

use super::{AuditLog, Message, PerStream, Record, Stream, count_lines, record::Clock};
use std::{
    cell::RefCell,
    marker::PhantomData,
    mem,
    sync::{
        atomic::Ordering::{Relaxed, SeqCst},
        mpsc::TrySendError,
    },
    time::Duration,
};

/// Enough records that waking the writer, and its system calls, cost each of them little.
const BATCH_BYTES: usize = 256 << 10;
/// Room for the record that fills a batch, so that the buffer seldom has to grow.
const SLACK_BYTES: usize = 4 << 10;
/// While the writer's queue is full, a core holds this much of each stream. Records beyond it are dropped.
pub(super) const MOST_HELD_BYTES: usize = 1 << 20;
/// The longest that a record waits for its batch to fill.
const DELAY: Duration = Duration::from_millis(200);

thread_local! {
    static OUTBOX: RefCell<Option<Outbox>> = const { RefCell::new(None) };
}

struct Outbox {
    log: AuditLog,
    lines: PerStream<Vec<u8>>,
    /// Not yet added to the log's totals.
    dropped: PerStream<u64>,
    clock: Clock,
    has_timer: bool,
}

/// Starts a record of this `kind`, with the time and any current request's id. `None` if it would not be kept.
pub fn begin(stream: Stream, kind: &'static str) -> Option<Record> {
    OUTBOX.with_borrow_mut(|outbox| {
        let outbox = outbox.as_mut().filter(|outbox| stream != Stream::Reads || outbox.log.records_reads)?;
        if !mem::replace(&mut outbox.has_timer, true) {
            ballast_io::spawn(hand_over_soon()).detach();
        }
        let lines = &mut outbox.lines[stream as usize];
        if lines.len() >= MOST_HELD_BYTES && !outbox.hand_over(stream) {
            outbox.dropped[stream as usize] += 1;
            return None;
        }
        let mut lines = mem::take(&mut outbox.lines[stream as usize]);
        if lines.capacity() == 0 {
            lines.reserve(BATCH_BYTES + SLACK_BYTES);
        }
        Some(Record::open(stream, lines, &mut outbox.clock, kind))
    })
}

/// Takes back the buffer that a record borrowed.
pub(super) fn finish(stream: Stream, lines: Vec<u8>) {
    OUTBOX.with_borrow_mut(|outbox| {
        let Some(outbox) = outbox else { return };
        let made_meanwhile = mem::replace(&mut outbox.lines[stream as usize], lines);
        outbox.lines[stream as usize].extend(made_meanwhile);
        if outbox.lines[stream as usize].len() >= BATCH_BYTES {
            outbox.hand_over(stream);
        }
    });
}

/// It ends once nothing is held, so an idle core is not woken.
async fn hand_over_soon() {
    loop {
        ballast_io::sleep(DELAY).await;
        if !OUTBOX.with_borrow_mut(|outbox| outbox.as_mut().is_some_and(Outbox::is_left_holding)) {
            return;
        }
    }
}

impl Outbox {
    /// False if the records stay here.
    fn hand_over(&mut self, stream: Stream) -> bool {
        let lines = &mut self.lines[stream as usize];
        if lines.is_empty() {
            return true;
        }
        if let Err(TrySendError::Full(unsent) | TrySendError::Disconnected(unsent)) =
            self.log.queue.try_send(Message::Batch(stream, mem::take(lines)))
            && let Message::Batch(_, unsent) = unsent
        {
            *lines = unsent;
        }
        lines.is_empty()
    }

    /// Hands over all that it can.
    fn is_left_holding(&mut self) -> bool {
        self.has_timer = Stream::ALL.map(|stream| self.hand_over(stream)).contains(&false);
        self.publish_drops();
        self.has_timer
    }

    fn publish_drops(&mut self) {
        for (total, own) in self.log.shared.dropped.iter().zip(&mut self.dropped).filter(|(_, own)| **own > 0) {
            total.fetch_add(mem::take(own), Relaxed);
        }
    }
}

/// Drop it only once the core has stopped serving: it then waits for the writer to take what is left.
pub struct Attachment(PhantomData<*const ()>);

impl AuditLog {
    /// From now on, this core's records go to this log. A core that is not attached makes none.
    pub fn attach(&self) -> Attachment {
        self.shared.attached.fetch_add(1, SeqCst);
        let (lines, dropped, clock) = Default::default();
        OUTBOX.set(Some(Outbox { log: self.clone(), lines, dropped, clock, has_timer: false }));
        Attachment(PhantomData)
    }
}

impl Drop for Attachment {
    fn drop(&mut self) {
        let Some(mut outbox) = OUTBOX.take() else { return };
        for (stream, lines) in Stream::ALL.into_iter().zip(mem::take(&mut outbox.lines)) {
            let count = count_lines(&lines);
            if count > 0 && !outbox.log.send_patiently(Message::Batch(stream, lines)) {
                outbox.dropped[stream as usize] += count;
            }
        }
        outbox.publish_drops();
        outbox.log.shared.attached.fetch_sub(1, SeqCst);
    }
}
