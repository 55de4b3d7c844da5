//! Tools for a disk that no node has open. They write nothing, and see the disk as its next start would.

mod inspect;
mod verify;

pub use inspect::{Inspection, inspect};
pub use verify::{Damage, Verification, verify};
