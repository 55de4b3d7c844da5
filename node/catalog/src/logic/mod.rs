//! The system range's state machine: commands edit records, and queries give nodes their copies.

mod buckets;
mod edit;
mod feed;
mod ilm;
mod members;
mod replication;
mod restore;
mod tenants;
#[cfg(test)]
mod tests;

pub(crate) use feed::{Page, Query, Update};
pub use restore::Heir;

use crate::{
    Change, MemberChange, Outcome, Refusal, Revision, Setting, Settings,
    keyring::SealedKeys,
    records::{Absence, ClockMark, Key},
};
use ballast_meta::{Logic, LogicError, Txn, View};
use ballast_types::{Format, NodeId};
use edit::{Edit, Failure};
use serde::{Deserialize, Serialize};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    /// The mark is the time by the node that asks.
    Change(Change, ClockMark),
    /// Does nothing in a cluster that is founded already.
    Found(Settings, SealedKeys, MemberChange),
    RotateKeys(SealedKeys),
    MarkAbsent(NodeId),
    MarkPresent(NodeId),
    MarkClock(ClockMark),
}

impl Format for Command {
    const NAME: &'static str = "a catalog command";
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Reply {
    /// The catalog's revision once the command was applied or refused.
    pub revision: Revision,
    pub outcome: Result<Outcome, Refusal>,
}

impl Format for Reply {
    const NAME: &'static str = "the reply to a catalog command";
}

pub struct SystemLogic;

impl Logic for SystemLogic {
    fn apply(&self, txn: &mut Txn, _row: &[u8], command: &[u8]) -> Result<Vec<u8>, LogicError> {
        let mut edit = Edit::begin(txn)?;
        let reply = match run(&mut edit, Command::decode(command)?) {
            Ok(outcome) => Reply { revision: edit.commit(), outcome: Ok(outcome) },
            Err(Failure::Refused(refusal)) => Reply { revision: edit.abandon(), outcome: Err(refusal) },
            Err(Failure::Damaged(error)) => return Err(error),
        };
        Ok(reply.encode())
    }

    fn query(&self, view: &View, _row: &[u8], query: &[u8]) -> Result<Vec<u8>, LogicError> {
        Ok(feed::answer(view, Query::decode(query)?)?.encode())
    }
}

fn run(edit: &mut Edit, command: Command) -> Result<Outcome, Failure> {
    match command {
        Command::Change(Change::Setting(setting), _) => change_setting(edit, setting)?,
        Command::Change(Change::Member(change), _) => return members::change(edit, change),
        Command::Change(Change::Tenant(id, change), _) => tenants::change(edit, id, change)?,
        Command::Change(Change::CreateBucket(new), mark) => return buckets::create(edit, new, mark),
        Command::Change(Change::Bucket(id, change), mark) => return buckets::change(edit, id, change, mark.time),
        Command::Change(Change::Ilm(change), mark) => ilm::change(edit, change, mark)?,
        Command::Change(Change::Endpoint(change), _) => ilm::change_endpoint(edit, change)?,
        Command::Change(Change::Login(change), _) => tenants::change_login(edit, change)?,
        Command::Change(Change::AcceptRestore, _) => edit.delete(Key::RestoreHold()),
        Command::Found(settings, keys, first_node) => {
            if !edit.has(&Key::SealedKeys())? {
                edit.put(settings);
                edit.put(keys);
                return members::change(edit, first_node);
            }
        }
        Command::RotateKeys(keys) => {
            let old = edit.get::<SealedKeys>(&Key::SealedKeys())?;
            if old.and_then(|old| old.cluster_key.generation.checked_add(1)) != Some(keys.cluster_key.generation) {
                return Err(Refusal::KeyRotatedMeanwhile.into());
            }
            edit.put(keys);
        }
        Command::MarkAbsent(node) => {
            if !edit.has(&Key::Absence(node))? {
                edit.put(Absence { node, since: edit.revision() });
            }
        }
        Command::MarkPresent(node) => edit.delete(Key::Absence(node)),
        Command::MarkClock(mark) => mark_clock(edit, mark)?,
    }
    Ok(Outcome::Done)
}

/// A mark that arrives late does not take back a later one.
fn mark_clock(edit: &mut Edit, mark: ClockMark) -> Result<(), Failure> {
    let last = edit.get::<ClockMark>(&Key::ClockMark(mark.kind, mark.node))?;
    if last.is_none_or(|last| (last.setting, last.time) <= (mark.setting, mark.time)) {
        edit.put(mark);
    }
    Ok(())
}

fn change_setting(edit: &mut Edit, setting: Setting) -> Result<(), Failure> {
    let mut settings = edit.settings()?;
    settings.set(setting);
    settings.check()?;
    edit.put(settings);
    Ok(())
}

impl Settings {
    pub fn check(&self) -> Result<(), Refusal> {
        if ![1, 3, 5, 7].contains(&self.voters) {
            return Err(Refusal::Invalid(format!("a range has 1, 3, 5 or 7 voters, not {}", self.voters)));
        }
        check_name("region", &self.region, "-_.")
    }
}

/// Names appear in ARNs, signatures and logs, so they hold nothing that is special in any of those.
fn check_name(what: &str, name: &str, punctuation: &str) -> Result<(), Refusal> {
    if (1..=128).contains(&name.len()) && name.chars().all(|c| c.is_ascii_alphanumeric() || punctuation.contains(c)) {
        return Ok(());
    }
    Err(Refusal::Invalid(format!(
        "{name:?} cannot name a {what}: use 1 to 128 letters, digits or any of {punctuation}"
    )))
}
