//! Merging the frozen changes into the tree, for a checkpoint.
//!
//! One pass in key order builds a new tree from the leaves up, and links in whole every old subtree that nothing
//! touches. New pages are appended to the index's extents, and no page of the old tree is overwritten. Every page
//! but the last of its level ends at least half full, which the space budget relies on.

use super::{
    Edits, Index, child_link, edited,
    entry::{Entry, FIRST_KEY, Key},
    page::{Link, Page},
};
use crate::{DiskError, geometry::SIDES, space::Space};
use ballast_io::Device;
use bytes::Bytes;
use futures::future::try_join_all;
use std::{
    cell::RefCell,
    collections::BTreeSet,
    ops::Bound::{self, Excluded, Included, Unbounded},
    rc::Rc,
};

const PAGES_PER_WRITE: usize = 256;

/// A subtree of the old tree, and the keys that belong to it.
struct Subtree {
    link: Link,
    first_key: Key,
    keys: (Bound<Key>, Bound<Key>),
    /// Its top page, if that was read ahead.
    page: Option<Page>,
}

impl Index {
    /// Sets the changes so far aside for [`merge`](Self::merge).
    pub fn freeze(&self) {
        self.frozen.replace(Rc::new(self.recent.take()));
    }

    /// Writes, without a flush, a tree that has the frozen changes and a fresh copy of each page on the way to a key
    /// in `rewrite`. Returns its root.
    pub async fn merge(
        &self,
        device: &Device,
        space: &RefCell<Space>,
        rewrite: &BTreeSet<Key>,
    ) -> Result<Option<Link>, DiskError> {
        let edits = self.frozen.borrow().clone();
        let builder = Builder { index: self, space, levels: Vec::new(), unwritten: Vec::new() };
        Merge { edits: &edits, rewrite, device, builder }.run().await
    }

    /// Call once a checkpoint with this root is durable.
    pub fn install(&self, root: Option<Link>) {
        self.root.set(root);
        self.frozen.take();
        self.edition.set(self.edition.get() + 1);
    }
}

struct Merge<'a> {
    edits: &'a Edits,
    rewrite: &'a BTreeSet<Key>,
    device: &'a Device,
    builder: Builder<'a>,
}

impl Merge<'_> {
    async fn run(mut self) -> Result<Option<Link>, DiskError> {
        let index = self.builder.index;
        let whole = |link| Subtree { link, first_key: FIRST_KEY, keys: (Unbounded, Unbounded), page: None };
        let mut stack = Vec::from_iter(index.root.get().map(whole));
        if stack.is_empty() {
            self.add_entries(edited(std::iter::empty(), self.edits.iter())).await?;
        }
        while let Some(subtree) = stack.pop() {
            let link = subtree.link;
            if !self.touches(&subtree) && self.builder.can_close(link.level) {
                self.builder.add_subtree(subtree.first_key, link)?;
                continue;
            }
            let page = match &subtree.page {
                Some(page) => page.clone(),
                None => index.page(link).await?,
            };
            self.builder.space.borrow_mut().drop_page(link.extent).ok_or(DiskError::Corrupt)?;
            if link.level == 0 {
                index.cache.borrow_mut().remove(link);
                self.add_entries(edited(page.entries(), self.edits.range(subtree.keys))).await?;
            } else {
                stack.extend(self.children(&subtree, &page).await?.into_iter().rev());
            }
        }
        let root = self.builder.finish()?;
        self.write().await?;
        Ok(root)
    }

    fn touches(&self, subtree: &Subtree) -> bool {
        self.edits.range(subtree.keys).next().is_some() || self.rewrite.range(subtree.keys).next().is_some()
    }

    /// Reads the touched children together, as they are likely to lie far apart.
    async fn children(&self, parent: &Subtree, page: &Page) -> Result<Vec<Subtree>, DiskError> {
        let mut children = Vec::<Subtree>::new();
        for (first_key, value) in page.entries() {
            let mut keys = parent.keys;
            if let Some(previous) = children.last_mut() {
                if first_key <= previous.first_key || !std::ops::RangeBounds::contains(&keys, &first_key) {
                    return Err(DiskError::Corrupt);
                }
                (previous.keys.1, keys.0) = (Excluded(first_key), Included(first_key));
            }
            children.push(Subtree { link: child_link(parent.link, &value)?, first_key, keys, page: None });
        }
        let touched = children.iter_mut().filter(|child| self.touches(child));
        try_join_all(
            touched.map(async |child| self.builder.index.page(child.link).await.map(|page| child.page = Some(page))),
        )
        .await?;
        Ok(children)
    }

    async fn add_entries(&mut self, entries: impl Iterator<Item = Entry>) -> Result<(), DiskError> {
        for entry in entries {
            self.builder.add(0, entry)?;
            if self.builder.unwritten.len() >= PAGES_PER_WRITE {
                self.write().await?;
            }
        }
        ballast_io::yield_if_needed().await;
        Ok(())
    }

    async fn write(&mut self) -> Result<(), DiskError> {
        let (pages, layout) = (std::mem::take(&mut self.builder.unwritten), &self.builder.index.layout);
        let writes = pages.chunk_by(|(one, _), (next, _)| one.extent == next.extent).flat_map(|run| {
            let (first, blocks): (Link, Vec<Bytes>) = (run[0].0, run.iter().map(|(_, page)| page.block()).collect());
            SIDES.map(|side| self.device.write(layout.page_offset(side, first.extent, first.page), blocks.clone()))
        });
        try_join_all(writes).await.map(drop).map_err(|error| DiskError::Failed(error.to_string()))
    }
}

/// Builds a tree from left to right.
struct Builder<'a> {
    index: &'a Index,
    space: &'a RefCell<Space>,
    /// For each level, the entries that are not in a page yet. Lower levels hold later keys.
    levels: Vec<Vec<Entry>>,
    unwritten: Vec<(Link, Page)>,
}

impl Builder<'_> {
    fn full(&self) -> usize {
        self.index.layout.geometry.page_entries as usize
    }

    fn waiting(&self, level: u8) -> usize {
        self.levels.get(usize::from(level)).map_or(0, Vec::len)
    }

    fn add(&mut self, level: u8, entry: Entry) -> Result<(), DiskError> {
        self.levels.resize(self.levels.len().max(usize::from(level) + 1), Vec::new());
        self.levels[usize::from(level)].push(entry);
        // Half a page stays behind, so that the level can be closed at any time.
        if self.waiting(level) >= self.full() + self.full() / 2 { self.emit(level, self.full()) } else { Ok(()) }
    }

    fn add_subtree(&mut self, first_key: Key, link: Link) -> Result<(), DiskError> {
        (0..=link.level).try_for_each(|level| self.close(level))?;
        self.add(link.level.checked_add(1).ok_or(DiskError::Corrupt)?, (first_key, link.to_value()))
    }

    /// Whether closing the levels up to `top` leaves no page less than half full.
    fn can_close(&self, top: u8) -> bool {
        let mut from_below = 0;
        (0..=top).all(|level| {
            let entries = self.waiting(level) + from_below;
            from_below = entries.div_ceil(self.full());
            entries == 0 || entries >= self.full() / 2
        })
    }

    fn close(&mut self, level: u8) -> Result<(), DiskError> {
        if self.waiting(level) > self.full() {
            self.emit(level, self.waiting(level) / 2)?;
        }
        if self.waiting(level) > 0 { self.emit(level, self.waiting(level)) } else { Ok(()) }
    }

    fn emit(&mut self, level: u8, count: usize) -> Result<(), DiskError> {
        let entries = &mut self.levels[usize::from(level)];
        let (first_key, page) = (entries[0].0, Page::new(level, &entries[..count]));
        entries.drain(..count);
        let (extent, number) = self.space.borrow_mut().place_page().ok_or(DiskError::Full)?;
        let link = Link { extent, page: number, checksum: page.checksum(), level };
        self.index.cache.borrow_mut().insert(link, page.clone());
        self.unwritten.push((link, page));
        self.add(level.checked_add(1).ok_or(DiskError::Corrupt)?, (first_key, link.to_value()))
    }

    fn finish(&mut self) -> Result<Option<Link>, DiskError> {
        for level in 0..=u8::MAX {
            match self.levels.get(usize::from(level)..) {
                None | Some([]) => return Ok(None),
                Some([top]) if level > 0 && top.len() == 1 => return Ok(Some(Link::from_value(&top[0].1))),
                Some(_) => self.close(level)?,
            }
        }
        Err(DiskError::Corrupt)
    }
}
