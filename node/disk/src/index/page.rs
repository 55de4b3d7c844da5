//! The pages of the index, and the cache that holds some of them.
//!
//! ```text
//! | version: 1 | level: 1 | count: 1 | zeros: 29 | entries: 32 each |
//! ```
//!
//! A leaf is at level 0. Above it, an entry is a child's first key and a [`Link`]. A page's checksum lies in the link
//! to it, so an old or misplaced page fails it too.

use super::entry::{self, ENTRY_BYTES, Entry, Key, Value};
use ballast_io::{BLOCK_BYTES, Buffer};
use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize};
use std::collections::HashMap;

const VERSION: u8 = 1;
pub const MAX_PAGE_ENTRIES: u32 = (BLOCK_BYTES / ENTRY_BYTES - 1) as u32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Link {
    pub extent: u32,
    pub page: u32,
    pub checksum: u32,
    pub level: u8,
}

impl Link {
    pub fn to_value(self) -> Value {
        let mut value = Value::default();
        let mut rest = &mut value[..];
        [self.extent, self.page, self.checksum].into_iter().for_each(|field| rest.put_u32(field));
        rest.put_u8(self.level);
        value
    }

    pub fn from_value(value: &Value) -> Self {
        let mut rest = &value[..];
        Self { extent: rest.get_u32(), page: rest.get_u32(), checksum: rest.get_u32(), level: rest.get_u8() }
    }
}

/// Never empty.
#[derive(Clone)]
pub struct Page(Bytes);

impl Page {
    pub fn new(level: u8, entries: &[Entry]) -> Self {
        let mut buffer = Buffer::with_capacity(BLOCK_BYTES);
        buffer.extend_from_slice(&[VERSION, level, entries.len() as u8]);
        buffer.extend_with_zeros(ENTRY_BYTES - buffer.len());
        for (key, value) in entries {
            buffer.extend_from_slice(key);
            buffer.extend_from_slice(value);
        }
        buffer.pad_to_block();
        Self(buffer.freeze())
    }

    /// `None` unless `block` is the page that `link` means.
    pub fn checked(block: Bytes, link: Link) -> Option<Self> {
        let sound = matches!(block[..], [VERSION, level, 1..=127, ..] if level == link.level);
        Some(Self(block)).filter(|page| sound && page.checksum() == link.checksum)
    }

    pub fn checksum(&self) -> u32 {
        crc32c::crc32c(&self.0)
    }

    pub fn block(&self) -> Bytes {
        self.0.clone()
    }

    fn raw_entries(&self) -> &[[u8; ENTRY_BYTES]] {
        &self.0.as_chunks().0[1..=usize::from(self.0[2])]
    }

    pub fn entries(&self) -> impl Iterator<Item = Entry> {
        self.raw_entries().iter().map(entry::split)
    }

    pub fn entries_from(&self, key: &Key) -> impl Iterator<Item = Entry> {
        let entries = self.raw_entries();
        entries[entries.partition_point(|other| entry::key_of(other) < &key[..])..].iter().map(entry::split)
    }

    /// The entry of the child that `key` belongs to, and the first key of the next child.
    pub fn child_for(&self, key: &Key) -> (Entry, Option<Key>) {
        let entries = self.raw_entries();
        let next = entries.partition_point(|other| entry::key_of(other) <= &key[..]).max(1);
        (entry::split(&entries[next - 1]), entries.get(next).map(|next| entry::split(next).0))
    }
}

/// Holds a fixed number of pages. When half of them are new or newly used, the other half goes.
pub struct Cache {
    recent: HashMap<Link, Page>,
    older: HashMap<Link, Page>,
    half: usize,
}

impl Cache {
    pub fn new(bytes: usize) -> Self {
        Self { recent: HashMap::new(), older: HashMap::new(), half: (bytes / BLOCK_BYTES / 2).max(1) }
    }

    pub fn get(&mut self, link: Link) -> Option<Page> {
        self.recent.get(&link).cloned().or_else(|| {
            let page = self.older.remove(&link)?;
            self.insert(link, page.clone());
            Some(page)
        })
    }

    pub fn insert(&mut self, link: Link, page: Page) {
        if self.recent.len() >= self.half {
            std::mem::swap(&mut self.recent, &mut self.older);
            self.recent.clear();
        }
        self.recent.insert(link, page);
    }

    pub fn remove(&mut self, link: Link) {
        self.recent.remove(&link);
        self.older.remove(&link);
    }
}
