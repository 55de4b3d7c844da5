//! A seeded simulator of machines, their disks and the network between them. One seed replays one run.
//!
//! ```
//! use ballast_io::{Buffer, Device, sim};
//!
//! sim::run(7, async {
//!     let machine = sim::Machine::new();
//!     let disk = machine.add_disk(1 << 20);
//!     let device = Device::from(disk);
//!     device.write_durably(0, vec![Buffer::copy_of(&[1; 4096]).freeze()]).await.unwrap();
//!     machine.lose_power();
//!     assert_eq!(device.read(0, 4096).await.unwrap()[0], 1);
//! });
//! ```
//!
//! Time moves only when every task waits, and ready tasks run in random order.

mod disk;
mod executor;
mod machine;
mod mutations;
pub(crate) mod net;
mod steps;

pub use disk::{Disk, DiskFaults};
pub(crate) use executor::{is_running, sleep, spawn, with_generator};
pub use executor::{run, seeds};
pub use machine::Machine;
pub(crate) use machine::{boot_id, current_machine, monotonic_clock, wall_clock};
pub use mutations::check_mutations;
pub use net::{bytes_sent, cut, heal, heal_all, partition, reset_connections, set_max_latency};
pub use steps::{after_steps, note_step};
