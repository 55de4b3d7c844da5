//! The index of records: a copy-on-write B+ tree on the device, under the changes since the last checkpoint.
//!
//! Readers take no lock. One that a checkpoint overtakes starts again from the new root.

pub mod entry;
mod merge;
mod page;

pub use page::{Link, MAX_PAGE_ENTRIES};

use crate::{
    DiskError,
    geometry::{BLOCK, Layout, SIDES, Side},
    journal::Change,
    medium::Medium,
    record::Record,
};
use entry::{Entry, FIRST_KEY, Key, Value};
use page::{Cache, Page};
use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    ops::RangeInclusive,
    rc::Rc,
};

/// How often each copy of a page is tried before a read of it fails.
const READ_ROUNDS: usize = 3;

/// `None` removes the key.
type Edits = BTreeMap<Key, Option<Value>>;

pub struct Index {
    medium: Medium,
    layout: Layout,
    root: Cell<Option<Link>>,
    /// Rises with each checkpoint.
    edition: Cell<u64>,
    recent: RefCell<Edits>,
    /// What the checkpoint under way is merging into the tree.
    frozen: RefCell<Rc<Edits>>,
    cache: RefCell<Cache>,
}

/// The way from the root to one page.
#[derive(Default)]
struct Descent {
    /// Each page on the way, with its first key.
    path: Vec<(Key, Link)>,
    /// The last of them. `None` if the tree is empty.
    page: Option<Page>,
    /// Where the next page at that level starts.
    next: Option<Key>,
}

impl Index {
    pub fn new(medium: Medium, layout: Layout, root: Option<Link>, cache_bytes: usize) -> Self {
        let (root, cache) = (Cell::new(root), RefCell::new(Cache::new(cache_bytes)));
        Self {
            medium,
            layout,
            root,
            edition: Cell::new(0),
            recent: RefCell::default(),
            frozen: RefCell::default(),
            cache,
        }
    }

    pub fn apply(&self, change: &Change) {
        let mut recent = self.recent.borrow_mut();
        for (key, _) in change.old_record().iter().flat_map(entry::entries_of) {
            recent.insert(key, None);
        }
        for (key, value) in change.new_record().iter().flat_map(entry::entries_of) {
            recent.insert(key, Some(value));
        }
    }

    /// How many keys wait in memory for the next checkpoint.
    pub fn recent_keys(&self) -> usize {
        self.recent.borrow().len()
    }

    /// Returns the first `limit` things that `pick` makes of the records under `keys`. Each record is current at the
    /// moment when `pick` sees it.
    pub async fn scan<T>(
        &self,
        keys: RangeInclusive<Key>,
        limit: usize,
        mut pick: impl FnMut(Record) -> Option<T>,
    ) -> Result<Vec<T>, DiskError> {
        let (mut found, mut cursor) = (Vec::new(), Some(*keys.start()));
        while let Some(from) = cursor.filter(|from| from <= keys.end() && found.len() < limit) {
            let Descent { page, next, .. } = self.descend(&from, 0).await?;
            let (frozen, recent) = (self.frozen.borrow(), self.recent.borrow());
            let stored = page.iter().flat_map(|leaf| leaf.entries_from(&from));
            let current = edited(edited(stored, frozen.range(from..=*keys.end())), recent.range(from..=*keys.end()));
            for entry in current.take_while(|(key, _)| key <= keys.end() && next.is_none_or(|next| *key < next)) {
                let record = Some(entry::record_of(&entry)).filter(|record| record.is_inside(&self.layout));
                found.extend(pick(record.ok_or(DiskError::Corrupt)?));
                if found.len() == limit {
                    break;
                }
            }
            cursor = next;
        }
        Ok(found)
    }

    pub fn walk(&self) -> Walk<'_> {
        Walk { index: self, cursor: Some(FIRST_KEY) }
    }

    /// How many of a page's two copies are unreadable or wrong.
    pub async fn spoiled_copies(&self, link: Link) -> usize {
        let [front, back] = SIDES.map(|side| self.read_copy(link, side));
        usize::from(front.await.is_err()) + usize::from(back.await.is_err())
    }

    /// The result holds for the current root until the caller next waits.
    async fn descend(&self, key: &Key, level: u8) -> Result<Descent, DiskError> {
        loop {
            let edition = self.edition.get();
            let descent = self.descend_once(key, level).await;
            if edition == self.edition.get() {
                return descent;
            }
        }
    }

    async fn descend_once(&self, key: &Key, level: u8) -> Result<Descent, DiskError> {
        let mut descent = Descent::default();
        let mut step = self.root.get().map(|root| (FIRST_KEY, root));
        while let Some((first_key, link)) = step.take() {
            let page = self.page(link).await?;
            if link.level > level {
                let ((child_key, value), next) = page.child_for(key);
                step = Some((child_key, child_link(link, &value)?));
                descent.next = next.or(descent.next);
            }
            descent.path.push((first_key, link));
            descent.page = Some(page);
        }
        Ok(descent)
    }

    async fn page(&self, link: Link) -> Result<Page, DiskError> {
        if let Some(page) = self.cache.borrow_mut().get(link) {
            return Ok(page);
        }
        let mut failure = DiskError::Corrupt;
        for side in std::iter::repeat_n(SIDES, READ_ROUNDS).flatten() {
            match self.read_copy(link, side).await {
                Ok(page) => {
                    self.cache.borrow_mut().insert(link, page.clone());
                    return Ok(page);
                }
                Err(DiskError::Corrupt) => {}
                Err(unreadable) => failure = unreadable,
            }
        }
        Err(failure)
    }

    async fn read_copy(&self, link: Link, side: Side) -> Result<Page, DiskError> {
        let read = self.medium.read(self.layout.page_offset(side, link.extent, link.page), BLOCK).await;
        Page::checked(read.map_err(|error| DiskError::Unreadable(error.to_string()))?, link).ok_or(DiskError::Corrupt)
    }
}

/// Goes through every page of the tree, reading only those above the leaves. Checkpoints may overtake it.
pub struct Walk<'a> {
    index: &'a Index,
    cursor: Option<Key>,
}

impl Walk<'_> {
    /// The next few pages, each with a key that leads to it.
    pub async fn next(&mut self) -> Result<Option<Vec<(Key, Link)>>, DiskError> {
        let Some(from) = self.cursor else { return Ok(None) };
        let Descent { mut path, page, next } = self.index.descend(&from, 1).await?;
        let has_children = path.last().is_some_and(|(_, link)| link.level > 0);
        path.retain(|(first_key, _)| *first_key >= from);
        let children = page.iter().filter(|_| has_children).flat_map(Page::entries);
        path.extend(children.map(|(key, value)| (key, Link::from_value(&value))));
        self.cursor = next;
        Ok(Some(path))
    }
}

/// Levels fall by one, so no content of the device can make a descent endless.
fn child_link(parent: Link, value: &Value) -> Result<Link, DiskError> {
    Some(Link::from_value(value))
        .filter(|child| Some(child.level) == parent.level.checked_sub(1))
        .ok_or(DiskError::Corrupt)
}

/// Lays `edits` over `entries`. Both are in the order of their keys.
fn edited<'a>(
    entries: impl Iterator<Item = Entry>,
    edits: impl Iterator<Item = (&'a Key, &'a Option<Value>)>,
) -> impl Iterator<Item = Entry> {
    let (mut entries, mut edits) = (entries.peekable(), edits.peekable());
    std::iter::from_fn(move || {
        while let Some((key, value)) = edits.next_if(|(key, _)| entries.peek().is_none_or(|(other, _)| *key <= other)) {
            entries.next_if(|(other, _)| other == key);
            if let Some(value) = value {
                return Some((*key, *value));
            }
        }
        entries.next()
    })
}
