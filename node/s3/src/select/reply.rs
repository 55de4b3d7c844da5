//! Drives a scan: feeds it the object on the serving core, runs its turns on the helper thread, and frames its events.
//!
//! Nothing here runs unless the client's connection asks for more. So a slow client slows the scan, and one that hangs
//! up ends it.

use crate::error::{Error, Result};
use ballast_grid::{Cipher, Object, Reader};
use ballast_io::{self as io, Instant, Worker, lock::SemaphoreGuardArc};
use ballast_select::{Scan, Step, event::Event};
use bytes::Bytes;
use futures::Stream;
use std::{ops::Range, time::Duration};

/// A scan with nothing to say still speaks this often, which is also how it learns that its client has gone.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// Enough input to be worth a trip to the helper thread.
const FEED_BYTES: u64 = 1 << 20;

/// Travels to the helper thread and back. The permit goes along, so that abandoned turns count against the limit too.
pub struct Job {
    pub scan: Scan,
    pub _permit: SemaphoreGuardArc,
}

pub struct Reply {
    /// None once the last event has been made.
    job: Option<Box<Job>>,
    /// What the scan asked for after its latest turn.
    wanted: Option<Range<u64>>,
    worker: Worker,
    source: Source,
    wants_progress: bool,
    last_heartbeat: Instant,
}

impl Reply {
    pub fn new(job: Job, worker: Worker, object: Object, cipher: Option<Cipher>, wants_progress: bool) -> Self {
        object.hold();
        let (job, source) = (Some(Box::new(job)), Source { object, cipher, open: None, lent: Vec::new() });
        Self { job, wanted: None, worker, source, wants_progress, last_heartbeat: io::now() }
    }

    /// Waits for the first events, so that an early error can have a status of its own.
    pub async fn begin(mut self) -> Result<impl Stream<Item = std::io::Result<Bytes>>> {
        let mut first = Vec::new();
        self.append_events(&mut first).await?;
        Ok(futures::stream::unfold((self, first), async |(mut reply, mut events)| {
            if events.is_empty()
                && let Err(error) = reply.append_events(&mut events).await
            {
                Event::Error { code: error.code().as_str(), message: error.message() }.append_to(&mut events);
            }
            (!events.is_empty()).then(|| (Ok(events.into()), (reply, Vec::new())))
        }))
    }

    /// Appends at least one event, unless the stream has ended. An error ends it.
    async fn append_events(&mut self, events: &mut Vec<u8>) -> Result<()> {
        while let Some(mut job) = self.job.take() {
            if let Some(range) = self.wanted.take() {
                self.source.feed(range, &mut job.scan).await?;
            }
            let (job, step, records) = self.worker.run(move || turn(job)).await;
            *events = records;
            let stats = job.scan.stats();
            match step.map_err(Error::from)? {
                Step::Done => {
                    let progress = self.wants_progress.then_some(Event::Progress(stats));
                    progress
                        .into_iter()
                        .chain([Event::Stats(stats), Event::End])
                        .for_each(|event| event.append_to(events));
                    return Ok(());
                }
                Step::Read(range) => self.wanted = Some(range),
                Step::Continue => {}
            }
            self.job = Some(job);
            if self.last_heartbeat.elapsed() >= HEARTBEAT {
                self.last_heartbeat = io::now();
                if self.wants_progress {
                    Event::Progress(stats).append_to(events);
                } else if events.is_empty() {
                    Event::Cont.append_to(events);
                }
            }
            if !events.is_empty() {
                break;
            }
        }
        Ok(())
    }
}

/// Runs on the helper thread. The records come framed, as their checksum is work too.
fn turn(mut job: Box<Job>) -> (Box<Job>, Result<Step, ballast_select::SelectError>, Vec<u8>) {
    let step = job.scan.advance();
    let (records, mut events) = (job.scan.take_records(), Vec::new());
    if !records.is_empty() {
        Event::Records(&records).append_to(&mut events);
    }
    (job, step, events)
}

struct Source {
    object: Object,
    cipher: Option<Cipher>,
    /// A reader that is part way through a range, and what it has still to give.
    open: Option<(Reader, Range<u64>)>,
    /// What the scan was last fed. A buffer returns to the pool of the thread that lets go of it last, and that must be
    /// this core, which reads into it again.
    lent: Vec<Bytes>,
}

impl Source {
    async fn feed(&mut self, wanted: Range<u64>, scan: &mut Scan) -> Result<()> {
        self.lent.clear();
        let (mut reader, mut rest) = match self.open.take() {
            Some((reader, rest)) if rest.start == wanted.start && rest.end <= wanted.end => (reader, rest),
            _ => (self.object.reader(wanted.clone(), self.cipher.clone()), wanted.clone()),
        };
        while rest.start - wanted.start < FEED_BYTES
            && let Some(bytes) = reader.next().await?
        {
            rest.start += bytes.len() as u64;
            self.lent.push(bytes.clone());
            scan.feed(bytes);
        }
        self.open = (!rest.is_empty()).then_some((reader, rest));
        Ok(())
    }
}
