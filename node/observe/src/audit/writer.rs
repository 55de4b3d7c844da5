//! The thread that writes the log, and the records in which the log gives an account of itself.

use super::{Message, Options, PerStream, Shared, Stream, count_lines, files::Files};
use serde_json::{Value, json};
use std::{
    io::{self, ErrorKind},
    mem,
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
        mpsc::{Receiver, RecvTimeoutError},
    },
    time::{Duration, Instant},
};

const FLUSH_INTERVAL: Duration = Duration::from_secs(1);
const TOO_SLOW: &str = "they came faster than the disk took them";

pub struct Writer {
    shared: Arc<Shared>,
    streams: PerStream<StreamWriter>,
}

struct StreamWriter {
    stream: Stream,
    shared: Arc<Shared>,
    files: Files,
    /// The record of this start, until it has been written.
    greeting: Option<String>,
    /// Records written since the last flush. `None` if not even the log's own were.
    unflushed: Option<u64>,
    /// How many of the dropped records the file tells of.
    admitted: u64,
    /// The latest failure since then.
    trouble: Option<String>,
}

impl Writer {
    pub fn open(options: Options, shared: Arc<Shared>) -> io::Result<Self> {
        let mut streams = Stream::ALL.map(|stream| StreamWriter {
            stream,
            shared: shared.clone(),
            files: Files::new(stream, options.clone()),
            greeting: None,
            unflushed: None,
            admitted: 0,
            trouble: None,
        });
        streams.iter_mut().try_for_each(StreamWriter::start)?;
        Ok(Self { shared, streams })
    }

    pub fn run(mut self, queue: &Receiver<Message>) {
        let mut last_flush = Instant::now();
        loop {
            match queue.recv_timeout(FLUSH_INTERVAL.saturating_sub(last_flush.elapsed())) {
                Ok(Message::Batch(stream, lines)) => self.streams[stream as usize].write(&lines),
                Ok(Message::Close(closed)) => {
                    let is_whole = self.shared.attached.load(SeqCst) == 0;
                    self.streams.iter_mut().for_each(|stream| stream.stop(is_whole));
                    _ = closed.send(());
                    return;
                }
                Err(RecvTimeoutError::Disconnected) => return,
                Err(RecvTimeoutError::Timeout) => {}
            }
            if last_flush.elapsed() >= FLUSH_INTERVAL {
                self.streams.iter_mut().for_each(StreamWriter::flush);
                last_flush = Instant::now();
            }
        }
    }
}

impl StreamWriter {
    fn start(&mut self) -> io::Result<()> {
        let last_line = match self.files.last_line() {
            Err(error) if matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => Vec::new(),
            read => read?,
        };
        let has_stopped = |last: Value| last["type"] == "log" && last["event"] == "stopped";
        let may_have_gap = !last_line.is_empty() && !serde_json::from_slice(&last_line).is_ok_and(has_stopped);
        self.greeting = Some(own_record("started", json!({ "after_unclean_stop": may_have_gap })));
        self.flush();
        Ok(())
    }

    fn write(&mut self, lines: &[u8]) {
        let mut unwritten = lines;
        self.files.follow_path();
        let outcome = self.catch_up().and_then(|()| self.files.append(&mut unwritten));
        let written = count_lines(&lines[..lines.len() - unwritten.len()]);
        if written > 0 {
            *self.unflushed.get_or_insert(0) += written;
        }
        if let Err(error) = outcome {
            self.drop_records(count_lines(unwritten), &error);
        }
    }

    /// Writes what the log owes of its own, so that no record follows a gap that has not been marked.
    fn catch_up(&mut self) -> io::Result<()> {
        if let Some(greeting) = self.greeting.clone() {
            self.append_own(&greeting)?;
            self.greeting = None;
        }
        let dropped = self.shared.dropped[self.stream as usize].load(Relaxed);
        if dropped > self.admitted {
            let (records, cause) = (dropped - self.admitted, self.trouble.as_deref().unwrap_or(TOO_SLOW).to_owned());
            self.append_own(&own_record("dropped", json!({ "records": records, "cause": cause })))?;
            tracing::warn!(stream = self.stream.name(), records, cause, "the audit log has dropped records");
            (self.admitted, self.trouble) = (dropped, None);
        }
        Ok(())
    }

    fn append_own(&mut self, line: &str) -> io::Result<()> {
        self.files.append(&mut line.as_bytes())?;
        self.unflushed.get_or_insert(0);
        Ok(())
    }

    /// A record counts as written only once it is flushed.
    fn flush(&mut self) {
        // A failure leaves the same to be caught up with next time.
        _ = self.catch_up();
        let Some(records) = mem::take(&mut self.unflushed) else { return };
        match self.files.flush() {
            Ok(()) => _ = self.shared.written[self.stream as usize].fetch_add(records, Relaxed),
            Err(error) => self.drop_records(records, &error),
        }
    }

    fn drop_records(&mut self, records: u64, error: &io::Error) {
        self.shared.dropped[self.stream as usize].fetch_add(records, Relaxed);
        if self.trouble.replace(error.to_string()).is_none() {
            tracing::error!(stream = self.stream.name(), %error, "cannot write the audit log; its records are being dropped");
        }
    }

    /// The last record vouches that nothing before it is missing unmarked. Without it, the next start says so.
    fn stop(&mut self, is_whole: bool) {
        if self.catch_up().is_err() {
            let records = self.shared.dropped[self.stream as usize].load(Relaxed) - self.admitted;
            tracing::error!(stream = self.stream.name(), records, "the audit log ends without its last records");
        } else if is_whole {
            _ = self.append_own(&own_record("stopped", json!({})));
        }
        self.flush();
    }
}

fn own_record(event: &str, mut fields: Value) -> String {
    (fields["type"], fields["event"]) = ("log".into(), event.into());
    // The time comes first, as in every record, so that sorting lines sorts by it.
    format!("{{\"time\":\"{}\",{}\n", ballast_io::wall_clock(), &fields.to_string()[1..])
}
