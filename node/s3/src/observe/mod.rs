//! The account that each request gives of itself: in this core's counters, and in the audit log.
//!
//! Both are settled when the response's head is ready. Only the bytes of its body are counted later.

mod audit;
mod traffic;

pub use audit::{audit_deletion, without_signature};
pub use traffic::{OperationTraffic, Traffic};

use crate::{
    call::Call,
    error::{Code, Error},
    router::Operation,
};
use ballast_http::{Body, Method, Request, Response, Status};
use ballast_io::Instant;
use ballast_observe::audit::{Record, Stream};
use std::{cell::Cell, time::Duration};

/// An outage fails every request, and must not fill the log.
const WARNINGS_PER_SECOND: u32 = 10;

pub struct Watch<'r> {
    http: &'r Request,
    began: Instant,
    /// `None` until the request has been routed.
    pub operation: Option<Operation>,
    record: Option<Record>,
    has_ended: bool,
}

impl<'r> Watch<'r> {
    pub fn start(http: &'r Request) -> Self {
        Self { http, began: ballast_io::now(), operation: None, record: None, has_ended: false }
    }

    pub fn meter(&self, body: &mut Body) {
        if body.length() != Some(0) {
            body.meter(traffic::received_meter(self.operation));
        }
    }

    /// Takes the call, which has borrowed the request's body. `end` must follow with no await between.
    pub fn describe(&mut self, call: Call<'_>, response: &Response, error: Option<&Error>) {
        self.record = audit::describe(&call, response, error);
    }

    pub fn end(mut self, response: &mut Response, error: Option<&Error>, received_bytes: u64) {
        self.has_ended = true;
        let micros = u64::try_from(self.began.elapsed().as_micros()).unwrap_or(u64::MAX);
        traffic::count(self.operation, response.status(), error.map(Error::code), micros);
        let length = if self.http.method() == Method::Head { Some(0) } else { response.body_length() };
        if length != Some(0) && response.status() != Status::NotModified {
            traffic::meter_response(self.operation, response);
        }
        let Some(mut record) = self.record.take() else { return };
        record.number("status", response.status().code().into());
        if let Some(error) = error {
            record.word("error", error.code().as_str());
        }
        record.number("request_bytes", received_bytes);
        if let Some(length) = length {
            record.number("response_bytes", length);
        }
        record.number("micros", micros);
    }

    /// For a request that failed before its sender was looked at.
    pub fn end_unparsed(mut self, mut response: Response, error: &Error) -> Response {
        self.record = audit::describe_unparsed(self.http, self.operation, Stream::Refused);
        self.end(&mut response, Some(error), 0);
        response
    }
}

/// A request that a panic or the end of a drain cuts off may have taken effect all the same.
impl Drop for Watch<'_> {
    fn drop(&mut self) {
        if !self.has_ended
            && let Some(mut record) = audit::describe_unparsed(self.http, self.operation, Stream::Writes)
        {
            record.word("error", "OutcomeUnknown");
        }
    }
}

/// Counts a request that the HTTP server turned away.
pub fn refusal(code: Code) {
    traffic::count(None, Error::from(code).status(), Some(code), 0);
}

/// How a copy ended that was answered with 200 before it had.
pub fn late_outcome(error: Option<&Error>) {
    if let Some(error) = error {
        traffic::count_error(error.code());
        tracing::warn!(code = error.code().as_str(), error = error.message(), "a long copy failed");
    }
    if let Some(mut record) = ballast_observe::audit::begin(Stream::Writes, "s3-outcome") {
        record.optional("error", error.map(|error| error.code().as_str()));
    }
}

/// Every fault of the server's own, and a sample of the requests that it could not serve.
pub fn is_worth_a_warning(error: &Error) -> bool {
    thread_local! {
        static SECOND: Cell<Option<(Instant, u32)>> = const { Cell::new(None) };
    }
    if !matches!(error.status(), Status::ServiceUnavailable | Status::InsufficientStorage) {
        return error.code() == Code::InternalError;
    }
    let running = SECOND.get().filter(|(began, _)| began.elapsed() < Duration::from_secs(1));
    let (began, warnings) = running.unwrap_or_else(|| (ballast_io::now(), 0));
    SECOND.set(Some((began, warnings.saturating_add(1))));
    warnings < WARNINGS_PER_SECOND
}
