//! Drives one phase of load: a thread for each CPU, and on each a task for each connection.

use crate::{
    client::{Client, Target},
    content::Object,
    operations::PAGE_KEYS,
    progress::{Progress, is_interrupted},
    tally::Tally,
    workload::{Operation, Workload},
};
use anyhow::{Result, anyhow};
use fastrand::Rng;
use futures::{StreamExt, TryStreamExt, future::join_all};
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    rc::Rc,
    sync::{Arc, Barrier},
    time::Duration,
};

/// More would overflow a server's queue of connections to accept.
const CONNECTING_AT_ONCE: usize = 64;
/// Keeps a closed loop from spinning against a server that is down.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(10);

/// Objects that are known to exist, under one prefix.
pub struct Population {
    pub prefix: String,
    pub objects: Vec<Object>,
}

#[derive(Clone, Copy)]
pub enum Goal {
    Measure(Duration),
    /// Adds this many objects, at full speed, and stops at the first error.
    Fill(u64),
}

#[derive(Default)]
pub struct Outcome {
    pub tallies: BTreeMap<Operation, Tally>,
    pub elapsed: Duration,
    /// Operations of a fixed rate that were due, but found no free connection before the end.
    pub never_sent: u64,
}

pub fn threads_for(workload: &Workload) -> usize {
    ballast_io::allowed_cpus().len().min(workload.connections)
}

pub fn drive(
    target: &Arc<Target>,
    workload: &Workload,
    goal: Goal,
    population: &mut Population,
    progress: &Arc<Progress>,
) -> Result<Outcome> {
    let threads = threads_for(workload);
    let (all_connected, listed_at_least) = (Arc::new(Barrier::new(threads)), listed_at_least(workload, population));
    let mut running = Vec::new();
    for (index, cpu) in ballast_io::allowed_cpus().into_iter().take(threads).enumerate() {
        let objects =
            population.objects.split_off(population.objects.len() - population.objects.len() / (threads - index));
        let share = Share {
            workload: workload.clone(),
            goal,
            index,
            threads,
            prefix: population.prefix.clone(),
            listed_at_least,
            progress: progress.clone(),
            objects: RefCell::new(objects),
            next_turn: Cell::new(index as u64),
            outcome: RefCell::default(),
        };
        let (target, all_connected) = (target.clone(), all_connected.clone());
        running.push(ballast_io::start_core(cpu, move || share.run(target, all_connected))?);
    }
    let ended: Vec<_> = running.into_iter().map(|thread| thread.join()).collect();
    let mut total = Outcome::default();
    for ending in ended {
        let (outcome, objects) = ending.map_err(|_| anyhow!("a load thread panicked"))???;
        population.objects.extend(objects);
        outcome
            .tallies
            .into_iter()
            .for_each(|(operation, tally)| total.tallies.entry(operation).or_default().add(tally));
        total.elapsed = total.elapsed.max(outcome.elapsed);
        total.never_sent += outcome.never_sent;
    }
    Ok(total)
}

fn listed_at_least(workload: &Workload, population: &Population) -> usize {
    if deletes(workload) { 0 } else { population.objects.len().min(PAGE_KEYS) }
}

fn deletes(workload: &Workload) -> bool {
    workload.operations.choices().any(|operation| operation == Operation::Delete)
}

/// One thread's part: every `threads`-th connection and turn, from `index` on.
struct Share {
    workload: Workload,
    goal: Goal,
    index: usize,
    threads: usize,
    prefix: String,
    listed_at_least: usize,
    progress: Arc<Progress>,
    objects: RefCell<Vec<Object>>,
    next_turn: Cell<u64>,
    outcome: RefCell<Outcome>,
}

impl Share {
    async fn run(self, target: Arc<Target>, all_connected: Arc<Barrier>) -> Result<(Outcome, Vec<Object>)> {
        let numbers = futures::stream::iter((self.index..self.workload.connections).step_by(self.threads));
        let connecting = numbers.map(|number| Client::connect(&target, number)).buffer_unordered(CONNECTING_AT_ONCE);
        let clients: Result<Vec<_>> = connecting.try_collect().await;
        all_connected.wait();

        let (share, start) = (Rc::new(self), ballast_io::now());
        join_all(clients?.into_iter().map(|client| ballast_io::spawn(share.clone().work(client, start)))).await;
        let mut outcome = Outcome { elapsed: start.elapsed(), ..share.outcome.take() };
        if let (Goal::Measure(span), Some(rate)) = (share.goal, share.workload.rate_per_second) {
            let due = (span.min(outcome.elapsed).as_secs_f64() * rate).ceil() as u64;
            outcome.never_sent = due.saturating_sub(share.next_turn.get()).div_ceil(share.threads as u64);
            if share.due(share.next_turn.get()).is_some_and(|due| due >= span) {
                outcome.elapsed = outcome.elapsed.max(span);
            }
        }
        Ok((outcome, share.objects.take()))
    }

    async fn work(self: Rc<Self>, mut client: Client, start: ballast_io::Instant) {
        let random = &mut Rng::new();
        while let Some(turn) = self.take_turn(start.elapsed()) {
            let due = self.due(turn).map(|due| start + due);
            if let Some(due) = due.filter(|due| *due > ballast_io::now()) {
                ballast_io::sleep_until(due).await;
            }
            let Some((operation, object)) = self.choose(random) else { return };
            let began = due.unwrap_or_else(ballast_io::now);
            let result = self.perform(&mut client, operation, object).await;
            self.record(operation, object, &result, began.elapsed(), start.elapsed());
            if result.is_err() {
                if matches!(self.goal, Goal::Fill(_)) {
                    return;
                }
                ballast_io::sleep(PAUSE_AFTER_ERROR).await;
            }
            ballast_io::yield_if_needed().await;
        }
    }

    fn take_turn(&self, since_start: Duration) -> Option<u64> {
        let turn = self.next_turn.get();
        let is_over = match self.goal {
            Goal::Measure(span) => since_start.max(self.due(turn).unwrap_or_default()) >= span,
            Goal::Fill(count) => turn >= count,
        };
        (!is_over && !is_interrupted()).then(|| self.next_turn.replace(turn + self.threads as u64))
    }

    /// When a turn of a fixed rate should begin, counted from the start.
    fn due(&self, turn: u64) -> Option<Duration> {
        let rate = self.workload.rate_per_second.filter(|_| matches!(self.goal, Goal::Measure(_)))?;
        Some(Duration::from_secs_f64(turn as f64 / rate))
    }

    /// `None` when every object has been deleted and the workload makes no more.
    fn choose(&self, random: &mut Rng) -> Option<(Operation, Object)> {
        let mut objects = self.objects.borrow_mut();
        let operation = match (self.goal, self.workload.operations.draw(random)) {
            (Goal::Fill(_), _) => Operation::Put,
            (_, Operation::List) => return Some((Operation::List, Object { id: 0, size: 0 })),
            (_, _) if objects.is_empty() => self.workload.operations.choices().find(|operation| operation.creates())?,
            (_, drawn) => drawn,
        };
        if operation.creates() {
            return Some((
                operation,
                Object { id: random.u64(..), size: self.workload.sizes.draw(random).draw(random) },
            ));
        }
        // Where objects are deleted, one that is being read is held back, so that a 404 is always the server's fault.
        let index = random.usize(..objects.len());
        Some((operation, if deletes(&self.workload) { objects.swap_remove(index) } else { objects[index] }))
    }

    async fn perform(&self, client: &mut Client, operation: Operation, object: Object) -> Result<()> {
        match operation {
            Operation::Put => client.put(&self.prefix, object).await,
            Operation::Get => client.get(&self.prefix, object).await,
            Operation::Head => client.head(&self.prefix, object).await,
            Operation::Delete => client.delete(&self.prefix, object).await,
            Operation::List => client.list(&self.prefix, self.listed_at_least).await,
            Operation::Multipart => client.multipart(&self.prefix, object).await,
        }
    }

    fn record(&self, operation: Operation, object: Object, result: &Result<()>, latency: Duration, at: Duration) {
        let was_held_back = matches!(operation, Operation::Get | Operation::Head) && deletes(&self.workload);
        if was_held_back || (operation.creates() && result.is_ok()) {
            self.objects.borrow_mut().push(object);
        }
        let bytes = if operation.creates() || operation == Operation::Get { object.size } else { 0 };
        let mut outcome = self.outcome.borrow_mut();
        let tally = outcome.tallies.entry(operation).or_default();
        match result {
            Ok(()) => tally.succeed(latency, bytes, at),
            Err(error) => tally.fail(format!("{error:#}"), 1),
        }
        self.progress.count(result.is_ok().into(), result.is_err().into());
    }
}
