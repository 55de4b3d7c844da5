//! A response, as handlers build it.

use crate::Status;
use bytes::Bytes;
use futures::{Stream, StreamExt, stream::LocalBoxStream};
use std::{
    any::Any,
    fmt::{self, Display, Write},
    io,
};

/// The server adds `Date`, `Connection` and the framing headers, and leaves the body out where HTTP has none.
pub struct Response {
    pub(crate) status: Status,
    /// Lines as they will be sent.
    pub(crate) headers: String,
    pub(crate) content: Content,
    pub(crate) kept: Option<Box<dyn Any>>,
}

pub(crate) enum Content {
    Whole(Bytes),
    Stream { length: Option<u64>, chunks: LocalBoxStream<'static, io::Result<Bytes>> },
}

impl Response {
    pub fn new(status: Status) -> Self {
        Self { status, headers: String::with_capacity(512), content: Content::Whole(Bytes::new()), kept: None }
    }

    pub fn status(&self) -> Status {
        self.status
    }

    pub fn set_status(&mut self, status: Status) {
        self.status = status;
    }

    /// Control characters become spaces, so no text can end the line and start a header of its own.
    pub fn add_header(&mut self, name: &str, value: impl Display) {
        let mut line = WithoutControls(&mut self.headers);
        // Only a `Display` of the caller's can fail, and what it wrote until then stands.
        _ = line.write_str(name).and(line.write_str(": ")).and(write!(line, "{value}"));
        self.headers.push_str("\r\n");
    }

    #[must_use]
    pub fn with_header(mut self, name: &str, value: impl Display) -> Self {
        self.add_header(name, value);
        self
    }

    #[must_use]
    pub fn with_body(mut self, body: impl Into<Bytes>) -> Self {
        self.content = Content::Whole(body.into());
        self
    }

    /// A body that is pulled as the client takes it, and sent chunked if it has no `length`. If the stream fails, or
    /// does not match its length, the connection breaks before the body can look complete.
    #[must_use]
    pub fn with_stream(mut self, length: Option<u64>, chunks: impl Stream<Item = io::Result<Bytes>> + 'static) -> Self {
        self.content = Content::Stream { length, chunks: chunks.boxed_local() };
        self
    }

    /// For an answer to HEAD: the length that GET's body would have.
    #[must_use]
    pub fn with_length_only(self, length: u64) -> Self {
        self.with_stream(Some(length), futures::stream::empty())
    }

    /// Drops `guard` only when the client has taken the response, or has gone.
    pub fn keep_until_sent(&mut self, guard: impl Any) {
        self.kept = Some(Box::new(guard));
    }

    /// Tells `watch` the length of each part of the body as the server takes it, or that the body has failed.
    pub fn watch_body(&mut self, watch: impl Fn(Result<usize, &io::Error>) + 'static) {
        match &mut self.content {
            Content::Whole(body) => watch(Ok(body.len())),
            Content::Stream { chunks, .. } => {
                let unwatched = std::mem::replace(chunks, futures::stream::empty().boxed_local());
                *chunks = unwatched.inspect(move |chunk| watch(chunk.as_ref().map(Bytes::len))).boxed_local();
            }
        }
    }

    /// The first header that was added under exactly this name.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    /// `None` for a stream of unknown length.
    pub fn body_length(&self) -> Option<u64> {
        match &self.content {
            Content::Whole(bytes) => Some(bytes.len() as u64),
            Content::Stream { length, .. } => *length,
        }
    }
}

struct WithoutControls<'t>(&'t mut String);

impl Write for WithoutControls<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let is_forbidden = |byte: u8| byte.is_ascii_control() & (byte != b'\t');
        // With no early exit, the search is vectorised.
        if text.bytes().fold(false, |found, byte| found | is_forbidden(byte)) {
            self.0.extend(text.chars().map(|c| if u8::try_from(c).is_ok_and(is_forbidden) { ' ' } else { c }));
        } else {
            self.0.push_str(text);
        }
        Ok(())
    }
}
