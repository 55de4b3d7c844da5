//! Keeps large transfers from holding up small reads.
//!
//! A small read needs the core four or five times, and each time it would wait behind every large transfer that is
//! ready. So while small reads are arriving, bulk work takes its steps one at a time, each after the core has looked
//! for I/O and run all else, and reaches a device in pieces. With no small reads about, nothing here costs anything.

use super::queues;
use crate::{Event, now, spawn};
use glommio::io::PollableFd;
use std::{
    cell::Cell,
    io::{self, PipeReader, PipeWriter},
    sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
    time::Duration,
};

/// A transfer of this many bytes or more is bulk work.
pub const BULK_BYTES: usize = 256 << 10;
/// How long after a small read another is expected.
const EXPECTATION: Duration = Duration::from_millis(20);
/// A step takes about a quarter of this, so bulk work keeps a fifth of a core that small requests could fill.
const OTHER_WORK_PER_STEP: Duration = Duration::from_micros(600);
/// With this, a piece takes a device less time than a small read does, flash or hard disk, yet seeks do not dominate.
const PIECE_BYTES_PER_MICRO: usize = 256;
const MAX_PIECE_BYTES: usize = 4 << 20;

thread_local! {
    static LAST_SMALL_READ: Cell<Option<crate::Instant>> = const { Cell::new(None) };
    static LAST_STEP_ENDED: Cell<crate::Instant> = Cell::new(now());
    static HAS_ARRIVED: Event = const { Event::new() };
    static ADMITTED: Event = const { Event::new() };
}

/// Says that this core has served a client's read of so many bytes.
pub fn note_client_read(bytes: u64) {
    if bytes < BULK_BYTES as u64 && !crate::sim::is_running() {
        LAST_SMALL_READ.set(Some(now()));
    }
}

fn expects_small_reads() -> bool {
    LAST_SMALL_READ.get().is_some_and(|last| last.elapsed() < EXPECTATION)
}

/// Call before each step of a transfer of so many bytes. It returns at once unless that is bulk work, and small reads
/// are about.
pub async fn make_way(transfer_bytes: usize) {
    if transfer_bytes >= BULK_BYTES && expects_small_reads() {
        LAST_STEP_ENDED.set(now());
        let admitted = ADMITTED.with(Event::listen);
        // glommio does not drop the waiting tasks of an executor that has ended, so their listeners may come first.
        HAS_ARRIVED.with(|event| event.notify(usize::MAX));
        admitted.await;
    }
}

/// Call once on each new executor.
pub fn start() -> io::Result<()> {
    let (reader, writer) = io::pipe()?;
    queues::spawn_apart(Box::pin(admit(PollableFd::new(writer)?, reader)));
    Ok(())
}

async fn admit(empty_pipe: PollableFd<PipeWriter>, _other_end: PipeReader) {
    let mut is_anyone_waiting = true;
    loop {
        if !is_anyone_waiting {
            HAS_ARRIVED.with(Event::listen).await;
        }
        // The first completes when the core next looks for I/O. The second is behind the tasks that this woke, and
        // this task's queue gets no turn until theirs is empty or its time is up.
        _ = empty_pipe.writable().await;
        spawn(async {}).await;
        let steps = LAST_STEP_ENDED.replace(now()).elapsed().div_duration_f32(OTHER_WORK_PER_STEP) as usize;
        // A plain `notify` would count those admitted earlier that have not run yet, and so leave the rest waiting.
        is_anyone_waiting = ADMITTED.with(|event| event.notify_additional(steps.max(1))) > 0;
    }
}

/// How one device takes large transfers. Any core may write to it, at most once in a quarter of the expectation.
#[derive(Default)]
pub struct DevicePace {
    last_small_read_micros: AtomicU64,
    piece_bytes: AtomicUsize,
}

impl DevicePace {
    /// Call as each read completes.
    pub fn note_read(&self, bytes: usize, began: crate::Instant) {
        if bytes < BULK_BYTES && self.since_small_read() > EXPECTATION / 4 && expects_small_reads() {
            let suited = (began.elapsed().as_micros() as usize).saturating_mul(PIECE_BYTES_PER_MICRO);
            self.piece_bytes.store((self.piece_bytes.load(Relaxed) * 7 + suited.min(MAX_PIECE_BYTES)) / 8, Relaxed);
            self.last_small_read_micros.store(now().as_micros(), Relaxed);
        }
    }

    /// The most of a bulk transfer that a core may have at the device at once, if there is a limit now.
    pub fn piece_bytes(&self) -> Option<usize> {
        let piece_bytes = || self.piece_bytes.load(Relaxed).next_multiple_of(BULK_BYTES / 2);
        (self.since_small_read() < EXPECTATION).then(piece_bytes).filter(|bytes| *bytes > 0)
    }

    fn since_small_read(&self) -> Duration {
        Duration::from_micros(now().as_micros().saturating_sub(self.last_small_read_micros.load(Relaxed)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Buffer, Device, DeviceFile, NewFile, block_on, sleep, timeout, yield_now};
    use futures::{FutureExt, future::join_all};
    use std::{cell::RefCell, pin::pin, rc::Rc};

    /// So that a test which loses its CPU still has small reads about.
    fn expect_small_reads_for_good() {
        LAST_SMALL_READ.set(Some(now() + Duration::from_secs(3600)));
    }

    #[test]
    fn bulk_work_waits_only_while_small_reads_are_about_and_all_of_it_gets_done() {
        let order_of = |transfer_bytes, is_expecting| {
            let order = Rc::new(RefCell::new(Vec::new()));
            let step = |name, bytes| {
                let order = order.clone();
                spawn(async move {
                    yield_now().await;
                    make_way(bytes).await;
                    order.borrow_mut().push(name);
                })
            };
            LAST_SMALL_READ.set(None);
            block_on(async {
                if is_expecting {
                    expect_small_reads_for_good();
                }
                join_all([step("first", transfer_bytes), step("second", transfer_bytes), step("small", 1)]).await;
            })
            .unwrap();
            order.take()
        };
        assert_eq!(order_of(BULK_BYTES, false), ["first", "second", "small"]);
        assert_eq!(order_of(BULK_BYTES - 1, true), ["first", "second", "small"]);
        assert_eq!(order_of(BULK_BYTES, true), ["small", "first", "second"]);
    }

    /// Each pause lets the task that admits them fall idle.
    async fn take_steps() {
        for _ in 0..20 {
            timeout(Duration::from_secs(30), make_way(BULK_BYTES)).await.expect("the step is never admitted");
            sleep(Duration::from_millis(1)).await;
        }
    }

    #[test]
    fn a_step_that_is_admitted_and_not_taken_holds_up_no_other() {
        let check = async {
            expect_small_reads_for_good();
            let mut untaken = pin!(make_way(BULK_BYTES));
            assert!(untaken.as_mut().now_or_never().is_none());
            take_steps().await;
        };
        block_on(check).unwrap();
    }

    #[test]
    fn steps_are_admitted_on_a_thread_that_has_had_an_executor_before() {
        expect_small_reads_for_good();
        (0..2).for_each(|_| block_on(take_steps()).unwrap());
    }

    #[test]
    fn transfers_that_are_cut_into_pieces_move_the_same_bytes() {
        const LEN: usize = 5 * BULK_BYTES + 4096;
        let directory = tempfile::tempdir_in(std::env::current_exe().unwrap().parent().unwrap()).unwrap();
        let file = DeviceFile::create(&directory.path().join("disk"), 4 * LEN as u64, NewFile::Reserved).unwrap();
        file.pace().last_small_read_micros.store(u64::MAX, Relaxed);
        file.pace().piece_bytes.store(1, Relaxed);
        assert_eq!(file.pace().piece_bytes(), Some(BULK_BYTES / 2));
        let device = Device::from(file);
        let round_trip = async |number: usize| {
            let mut bytes = Buffer::zeroed(LEN);
            crate::fill_random(&mut bytes);
            let (bytes, offset, cut) = (bytes.freeze(), (number * LEN) as u64, (number * 41 + 1) * 4096);
            device.write(offset, vec![bytes.slice(..cut), bytes.slice(cut..)]).await.unwrap();
            assert!(device.read(offset, LEN).await.unwrap() == bytes);
        };
        block_on(join_all((0..4).map(round_trip))).unwrap();
    }
}
