//! A request's body that a core feeds, part by part, to the helper thread that sends it.

use ballast_io::channel::Receiver;
use bytes::{Buf, Bytes};
use std::io::{self, Read};

#[derive(Clone, Debug)]
pub(crate) struct Streamed {
    unsent_bytes: u64,
    current: Bytes,
    parts: Receiver<Bytes>,
}

impl Streamed {
    pub fn new(len: u64, parts: Receiver<Bytes>) -> Self {
        Self { unsent_bytes: len, current: Bytes::new(), parts }
    }

    pub fn len(&self) -> u64 {
        self.unsent_bytes
    }
}

impl Read for Streamed {
    /// A feeder that stops short fails the request.
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        while self.current.is_empty() && self.unsent_bytes > 0 {
            self.current = self.parts.recv_blocking().map_err(|_| io::Error::other("the body's source failed"))?;
        }
        let count = into.len().min(self.current.len());
        self.current.copy_to_slice(&mut into[..count]);
        self.unsent_bytes = self.unsent_bytes.saturating_sub(count as u64);
        Ok(count)
    }
}
