//! Each kind of move, with the power cut at each of its steps in turn, alone and racing a client.
//!
//! A step is a write reaching a disk's cache, a write becoming durable, or the cloud acting on a call. The metadata's
//! log is such a disk. One seed gives the same run up to the crash, so counting the steps leaves none out.

use crate::rig::{Holdings, Rig, SECOND, find, put, random_body, rule, target, within};
use ballast_catalog::{IlmFilter, IlmRule};
use ballast_cluster::Core;
use ballast_disk::{NewShard, Priority};
use ballast_grid::{Attributes, CloudState, Conditions, Fate, Forecast, GridError, Refusal, RestoreTier};
use ballast_io::{self as io, random_below, sim, sleep};
use ballast_types::{BlobId, ShardId};
use bytes::Bytes;
use futures::future::{Either, select};
use std::{cell::Cell, panic::catch_unwind, pin::pin, rc::Rc, time::Duration};

/// Two segments.
const OBJECT_BYTES: usize = 40_000;
/// A rule of its own keeps an overwrite in two copies.
const OVERWRITE_BYTES: usize = 100;
/// Beyond the lease of an upload that was announced and never confirmed.
const LONG_OUTAGE: Duration = Duration::from_secs(16 * 60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Place {
    Copies,
    Stripe,
    Pool,
    OtherPool,
    Archive,
    Restored,
    Deleted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Race {
    None,
    Overwrite,
    Delete,
}

#[derive(Clone, Copy, Debug)]
struct Trial {
    from: Place,
    to: Place,
    race: Race,
    crash_at_step: u64,
    nodes: usize,
    sabotage: fn(&Rig),
}

#[derive(Debug, PartialEq, Eq)]
enum Finding {
    /// The move had fewer steps, and nothing crashed.
    Finished,
    Survived,
    Lost(String),
    Unfinished,
    LeftBehind {
        found: Holdings,
        wanted: Holdings,
    },
}

impl Place {
    fn holdings(self) -> Holdings {
        let (shards, cloud_objects) = match self {
            Self::Copies => (4, 0),
            Self::Stripe => (6, 0),
            Self::Pool | Self::OtherPool | Self::Archive | Self::Restored => (0, 2),
            Self::Deleted => (0, 0),
        };
        Holdings { shards, cloud_objects }
    }

    async fn set_out(self, rig: &Rig) {
        let rule = match self {
            Self::Copies => rule(Some("copies:2"), None),
            Self::Stripe => rule(Some("ec:2+1"), None),
            Self::Pool => rule(None, Some(rig.add_cloud_pool("pool", None).await)),
            Self::OtherPool => rule(None, Some(rig.add_cloud_pool("other", None).await)),
            Self::Archive => {
                rig.cloud.contents().restore_time = Some(SECOND);
                rule(None, Some(rig.add_cloud_pool("archive", Some("GLACIER")).await))
            }
            Self::Restored => return ask_for_restore(rig).await,
            Self::Deleted => IlmRule { delete_on_day: Some(0), ..rule(Some("copies:2"), None) },
        };
        let filter = IlmFilter { smaller_than_bytes: Some(OBJECT_BYTES as u64), ..IlmFilter::default() };
        rig.activate([IlmRule { filter, ..crate::rig::rule(Some("copies:2"), None) }, rule]).await;
    }

    /// What there should be, once the key's record says that the move is over.
    async fn due_holdings(self, core: Rc<Core>) -> Option<Holdings> {
        let Some(object) = find(&core).await.ok()? else { return Some(Self::Deleted.holdings()) };
        let (catalog, bucket) = (core.catalog.last_known(), &object.target().bucket);
        let ilm = catalog.ilm();
        let forecast = Forecast::of(ilm, ilm.policy.as_deref(), bucket, "key", &object.version, io::wall_clock())?;
        match object.version.summary.size as usize {
            _ if forecast.fate != Fate::Stays => None,
            OVERWRITE_BYTES => Some(Holdings { shards: 2, cloud_objects: 0 }),
            _ if self == Self::Restored && !matches!(object.cloud_state(), CloudState::Restored { .. }) => None,
            _ => Some(self.holdings()),
        }
    }

    async fn is_reached(self, rig: &Rig) -> bool {
        rig.run(async move |core| self.due_holdings(core).await).await == Some(rig.holdings())
    }
}

async fn ask_for_restore(rig: &Rig) {
    rig.run(async |core| find(&core).await.unwrap().unwrap().restore(2, RestoreTier::Standard).await).await.unwrap();
}

impl Trial {
    fn new(from: Place, to: Place) -> Self {
        Self { from, to, race: Race::None, crash_at_step: 1, nodes: 1, sabotage: |_| {} }
    }

    async fn run(self) -> Finding {
        let (rig, body) = (Rig::start(self.nodes).await, random_body(OBJECT_BYTES));
        self.from.set_out(&rig).await;
        rig.put(&body).await.unwrap();
        assert!(within(120 * SECOND, async || self.from.is_reached(&rig).await).await);
        self.to.set_out(&rig).await;
        (self.sabotage)(&rig);
        let Some(allowed) = self.crash(&rig, body).await else { return Finding::Finished };
        rig.restart().await;
        if self.nodes > 1 {
            rig.cluster.wait_healthy().await;
        }
        match self.judge(&rig, &allowed).await {
            Ok(()) => Finding::Survived,
            Err(finding) => finding,
        }
    }

    /// Gives what the key may hold afterwards, unless the move ends first.
    async fn crash(self, rig: &Rig, body: Bytes) -> Option<Vec<Option<Bytes>>> {
        let written = (self.race == Race::Overwrite).then(|| Bytes::from_static(&[7; OVERWRITE_BYTES]));
        let is_acknowledged = Cell::new(false);
        let race = async {
            if self.race != Race::None {
                sim::after_steps(random_below(self.crash_at_step)).await;
                let written = written.clone();
                is_acknowledged.set(rig.run(async |core| write(&core, written).await).await);
            }
            while self.race != Race::None || !self.to.is_reached(rig).await {
                sleep(SECOND).await;
            }
            // Its last entry in the garbage queue is settled just after the erasure.
            sleep(SECOND).await;
        };
        // A race may leave the move with fewer steps than the crash waits for.
        let crash = io::timeout(60 * SECOND, sim::after_steps(self.crash_at_step));
        if let Either::Left(_) = select(pin!(race), pin!(crash)).await {
            return None;
        }
        let mut victims = rig.cluster.nodes();
        if random_below(2) == 0 {
            victims = vec![victims.swap_remove(random_below(victims.len() as u64) as usize)];
        }
        victims.iter().for_each(|node| node.machine.lose_power());
        let mut allowed = if self.race == Race::None { Vec::new() } else { vec![written] };
        if !is_acknowledged.get() {
            allowed.push(Some(body));
            allowed.extend((self.to == Place::Deleted).then_some(None));
        }
        Some(allowed)
    }

    async fn judge(self, rig: &Rig, allowed: &[Option<Bytes>]) -> Result<(), Finding> {
        check_contents(rig, allowed).await?;
        if !within(40 * SECOND, async || self.to.is_reached(rig).await).await {
            // Machines that are off cost the simulator nothing.
            rig.cluster.nodes().iter().for_each(|node| node.machine.kill());
            sleep(LONG_OUTAGE).await;
            rig.restart().await;
        }
        if !within(120 * SECOND, async || self.to.is_reached(rig).await).await {
            check_contents(rig, allowed).await?;
            let wanted = rig.run(async move |core| self.to.due_holdings(core).await).await;
            return Err(
                wanted.map_or(Finding::Unfinished, |wanted| Finding::LeftBehind { found: rig.holdings(), wanted })
            );
        }
        if !check_contents(rig, allowed).await? {
            ask_for_restore(rig).await;
            within(120 * SECOND, async || Place::Restored.is_reached(rig).await).await;
        }
        check_contents(rig, allowed).await?.then_some(()).ok_or(Finding::Unfinished)
    }
}

/// Whether it was acknowledged.
async fn write(core: &Core, body: Option<Bytes>) -> bool {
    match body {
        Some(body) => put(core, body, Attributes::default()).await.is_ok(),
        None => core.grid.delete_object(&target(core), None, Conditions::default(), false).await.is_ok(),
    }
}

/// Gives false if they are in the archive.
async fn check_contents(rig: &Rig, allowed: &[Option<Bytes>]) -> Result<bool, Finding> {
    match rig.get().await {
        Err(GridError::Refused(Refusal::Archived)) => Ok(false),
        Ok(found) if allowed.contains(&found) => Ok(true),
        Ok(found) => Err(Finding::Lost(format!("it holds {:?} bytes", found.map(|body| body.len())))),
        Err(error) => Err(Finding::Lost(error.to_string())),
    }
}

fn crash_at_every_step(from: Place, to: Place) {
    for seed in sim::seeds(1) {
        let mut trial = Trial::new(from, to);
        while let finding = sim::run(seed, trial.run())
            && finding != Finding::Finished
        {
            assert_eq!(finding, Finding::Survived, "seed {seed}: {trial:?}");
            for race in [Race::Overwrite, Race::Delete] {
                let trial = Trial { race, ..trial };
                assert_eq!(sim::run(seed, trial.run()), Finding::Survived, "seed {seed}: {trial:?}");
            }
            trial.crash_at_step += 1;
        }
        let steps = trial.crash_at_step - 1;
        println!("{from:?} to {to:?}: {steps} steps");
        assert!(steps >= 6);
        for (third, race) in (1..).zip([Race::None, Race::Overwrite, Race::Delete]) {
            // With three replicas of the log there are over twice the steps, and each seed crashes at other ones.
            let trial =
                Trial { race, nodes: 3, crash_at_step: 1 + (seed * 7 + third * steps / 2) % (2 * steps), ..trial };
            let finding = sim::run(seed, trial.run());
            assert!(matches!(finding, Finding::Survived | Finding::Finished), "seed {seed}: {trial:?}: {finding:?}");
        }
    }
}

#[test]
fn re_encoding() {
    crash_at_every_step(Place::Copies, Place::Stripe);
}

#[test]
fn moving_to_a_pool() {
    crash_at_every_step(Place::Stripe, Place::Pool);
}

#[test]
fn moving_back_from_a_pool() {
    crash_at_every_step(Place::Pool, Place::Copies);
}

#[test]
fn moving_between_pools() {
    crash_at_every_step(Place::Pool, Place::OtherPool);
}

#[test]
fn moving_to_an_archive() {
    crash_at_every_step(Place::Copies, Place::Archive);
}

#[test]
fn restoring() {
    crash_at_every_step(Place::Archive, Place::Restored);
}

#[test]
fn moving_back_from_an_archive() {
    crash_at_every_step(Place::Archive, Place::Copies);
}

#[test]
fn deleting_in_a_pool() {
    crash_at_every_step(Place::Pool, Place::Deleted);
}

/// A node whose disks lie may also refuse to start, which is not what is looked for.
fn some_step_finds(trial: Trial, is_wanted: fn(&Finding) -> bool) -> bool {
    let run = |crash_at_step| catch_unwind(|| sim::run(0, Trial { crash_at_step, ..trial }.run())).ok();
    (1..200)
        .step_by(3)
        .filter_map(run)
        .take_while(|finding| *finding != Finding::Finished)
        .any(|finding| is_wanted(&finding))
}

#[test]
fn the_checks_find_the_loss_when_new_shards_are_not_flushed() {
    fn sabotage(rig: &Rig) {
        for disk in rig.cluster.node(0).disks.borrow().iter() {
            disk.set_faults(sim::DiskFaults { ignores_flushes: true, ..sim::DiskFaults::default() });
        }
    }
    let trial = Trial { sabotage, ..Trial::new(Place::Pool, Place::Copies) };
    assert!(some_step_finds(trial, |finding| matches!(finding, Finding::Lost(_))));
}

/// This move deletes nothing from the pool, except an upload that a crash has cut off from its object.
#[test]
fn the_checks_find_an_upload_that_a_crash_has_left_in_the_pool() {
    let sabotage = |rig: &Rig| rig.cloud.contents().ignores_deletes = true;
    let trial = Trial { sabotage, ..Trial::new(Place::Stripe, Place::Pool) };
    let is_leak = |finding: &Finding| matches!(finding, Finding::LeftBehind { found, wanted } if found.cloud_objects > wanted.cloud_objects);
    assert!(some_step_finds(trial, is_leak));
}

#[test]
fn the_checks_find_shards_that_nothing_erases() {
    fn sabotage(rig: &Rig) {
        // With no readable owner, and a header that is whole, the sweep must take it for a later release's.
        let id = ShardId { blob: BlobId { writer: 1, serial: 1 }, index: 0 };
        let shard = NewShard { id, owner: Bytes::new(), data: vec![random_body(10)] };
        let node = rig.cluster.node(0);
        let (_, disk) = node.core().unwrap().grid.local_disks().remove(0);
        node.machine.spawn(async move { disk.put(shard, Priority::Client).await }).detach();
    }
    let trial = Trial { sabotage, ..Trial::new(Place::Copies, Place::Stripe) };
    assert!(some_step_finds(
        trial,
        |finding| matches!(finding, Finding::LeftBehind { found, .. } if found.shards == 7)
    ));
}
