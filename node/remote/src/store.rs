//! What a cloud pool needs of a service.

use crate::{RemoteError, Response};
use bytes::Bytes;
use futures::future::LocalBoxFuture;
use std::ops::Range;

pub(crate) type Call<'a, T> = LocalBoxFuture<'a, Result<T, RemoteError>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RestoreTier {
    Expedited,
    Standard,
    Bulk,
}

/// One bucket or container, written in one storage class. Objects are a few MiB, so each takes one request.
pub trait CloudStore {
    /// Returns once the service has checked the bytes, and shows an object of their length.
    fn put<'a>(&'a self, name: &'a str, data: Vec<Bytes>) -> Call<'a, ()>;

    /// `None` if there is no such object. An archived one need not be restored for this.
    fn size<'a>(&'a self, name: &'a str) -> Call<'a, Option<u64>>;

    /// Exactly `span`, which is not empty.
    fn get<'a>(&'a self, name: &'a str, span: Range<u64>) -> Call<'a, Bytes>;

    /// An object that is not there counts as deleted.
    fn delete<'a>(&'a self, name: &'a str) -> Call<'a, ()>;

    /// Asks for an archived object. Gives true once it is readable, and will stay so for `days` from this call.
    fn restore<'a>(&'a self, name: &'a str, days: u32, tier: RestoreTier) -> Call<'a, bool>;

    /// Sends a restored object back to the archive, where the service does not do so itself.
    fn end_restore<'a>(&'a self, name: &'a str) -> Call<'a, ()>;
}

/// From the answer to a HEAD, which has no body to give an error's code in.
pub(crate) fn size_shown(head: Result<Response, RemoteError>) -> Result<Option<u64>, RemoteError> {
    match head {
        Err(RemoteError::Refused { status: 404, .. }) => Ok(None),
        head => head?.content_length().map(Some),
    }
}

pub(crate) fn check_size(shown: Option<u64>, data: &[Bytes]) -> Result<(), RemoteError> {
    let (shown, sent) = (shown.unwrap_or(0), data.iter().map(|part| part.len() as u64).sum::<u64>());
    if shown == sent {
        Ok(())
    } else {
        Err(RemoteError::BadAnswer(format!("it holds {shown} bytes of the {sent} sent")))
    }
}

pub(crate) fn unless_code<T>(outcome: Result<T, RemoteError>, harmless: &str) -> Result<Option<T>, RemoteError> {
    outcome.map(Some).or_else(|error| if error.has_code(harmless) { Ok(None) } else { Err(error) })
}
