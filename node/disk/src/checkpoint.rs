//! The checkpoint: the root of the index and the table of extents, as of one journal frame.
//!
//! Its two copies are written one after the other, so one is always whole. Nothing that the old checkpoint needs
//! is reused until both are new, so either copy leads to the same state.

use crate::{
    Problem, envelope,
    geometry::{Layout, SIDES},
    index::Link,
    journal::Write,
    medium::Medium,
    space::Table,
};
use ballast_io::Device;
use ballast_types::Format;
use serde::{Deserialize, Serialize};
use std::io;

const TAG: u64 = u64::from_le_bytes(*b"CHECKPNT");

#[derive(Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    pub number: u64,
    /// The position of the last frame that it covers.
    pub last_frame: u64,
    pub root: Option<Link>,
    pub table: Table,
}

impl Format for Checkpoint {
    const NAME: &'static str = "the checkpoint";
}

impl Checkpoint {
    pub fn empty(layout: &Layout) -> Self {
        Self { number: 0, last_frame: 0, root: None, table: Table::empty(layout) }
    }

    pub async fn write(&self, device: &Device, layout: &Layout) -> io::Result<()> {
        let sealed = envelope::seal(layout.salt, TAG, self);
        assert!(sealed.len() as u64 <= layout.checkpoint_bytes, "the layout has room for the largest checkpoint");
        for side in SIDES {
            device.write_durably(layout.checkpoint_offset(side), vec![sealed.clone()]).await?;
        }
        Ok(())
    }

    /// Returns the newest intact copy, and the write that would make the other equal to it.
    pub async fn read(medium: &Medium, layout: &Layout) -> Result<(Self, Option<Write>), Problem> {
        let (mut copies, mut unreadable) = (Vec::new(), None);
        for side in SIDES {
            match medium.read_patiently(layout.checkpoint_offset(side), layout.checkpoint_bytes).await {
                Ok(bytes) => copies.extend(envelope::open::<Self>(layout.salt, TAG, &bytes)?.map(|copy| (side, copy))),
                Err(error) => unreadable = Some(Problem::Io(error)),
            }
        }
        let agree = matches!(&copies[..], [(_, front), (_, back)] if front == back);
        let Some((good_side, newest)) = copies.into_iter().max_by_key(|(_, copy)| copy.number) else {
            return Err(unreadable.unwrap_or(Problem::Damaged("neither copy of its checkpoint is intact".into())));
        };
        let stale_side = SIDES.into_iter().find(|side| !agree && *side != good_side);
        let repair =
            stale_side.map(|side| (layout.checkpoint_offset(side), vec![envelope::seal(layout.salt, TAG, &newest)]));
        Ok((newest, repair))
    }
}
