//! A simulated machine: its tasks, its clocks and the ways it dies.

use super::{
    Disk,
    executor::{World, drop_tasks, is_running, with_world},
};
use crate::Task;
use ballast_types::Timestamp;
use std::{
    net::{IpAddr, Ipv4Addr},
    time::Duration,
};

/// 2030-01-01, where every run's wall clocks start.
const WALL_CLOCK_START: Timestamp = Timestamp::from_secs(1_893_456_000);
const FIRST_ADDRESS: u32 = Ipv4Addr::new(127, 1, 0, 0).to_bits();

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Machine(u32);

pub(super) struct MachineState {
    /// The true time of the last change of rate, and what the monotonic clock read then.
    anchor: (Duration, Duration),
    rate: f64,
    wall_offset_millis: i64,
    power_losses: u64,
}

impl Default for MachineState {
    fn default() -> Self {
        Self { anchor: Default::default(), rate: 1.0, wall_offset_millis: 0, power_losses: 0 }
    }
}

impl MachineState {
    fn reading(&self, time: Duration) -> Duration {
        self.anchor.1 + (time - self.anchor.0).mul_f64(self.rate)
    }

    /// Rounded up, so that a sleeper never wakes early by its own clock.
    pub fn true_span(&self, span: Duration) -> Duration {
        span.div_f64(self.rate) + Duration::from_nanos(2)
    }
}

impl World {
    pub fn machine(&self, machine: Machine) -> &MachineState {
        &self.machines[machine.0 as usize]
    }
}

impl Machine {
    /// Where the test itself runs.
    pub(super) const OBSERVER: Self = Self(0);

    #[expect(clippy::new_without_default, reason = "it adds a machine to the world")]
    pub fn new() -> Self {
        with_world(|world| {
            world.machines.push(MachineState::default());
            Self(world.machines.len() as u32 - 1)
        })
    }

    pub fn ip(self) -> IpAddr {
        Ipv4Addr::from_bits(FIRST_ADDRESS + self.0).into()
    }

    pub(super) fn at(ip: IpAddr) -> Option<Self> {
        let IpAddr::V4(ip) = ip else { return None };
        ip.to_bits().checked_sub(FIRST_ADDRESS).map(Self)
    }

    /// Runs `work` on this machine, as do the tasks it starts. If the machine dies, the task never finishes.
    pub fn spawn<T: 'static>(self, work: impl Future<Output = T> + 'static) -> Task<T> {
        Task::start(work, |work| with_world(|world| world.spawn_on(self, work)))
    }

    pub fn add_disk(self, size_bytes: u64) -> Disk {
        Disk::attach(self, size_bytes)
    }

    /// Like SIGKILL: tasks end and connections close, but the disks keep their unflushed writes, still unflushed.
    /// Spawning on the machine again is its restart.
    pub fn kill(self) {
        drop_tasks(|machine| machine == self);
    }

    /// Kills the machine, and each disk keeps a random part of its unflushed writes.
    pub fn lose_power(self) {
        self.kill();
        with_world(|world| world.cut_power_to_disks(self));
        with_world(|world| world.machines[self.0 as usize].power_losses += 1);
    }

    /// Makes both clocks run at `rate` times true time.
    pub fn set_clock_rate(self, rate: f64) {
        with_world(|world| {
            let state = &mut world.machines[self.0 as usize];
            state.anchor = (world.time, state.reading(world.time));
            state.rate = rate;
        });
    }

    /// Moves the wall clock alone.
    pub fn jump_wall_clock(self, millis: i64) {
        with_world(|world| world.machines[self.0 as usize].wall_offset_millis += millis);
    }
}

pub(crate) fn current_machine() -> Option<Machine> {
    is_running().then(|| with_world(|world| world.current))
}

pub(crate) fn boot_id() -> u128 {
    with_world(|world| u128::from(world.current.0) << 64 | u128::from(world.machine(world.current).power_losses))
}

pub(crate) fn monotonic_clock() -> Duration {
    with_world(|world| world.machine(world.current).reading(world.time))
}

pub(crate) fn wall_clock() -> Timestamp {
    let offset = with_world(|world| world.machine(world.current).wall_offset_millis);
    Timestamp::from_millis((WALL_CLOCK_START + monotonic_clock()).as_millis().saturating_add_signed(offset))
}
