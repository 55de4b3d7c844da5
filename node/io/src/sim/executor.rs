//! The simulated world, and the loop that runs its tasks and moves its time.

use super::{disk::DiskState, machine::MachineState, net::Network, steps::Steps};
use crate::sim::Machine;
use futures::{FutureExt, future::LocalBoxFuture};
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    ops::Range,
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    task::{Context, Poll, Wake, Waker},
    time::Duration,
};

/// A run that polls this often while its time stands still is spinning.
const MAX_POLLS_AT_ONE_INSTANT: u64 = 20_000_000;

thread_local! {
    static RUNNING: Cell<bool> = const { Cell::new(false) };
    static WORLD: RefCell<Option<World>> = const { RefCell::new(None) };
}

pub(super) struct World {
    pub generator: fastrand::Rng,
    /// True time, from the start of the run.
    pub time: Duration,
    pub current: Machine,
    pub machines: Vec<MachineState>,
    pub disks: Vec<DiskState>,
    pub network: Network,
    pub steps: Steps,
    tasks: BTreeMap<u64, SimTask>,
    timers: BTreeMap<(Duration, u64), Waker>,
    next_id: u64,
    ready: Arc<Mutex<Vec<u64>>>,
}

struct SimTask {
    machine: Machine,
    waker: Arc<TaskWaker>,
    /// `None` while it is being polled.
    work: Option<LocalBoxFuture<'static, ()>>,
}

struct TaskWaker {
    id: u64,
    queued: AtomicBool,
    ready: Arc<Mutex<Vec<u64>>>,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        if !self.queued.swap(true, Ordering::Relaxed) {
            self.ready.lock().expect("no panic holds this lock").push(self.id);
        }
    }
}

impl World {
    pub fn next_id(&mut self) -> u64 {
        self.next_id += 1;
        self.next_id
    }

    pub fn spawn_on(&mut self, machine: Machine, work: LocalBoxFuture<'static, ()>) {
        let id = self.next_id();
        let waker = Arc::new(TaskWaker { id, queued: AtomicBool::new(false), ready: self.ready.clone() });
        waker.clone().wake();
        self.tasks.insert(id, SimTask { machine, waker, work: Some(work) });
    }

    pub fn wake_at(&mut self, time: Duration, waker: Waker) -> (Duration, u64) {
        let key = (time, self.next_id());
        self.timers.insert(key, waker);
        key
    }

    pub fn random_span(&mut self, max: Duration) -> Duration {
        Duration::from_nanos(self.generator.u64(1..=(max.as_nanos() as u64).max(1)))
    }

    /// Takes a ready task, moving time on if there is none.
    fn next_task(&mut self) -> (u64, Waker, LocalBoxFuture<'static, ()>) {
        loop {
            let mut ready = self.ready.lock().expect("no panic holds this lock");
            if ready.is_empty() {
                drop(ready);
                let ((time, _), waker) = self.timers.pop_first().expect("deadlock: every task waits, and no timer");
                self.time = self.time.max(time);
                waker.wake();
                continue;
            }
            let chosen = self.generator.usize(..ready.len());
            let id = ready.swap_remove(chosen);
            if let Some(task) = self.tasks.get_mut(&id)
                && let Some(work) = task.work.take()
            {
                task.waker.queued.store(false, Ordering::Relaxed);
                self.current = task.machine;
                return (id, task.waker.clone().into(), work);
            }
        }
    }
}

/// Never run user code inside `act`: a destructor may come back here.
pub(super) fn with_world<T>(act: impl FnOnce(&mut World) -> T) -> T {
    WORLD.with_borrow_mut(|world| act(world.as_mut().expect("only inside sim::run")))
}

/// For destructors, which may run after the world has ended.
pub(super) fn if_world_exists(act: impl FnOnce(&mut World)) {
    if is_running() {
        with_world(act);
    }
}

pub(crate) fn is_running() -> bool {
    RUNNING.get()
}

pub(crate) fn with_generator<T>(draw: impl FnOnce(&mut fastrand::Rng) -> T) -> T {
    with_world(|world| draw(&mut world.generator))
}

pub(crate) fn spawn(work: LocalBoxFuture<'static, ()>) {
    with_world(|world| world.spawn_on(world.current, work));
}

/// Drops the chosen machines' tasks, and any that their destructors start.
pub(super) fn drop_tasks(chosen: impl Fn(Machine) -> bool) {
    let take = |world: &mut World| world.tasks.extract_if(.., |_, task| chosen(task.machine)).collect::<Vec<_>>();
    while let doomed = with_world(take)
        && !doomed.is_empty()
    {
        for (_, task) in doomed {
            let caller = with_world(|world| std::mem::replace(&mut world.current, task.machine));
            drop(task);
            with_world(|world| world.current = caller);
        }
    }
}

/// Sleeps for `span` by the current machine's clock.
pub(crate) async fn sleep(span: Duration) {
    struct Timer(Option<(Duration, u64)>);

    impl Drop for Timer {
        fn drop(&mut self) {
            if let Some(key) = self.0 {
                if_world_exists(|world| _ = world.timers.remove(&key));
            }
        }
    }

    let deadline = with_world(|world| world.time + world.machine(world.current).true_span(span));
    let mut timer = Timer(None);
    std::future::poll_fn(|context| {
        with_world(|world| {
            if timer.0.is_some() && world.time >= deadline {
                return Poll::Ready(());
            }
            match timer.0.and_then(|key| world.timers.get_mut(&key)) {
                Some(waker) => waker.clone_from(context.waker()),
                None => timer.0 = Some(world.wake_at(deadline, context.waker().clone())),
            }
            Poll::Pending
        })
    })
    .await;
}

/// Ends the world even when a test panics, and then names the seed.
struct Teardown {
    seed: u64,
}

impl Drop for Teardown {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let time = with_world(|world| world.time);
            eprintln!("the simulation failed at {time:?}; replay it with BALLAST_SIM_SEED={}", self.seed);
        }
        drop_tasks(|_| true);
        RUNNING.set(false);
        WORLD.take();
    }
}

/// Runs `main` to its end in a fresh world, on a machine of its own that nothing can kill.
pub fn run<T: 'static>(seed: u64, main: impl Future<Output = T> + 'static) -> T {
    assert!(!RUNNING.replace(true), "simulations do not nest");
    WORLD.set(Some(World {
        generator: fastrand::Rng::with_seed(seed),
        time: Duration::ZERO,
        current: Machine::OBSERVER,
        machines: vec![MachineState::default()],
        disks: Vec::new(),
        network: Network::default(),
        steps: Steps::default(),
        tasks: BTreeMap::new(),
        timers: BTreeMap::new(),
        next_id: 0,
        ready: Arc::default(),
    }));
    let _teardown = Teardown { seed };
    let mut main = crate::spawn(Box::pin(main));
    let (mut instant, mut polls) = (Duration::ZERO, 0);
    loop {
        let (id, waker, mut work) = with_world(World::next_task);
        let pending = work.poll_unpin(&mut Context::from_waker(&waker)).is_pending();
        let mut work = Some(work);
        let (time, was_observer) = with_world(|world| {
            match world.tasks.get_mut(&id) {
                Some(task) if pending => task.work = work.take(),
                _ => _ = world.tasks.remove(&id),
            }
            (world.time, world.current == Machine::OBSERVER)
        });
        drop(work);
        if was_observer && let Some(output) = (&mut main).now_or_never() {
            return output;
        }
        (instant, polls) = (time, if time == instant { polls + 1 } else { 0 });
        assert!(polls < MAX_POLLS_AT_ONE_INSTANT, "livelock: tasks keep running, and none sleeps");
    }
}

/// The seeds for a test: `0..usual`, unless `BALLAST_SIM_SEED` names one or `BALLAST_SIM_SEEDS` gives another count.
pub fn seeds(usual: u64) -> Range<u64> {
    let setting = |name| std::env::var(name).ok().map(|text| text.parse::<u64>().expect("a seed is a whole number"));
    match setting("BALLAST_SIM_SEED") {
        Some(seed) => seed..seed + 1,
        None => 0..setting("BALLAST_SIM_SEEDS").unwrap_or(usual),
    }
}
