//! Disks, network, clock and randomness, on glommio or on a seeded simulator.
//!
//! Code above this crate calls free functions (`spawn`, `sleep`, `now`, `random`) and holds concrete types
//! (`Device`, `net::Stream`). Inside [`sim::run`] they act on the simulator, and anywhere else on the host, so no
//! layer carries a type parameter for its runtime.
//!
//! A seed replays a run only if nothing else varies: take time and randomness from here, and do not act on the
//! iteration order of a `HashMap`.

mod boot;
mod buffer;
mod clock;
mod core_handle;
mod device;
mod host;
pub mod net;
mod random;
mod read_ahead;
pub mod sim;
mod task;
mod worker;

pub use boot::{Boot, boot};
pub use buffer::{BLOCK_BYTES, Buffer, is_block_aligned};
pub use clock::{Instant, TimedOut, now, sleep, sleep_until, timeout, wall_clock};
pub use core_handle::{CoreHandle, CoreStopped};
pub use device::Device;
pub use host::{
    bulk::{BULK_BYTES, make_way, note_client_read},
    cores::{RuntimeError, allowed_cpus, block_on, check_runtime, confine_to_cpus, start_core},
    file::{DeviceFile, DeviceKind, NewFile, OpenError},
};
pub use random::{fill_random, random, random_below};
pub use task::{Task, spawn, spawn_background, yield_if_needed, yield_now};
pub use worker::Worker;

// One choice of waiting primitives for every layer. All of them work on both back ends, and across cores.
pub use async_channel as channel;
pub use async_lock as lock;
pub use event_listener::Event;
pub use futures::channel::oneshot;
