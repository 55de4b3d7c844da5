//! The table of extents: what each holds, how much of that is live, and where the next record and page go.
//!
//! An extent is free, then filled once from start to end, and free again only through a checkpoint, which raises its
//! generation.

mod budget;

use crate::{
    Problem,
    geometry::{BLOCK, Layout},
    journal::Change,
    record::Size,
};
use serde::{Deserialize, Serialize};
use std::collections::BTreeSet;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    #[default]
    Free,
    Records,
    Index,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Extent {
    pub role: Role,
    pub generation: u32,
    /// The charges of its live records in bytes, or the number of its live pages.
    pub live: u32,
}

/// An extent that is being filled.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Head {
    pub extent: u32,
    /// Bytes of records, or pages.
    pub filled: u32,
}

/// The part that a checkpoint stores.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    pub extents: Vec<Extent>,
    pub record_head: Option<Head>,
    pub page_head: Option<Head>,
    pub records: u64,
    pub shards: u64,
}

impl Table {
    pub fn empty(layout: &Layout) -> Self {
        let extents = vec![Extent::default(); layout.extents as usize];
        Self { extents, record_head: None, page_head: None, records: 0, shards: 0 }
    }

    /// The extents in `role` that are no longer being filled, with what is live in each.
    fn filled(&self, role: Role) -> impl Iterator<Item = (u32, u32)> {
        let head = if role == Role::Index { self.page_head } else { self.record_head }.map(|head| head.extent);
        let chosen =
            (0..).zip(&self.extents).filter(move |(number, extent)| extent.role == role && Some(*number) != head);
        chosen.map(|(number, extent)| (number, extent.live))
    }

    fn emptied(&self) -> impl Iterator<Item = u32> {
        self.filled(Role::Records)
            .chain(self.filled(Role::Index))
            .filter(|(_, live)| *live == 0)
            .map(|(number, _)| number)
    }

    fn free(&mut self, number: u32) {
        let extent = &mut self.extents[number as usize];
        *extent = Extent { role: Role::Free, generation: extent.generation.wrapping_add(1), live: 0 };
    }
}

/// Who asks for space for records.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Put,
    Move,
}

pub struct Space {
    layout: Layout,
    table: Table,
    /// The lowest goes first: in a file, blocks that have been written before are the cheapest to write.
    free: BTreeSet<u32>,
    index_extents: u64,
    live_bytes: u64,
    /// The records in the checkpoint that is being written, or zero.
    frozen_records: u64,
}

impl Space {
    pub fn new(layout: Layout, table: Table) -> Result<Self, Problem> {
        let fits =
            |head: Option<Head>, limit| head.is_none_or(|head| head.extent < layout.extents && head.filled <= limit);
        if table.extents.len() != layout.extents as usize
            || !fits(table.record_head, layout.geometry.extent_bytes)
            || !fits(table.page_head, layout.pages_per_extent())
        {
            return Err(Problem::Damaged("its checkpoint does not fit its geometry".into()));
        }
        let in_role = |role| (0..).zip(&table.extents).filter(move |(_, extent)| extent.role == role);
        Ok(Self {
            free: in_role(Role::Free).map(|(number, _)| number).collect(),
            index_extents: in_role(Role::Index).count() as u64,
            live_bytes: in_role(Role::Records).map(|(_, extent): (u32, _)| u64::from(extent.live)).sum(),
            frozen_records: 0,
            layout,
            table,
        })
    }

    pub fn table(&self) -> &Table {
        &self.table
    }

    pub fn used_bytes(&self) -> u64 {
        self.live_bytes + self.layout.index_charge_bytes(self.table.records)
    }

    /// Whether the capacity allows these records, now or after compaction.
    pub fn has_capacity_for(&self, sizes: impl Iterator<Item = Size>) -> bool {
        let charge: u64 = sizes.map(|size| u64::from(size.charge()) + self.layout.index_charge_bytes(1)).sum();
        self.used_bytes() + charge <= self.layout.capacity_bytes()
    }

    /// Whether these records can be placed now.
    pub fn has_room_for(&self, sizes: impl Iterator<Item = Size>, purpose: Purpose) -> bool {
        let extent_bytes = self.layout.geometry.extent_bytes;
        let mut filled = self.table.record_head.map_or(extent_bytes, |head| head.filled);
        let (mut opened, mut records) = (0, 0);
        for size in sizes {
            filled = size.placed_from(filled).end;
            if filled > extent_bytes {
                (opened, filled) = (opened + 1, size.placed_from(0).end);
            }
            records += 1;
        }
        match purpose {
            Purpose::Put => {
                self.free.len() as u64 >= opened + self.owed_to_index(records) + self.layout.reserve_extents()
            }
            Purpose::Move => opened == 0 || self.free.len() as u64 >= opened + self.owed_to_index(0),
        }
    }

    /// The free extents that the index may come to need.
    fn owed_to_index(&self, new_records: u64) -> u64 {
        let records = (self.table.records + new_records).max(self.frozen_records);
        let growth = self.layout.max_index_extents(records).saturating_sub(self.index_extents);
        growth.max(self.layout.max_checkpoint_extents(records))
    }

    pub fn is_running_low(&self) -> bool {
        let headroom = (u64::from(self.layout.extents) / 32).clamp(2, 64);
        (self.free.len() as u64) < self.owed_to_index(0) + self.layout.reserve_extents() + headroom
    }

    /// Gives a record its extent and offset. [`has_room_for`](Self::has_room_for) must have allowed it.
    pub fn place_record(&mut self, size: Size) -> (u32, u32) {
        let fits = |head: &Head| size.placed_from(head.filled).end <= self.layout.geometry.extent_bytes;
        let head = self.table.record_head.filter(fits).or_else(|| self.open(Role::Records)).expect("room was checked");
        let span = size.placed_from(head.filled);
        self.table.record_head = Some(Head { filled: span.end, ..head });
        (head.extent, span.start)
    }

    /// Ends a batch on a block boundary, so that the next one does not write to its last block.
    pub fn end_batch(&mut self) -> Option<Head> {
        let head = self.table.record_head.as_mut()?;
        head.filled = head.filled.next_multiple_of(BLOCK as u32);
        Some(*head)
    }

    /// Gives an index page its extent and number.
    pub fn place_page(&mut self) -> Option<(u32, u32)> {
        let fits = |head: &Head| head.filled < self.layout.pages_per_extent();
        let head = self.table.page_head.filter(fits).or_else(|| self.open(Role::Index))?;
        self.table.page_head = Some(Head { filled: head.filled + 1, ..head });
        self.table.extents[head.extent as usize].live += 1;
        Some((head.extent, head.filled))
    }

    pub fn drop_page(&mut self, extent: u32) -> Option<()> {
        let extent = self.table.extents.get_mut(extent as usize).filter(|extent| extent.role == Role::Index)?;
        extent.live = extent.live.checked_sub(1)?;
        Some(())
    }

    fn open(&mut self, role: Role) -> Option<Head> {
        let extent = self.free.pop_first()?;
        self.table.extents[extent as usize].role = role;
        self.index_extents += u64::from(role == Role::Index);
        Some(Head { extent, filled: 0 })
    }

    /// Counts a change. `None` means that it contradicts the table.
    pub fn apply(&mut self, change: &Change) -> Option<()> {
        let is_first = i64::from(change.piece.number == 0);
        for (record, sign) in [(change.new_record(), 1), (change.old_record(), -1)] {
            let Some(record) = record else { continue };
            let charge = sign * record.size(&self.layout.geometry).charge() as i32;
            let extent = self.hold_records(record.slot.extent)?;
            extent.live = extent.live.checked_add_signed(charge)?;
            self.live_bytes = self.live_bytes.checked_add_signed(charge.into())?;
            self.table.records = self.table.records.checked_add_signed(sign.into())?;
            self.table.shards = self.table.shards.checked_add_signed(i64::from(sign) * is_first)?;
        }
        Some(())
    }

    /// Replays the end of a batch.
    pub fn resume_at(&mut self, head: Head) -> Option<()> {
        self.hold_records(head.extent)?;
        self.table.record_head = Some(head);
        (head.filled <= self.layout.geometry.extent_bytes).then_some(())
    }

    /// In replay, the first mention of an extent is what opens it.
    fn hold_records(&mut self, number: u32) -> Option<&mut Extent> {
        let extent = self.table.extents.get_mut(number as usize).filter(|extent| extent.role != Role::Index)?;
        if std::mem::replace(&mut extent.role, Role::Records) == Role::Free {
            self.free.remove(&number);
        }
        Some(extent)
    }

    /// The extent of records that is cheapest to empty, of those with at most `max_live_bytes`.
    pub fn emptiest(&self, max_live_bytes: u32, eligible: impl Fn(u32) -> bool) -> Option<u32> {
        let candidates = self.table.filled(Role::Records).filter(|(_, live)| (1..=max_live_bytes).contains(live));
        candidates.filter(|(number, _)| eligible(*number)).min_by_key(|(_, live)| *live).map(|(number, _)| number)
    }

    pub fn checkpoint_would_free(&self) -> bool {
        let records = self.table.records;
        self.table.emptied().next().is_some()
            || self.index_extents + self.layout.max_checkpoint_extents(records) > self.layout.max_index_extents(records)
    }

    /// Begins a checkpoint. Returns the table as it stands, and the index extents that the checkpoint must empty.
    pub fn freeze(&mut self) -> (Table, BTreeSet<u32>) {
        self.frozen_records = self.table.records;
        let mut filled: Vec<_> = self.table.filled(Role::Index).filter(|(_, live)| *live > 0).collect();
        filled.sort_by_key(|(_, live)| std::cmp::Reverse(*live));
        let kept = self.layout.max_kept_index_extents(self.table.records) as usize;
        (self.table.clone(), filled.into_iter().skip(kept).map(|(number, _)| number).collect())
    }

    /// Adds the new index pages to a frozen table, and frees in it the extents that it does not need. Returns those.
    pub fn complete(&self, frozen: &mut Table) -> Vec<u32> {
        frozen.page_head = self.table.page_head;
        for (then, now) in frozen.extents.iter_mut().zip(&self.table.extents).filter(|(_, now)| now.role == Role::Index)
        {
            *then = *now;
        }
        let emptied: Vec<u32> = frozen.emptied().collect();
        emptied.iter().for_each(|number| frozen.free(*number));
        emptied
    }

    /// Ends a checkpoint that is durable in both copies.
    pub fn release(&mut self, emptied: &[u32]) {
        self.frozen_records = 0;
        for &number in emptied {
            self.index_extents -= u64::from(self.table.extents[number as usize].role == Role::Index);
            self.table.free(number);
            self.free.insert(number);
        }
    }
}
