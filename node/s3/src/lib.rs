//! The S3 API.
//!
//! A request passes through `service` (the steps that every request takes), `router` (which operation it is),
//! `signature` (who sent it) and `access` (whether they may), and then reaches its operation's one function.
//! To add an operation, give it a row in `router` and write that function.

mod access;
mod bucket;
mod budget;
mod call;
mod causes;
mod error;
mod form;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod listing;
mod multipart;
mod object;
mod observe;
mod payload;
mod request;
mod router;
mod select;
mod service;
mod signature;
mod tags;
mod xml;

pub use access::{PolicyError, PolicyKind};
pub use observe::{OperationTraffic, Traffic};
pub use service::{Config, S3};
pub use signature::ShareLink;
pub use signature::SigningKey;
