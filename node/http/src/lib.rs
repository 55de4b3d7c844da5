//! An HTTP/1.1 server (RFC 9112) for one core.
//!
//! [`serve`] accepts connections and calls a [`Handler`] for each request. The handler pulls the request's [`Body`]
//! as it needs it, and the server pulls the [`Response`] as the client takes it, so both directions push back.

mod body;
mod chunk;
mod config;
mod connection;
mod date;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod head;
mod proxy;
mod request;
mod response;
mod send;
mod server;
mod status;
mod wire;

pub use body::{Body, BodyError};
pub use chunk::{is_header_name, parse_chunk_line, parse_trailer_line};
pub use config::{Config, Limits, Proxies};
pub use date::{HttpDate, parse_http_date};
pub use head::Refusal;
pub use request::{Client, Method, Request, host_of};
pub use response::Response;
pub use server::{Handler, serve};
pub use status::Status;
