//! What a request names: its bucket and key, its query, and its headers.

mod headers;
mod query;
mod target;
pub mod url;

pub use headers::Headers;
pub use query::Query;
pub use target::{MAX_KEY_BYTES, Target, check_key_length};

#[cfg(test)]
mod tests;
