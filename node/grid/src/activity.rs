//! The account that one core's background work gives of itself: its running totals, and the audit log's records of
//! what rules have deleted.

use crate::{
    Conditions, ContentId, Deleted, Grid, GridError, IlmPass, Result, Revision, Row, Target, VersionId,
    logic::uploads::AbortUpload,
};
use ballast_meta::WriteLevel;
use ballast_observe::audit::{self, Record, Stream};
use ballast_types::{TenantId, Timestamp};

/// Since the core started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Activity {
    /// Times that a read met a missing or corrupt shard.
    pub damage_met: u64,
    /// Of shards that repair, drains and rebalancing have written.
    pub moved_bytes: u64,
    pub scrubbed_bytes: u64,
    pub scrub_damaged_shards: u64,
    /// Versions that were removed, or hidden by a marker.
    pub lifecycle_deletions: u64,
    pub ilm_deletions: u64,
    pub aborted_uploads: u64,
    /// Versions that ILM has put where the policy wants them.
    pub ilm_moves: u64,
    /// Not a total: the versions that the latest pass left out of place.
    pub ilm_unfinished: u64,
    pub is_ilm_failing: bool,
}

/// Whose rule it is, and its name.
#[derive(Clone, Copy)]
pub enum Rule<'a> {
    Lifecycle(&'a str),
    Ilm(&'a str),
}

impl Rule<'_> {
    fn begin_record(self, operation: &'static str, owner: Option<(TenantId, &str)>, key: &str) -> Option<Record> {
        let (kind, name) = match self {
            Self::Lifecycle(name) => ("lifecycle", name),
            Self::Ilm(name) => ("ilm", name),
        };
        let mut record = audit::begin(Stream::Writes, kind)?;
        record.word("operation", operation).optional("rule", Some(name));
        if let Some((tenant, bucket)) = owner {
            record.tenant("tenant", tenant).text("bucket", bucket);
        }
        record.text("key", key);
        Some(record)
    }
}

impl Grid {
    pub fn activity(&self) -> Activity {
        *self.activity.borrow()
    }

    pub(crate) fn note_ilm_pass(&self, pass: &IlmPass) {
        let mut activity = self.activity.borrow_mut();
        (activity.ilm_unfinished, activity.is_ilm_failing) = (pass.unfinished, pass.first_error.is_some());
    }

    /// The only way for a rule to delete. It does so only if the version is still as it was `seen`, and
    /// replication has no more need of it.
    pub(crate) async fn delete_by_rule(
        &self,
        rule: Rule<'_>,
        target: &Target,
        id: Option<VersionId>,
        seen: Revision,
    ) -> Result<Deleted> {
        let conditions = Conditions { if_unchanged: Some(seen), if_replicated: true, ..Conditions::default() };
        let outcome = self.delete_object(target, id, conditions, false).await;
        let (operation, version) = match &outcome {
            Ok(Deleted::Removed(version)) => ("DeleteVersion", Some(version)),
            Ok(Deleted::MarkerAdded(marker)) => ("AddDeleteMarker", Some(marker)),
            Err(error) if error.is_outcome_unknown() => ("Delete", None),
            Ok(Deleted::Nothing) | Err(_) => return outcome,
        };
        match rule {
            Rule::Lifecycle(_) => self.activity.borrow_mut().lifecycle_deletions += u64::from(version.is_some()),
            Rule::Ilm(_) => self.activity.borrow_mut().ilm_deletions += u64::from(version.is_some()),
        }
        let owner = Some((target.bucket.tenant, target.bucket.name.as_str()));
        if let Some(mut record) = rule.begin_record(operation, owner, target.row.key()) {
            record
                .optional("version_id", version.map(|version| version.id()).or(id).map(|id| id.to_string()).as_deref());
            match version {
                Some(version) if version.is_marker => record.json("delete_marker", &true),
                Some(version) => record.number("size_bytes", version.size),
                None => record.word("error", "OutcomeUnknown"),
            };
        }
        outcome
    }

    /// Aborts an upload that a lifecycle rule, its age or the deletion of its bucket has ended.
    pub(crate) async fn abort_by_rule(&self, row: &Row, id: ContentId, began: Timestamp, now: Timestamp) -> Result<()> {
        let outcome = self.command(row, WriteLevel::Majority, AbortUpload(id)).await;
        if outcome.is_err() && !outcome.as_ref().is_err_and(GridError::is_outcome_unknown) {
            return outcome;
        }
        self.activity.borrow_mut().aborted_uploads += u64::from(outcome.is_ok());
        let catalog = self.catalog.last_known();
        let bucket = row.bucket().and_then(|id| catalog.bucket_by_id(id));
        let due = bucket.and_then(|bucket| bucket.lifecycle.as_ref()?.upload_due(row.key(), began));
        let rule = Rule::Lifecycle(due.filter(|due| due.at <= now).map_or("", |due| due.rule_id));
        let owner = bucket.map(|bucket| (bucket.tenant, bucket.name.as_str()));
        if let Some(mut record) = rule.begin_record("AbortMultipartUpload", owner, row.key()) {
            record.text("upload_id", &id.to_string()).optional("error", outcome.is_err().then_some("OutcomeUnknown"));
        }
        outcome
    }
}
