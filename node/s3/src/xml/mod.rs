//! The XML of requests and responses.

mod read;
mod write;

pub use read::Element;
pub use write::Xml;

pub const S3_NAMESPACE: &str = "http://s3.amazonaws.com/doc/2006-03-01/";

#[cfg(test)]
mod tests;
