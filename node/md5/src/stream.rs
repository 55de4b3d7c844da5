//! One message on its way through MD5: the state so far, the bytes not yet hashed, and the final padding.

use crate::kernel::{BLOCK_BYTES, INITIAL_STATE, State};
use bytes::{Buf, Bytes};
use md5::block_api::compress;
use std::collections::VecDeque;

/// Between calls, either the backlog is empty, or `partial` is empty and the backlog starts with a whole block.
pub struct Stream {
    state: State,
    /// A block put together from the ends of chunks. It comes before the backlog.
    partial: [u8; BLOCK_BYTES],
    partial_len: usize,
    backlog: VecDeque<Bytes>,
    total_bytes: u64,
}

impl Default for Stream {
    fn default() -> Self {
        Self { state: INITIAL_STATE, partial: [0; _], partial_len: 0, backlog: VecDeque::new(), total_bytes: 0 }
    }
}

impl Stream {
    pub fn push(&mut self, chunk: Bytes) {
        self.total_bytes = self.total_bytes.wrapping_add(chunk.len() as u64);
        self.backlog.push_back(chunk);
        self.reach_block_boundary();
    }

    pub fn total_bytes(&self) -> u64 {
        self.total_bytes
    }

    pub fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    pub fn backlog_exceeds(&self, bytes: usize, chunks: usize) -> bool {
        self.backlog.len() > chunks || self.backlog.iter().map(Bytes::len).sum::<usize>() > bytes
    }

    pub fn state(&self) -> State {
        self.state
    }

    /// The whole blocks that come next and lie together: at least one, if there is a backlog.
    pub fn next_blocks(&self) -> &[u8] {
        self.backlog.front().map_or(&[], |chunk| chunk.as_chunks::<BLOCK_BYTES>().0.as_flattened())
    }

    /// Records that the first `bytes` of `next_blocks` led to `state`.
    pub fn advance(&mut self, bytes: usize, state: State) {
        self.state = state;
        self.backlog[0].advance(bytes);
        self.reach_block_boundary();
    }

    pub fn digest(&self) -> [u8; 16] {
        assert!(!self.has_backlog(), "a digest would leave out the backlog");
        let mut tail = [0; 2 * BLOCK_BYTES];
        tail[..self.partial_len].copy_from_slice(&self.partial[..self.partial_len]);
        tail[self.partial_len] = 0x80;
        let end = (self.partial_len + 1 + size_of::<u64>()).next_multiple_of(BLOCK_BYTES);
        tail[end - size_of::<u64>()..end].copy_from_slice(&self.total_bytes.wrapping_mul(8).to_le_bytes());
        let mut state = self.state;
        compress(&mut state, tail[..end].as_chunks().0);
        std::array::from_fn(|index| state[index / 4].to_le_bytes()[index % 4])
    }

    /// Hashes the blocks that span chunks, which lanes cannot read in place.
    fn reach_block_boundary(&mut self) {
        while let Some(chunk) = self.backlog.front_mut() {
            if self.partial_len == 0 && chunk.len() >= BLOCK_BYTES {
                return;
            }
            let count = chunk.len().min(BLOCK_BYTES - self.partial_len);
            chunk.copy_to_slice(&mut self.partial[self.partial_len..][..count]);
            self.partial_len += count;
            if chunk.is_empty() {
                self.backlog.pop_front();
            }
            if self.partial_len == BLOCK_BYTES {
                compress(&mut self.state, &[self.partial]);
                self.partial_len = 0;
            }
        }
    }
}
