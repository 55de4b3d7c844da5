//! Clients for the object stores of others: S3 services and Azure Blob.
//!
//! Calls block, so each client has helper threads of its own, and a service that is slow holds up no other. A client
//! talks only to the address that it was given: it follows no redirect, and takes no proxy from the environment.

mod azure;
mod error;
mod memory;
mod request;
mod response;
mod s3;
mod store;
mod streamed;
mod transport;

pub use azure::AzureStore;
pub use error::RemoteError;
pub use memory::MemoryStore;
pub use request::Request;
pub use response::Response;
pub use s3::{S3Client, S3Store};
pub use store::{CloudStore, RestoreTier};
pub use transport::{Address, authorities_from_pem};
