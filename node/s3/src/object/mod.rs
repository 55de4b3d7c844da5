//! Operations on objects, and the pieces that they share with multipart uploads.

pub mod attributes;
pub mod conditions;
pub mod copy;
pub mod delete;
pub mod encryption;
pub mod get;
pub mod ingest;
pub mod lock;
mod lookup;
pub mod metadata;
pub mod patience;
pub mod put;
pub mod range;
pub mod reply;
pub mod restore;
pub mod tagging;

pub use lookup::{CopySource, Lookups, edit};
pub use put::store;
