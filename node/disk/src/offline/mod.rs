//! Tools for a disk that no node has open. They write nothing, and see the disk as its next start would.

mod contents;
mod inspect;
mod verify;

pub use contents::Contents;
pub use inspect::{Inspection, inspect};
pub use verify::{Damage, Verification, verify};
