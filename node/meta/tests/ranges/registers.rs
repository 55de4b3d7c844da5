//! A logic in which each row is a register, and the calls that use it.

use ballast_meta::{Logic, LogicError, Logics, Meta, MetaError, ReadLevel, Txn, View, WriteLevel};
use bytes::Bytes;

const TABLE: u8 = 64;
/// Holds a second copy of each value, so that a range that loses or mixes tables shows it.
const MIRROR: u8 = 200;
/// A command that fails on every replica.
pub const POISON: &[u8] = b"poison";

struct Registers;

fn load(view: &View, row: &[u8]) -> Result<Vec<u8>, LogicError> {
    let (value, mirrored) = (view.get(TABLE, row, &[])?, view.get(MIRROR, row, b"copy")?);
    Ok(if value == mirrored { value.map_or(Vec::new(), |value| value.to_vec()) } else { b"mismatch".to_vec() })
}

impl Logic for Registers {
    /// Swaps the value, and deletes it if the new one is empty.
    fn apply(&self, txn: &mut Txn, row: &[u8], command: &[u8]) -> Result<Vec<u8>, LogicError> {
        assert_ne!(command, POISON);
        let old = load(txn, row)?;
        for (table, suffix) in [(TABLE, &b""[..]), (MIRROR, b"copy")] {
            if command.is_empty() { txn.delete(table, row, suffix) } else { txn.put(table, row, suffix, command) }
        }
        Ok(old)
    }

    fn query(&self, view: &View, row: &[u8], query: &[u8]) -> Result<Vec<u8>, LogicError> {
        if query.is_empty() { load(view, row) } else { Err(LogicError::new("no such query")) }
    }
}

pub fn logics() -> Logics {
    Logics::same(Registers)
}

/// Register 0 is in the system range.
pub fn row(register: u32) -> Vec<u8> {
    [&[u8::from(register > 0)][..], &register.to_be_bytes()].concat()
}

/// Long enough that a few dozen fill a tiny range.
pub fn value(number: u64) -> Bytes {
    number.to_be_bytes().repeat(16).into()
}

fn number(value: Bytes) -> u64 {
    let number = value.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
    assert!(value.is_empty() || value == self::value(number), "a register holds {value:?}");
    number
}

/// Returns the old number. An empty register holds 0.
pub async fn swap(meta: &Meta, register: u32, new: u64, level: WriteLevel) -> Result<u64, MetaError> {
    meta.write(&row(register), if new == 0 { Bytes::new() } else { value(new) }, level).await.map(number)
}

pub async fn get(meta: &Meta, register: u32, level: ReadLevel) -> Result<u64, MetaError> {
    meta.read(&row(register), Bytes::new(), level).await.map(number)
}
