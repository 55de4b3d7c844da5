//! A bucket's lifecycle rules, and when they make things due. Nothing here reads a clock or deletes anything.

use super::bucket::days;
use crate::Tag;
use ballast_types::Timestamp;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lifecycle {
    pub rules: Vec<LifecycleRule>,
    /// `x-amz-transition-default-minimum-object-size` as it was put. There are no transitions for it to act on.
    pub transition_minimum_size: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LifecycleRule {
    pub id: String,
    pub enabled: bool,
    pub filter: LifecycleFilter,
    pub expiration: Option<Expiration>,
    pub noncurrent_expiration: Option<NoncurrentExpiration>,
    pub abort_upload_days: Option<u32>,
}

/// Every part that is present must match.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct LifecycleFilter {
    pub prefix: Option<String>,
    pub tags: Vec<Tag>,
    pub larger_than_bytes: Option<u64>,
    pub smaller_than_bytes: Option<u64>,
    pub form: FilterForm,
}

/// How the client wrote the filter. Tools compare what they get with what they put.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum FilterForm {
    #[default]
    Filter,
    And,
    /// The older form, with `Prefix` directly in the rule.
    RulePrefix,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Expiration {
    Days(u32),
    Date(Timestamp),
    /// Whether to remove a delete marker that has no version left beneath it.
    ExpiredMarkers(bool),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NoncurrentExpiration {
    pub days: u32,
    /// This many of the newest noncurrent versions stay, whatever their age.
    pub keep_newest: Option<u32>,
}

/// What a filter looks at. A delete marker has no tags and a size of zero.
#[derive(Clone, Copy, Debug)]
pub struct LifecycleSubject<'a> {
    pub key: &'a str,
    pub size_bytes: u64,
    pub tags: &'a [Tag],
}

/// The earliest time that any rule gives, and that rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Due<'a> {
    pub at: Timestamp,
    pub rule_id: &'a str,
}

impl LifecycleFilter {
    pub fn matches(&self, subject: LifecycleSubject<'_>) -> bool {
        self.prefix.as_ref().is_none_or(|prefix| subject.key.starts_with(prefix))
            && self.larger_than_bytes.is_none_or(|bound| subject.size_bytes > bound)
            && self.smaller_than_bytes.is_none_or(|bound| subject.size_bytes < bound)
            && self.tags.iter().all(|tag| subject.tags.contains(tag))
    }
}

impl Lifecycle {
    /// When a current version expires.
    pub fn current_due(&self, subject: LifecycleSubject<'_>, written: Timestamp) -> Option<Due<'_>> {
        self.earliest(subject, |rule| match rule.expiration? {
            Expiration::Days(count) => Some(written + days(count)),
            Expiration::Date(date) => Some(date),
            Expiration::ExpiredMarkers(_) => None,
        })
    }

    /// When a noncurrent version or marker goes, given how many noncurrent versions of its key are newer.
    pub fn noncurrent_due(&self, subject: LifecycleSubject<'_>, superseded: Timestamp, newer: u64) -> Option<Due<'_>> {
        self.earliest(subject, |rule| {
            let expiration = rule.noncurrent_expiration?;
            (newer >= u64::from(expiration.keep_newest.unwrap_or(0))).then(|| superseded + days(expiration.days))
        })
    }

    /// When a delete marker goes that is all that is left of its key.
    pub fn lone_marker_due(&self, key: &str, written: Timestamp) -> Option<Due<'_>> {
        self.earliest(LifecycleSubject { key, size_bytes: 0, tags: &[] }, |rule| match rule.expiration? {
            Expiration::Days(count) => Some(written + days(count)),
            Expiration::Date(date) => Some(date),
            Expiration::ExpiredMarkers(remove) => remove.then_some(written),
        })
    }

    /// When an unfinished upload is aborted.
    pub fn upload_due(&self, key: &str, begun: Timestamp) -> Option<Due<'_>> {
        self.earliest(LifecycleSubject { key, size_bytes: 0, tags: &[] }, |rule| {
            Some(begun + days(rule.abort_upload_days?))
        })
    }

    fn earliest(
        &self,
        subject: LifecycleSubject<'_>,
        due: impl Fn(&LifecycleRule) -> Option<Timestamp>,
    ) -> Option<Due<'_>> {
        self.rules
            .iter()
            .filter(|rule| rule.enabled && rule.filter.matches(subject))
            .filter_map(|rule| Some(Due { at: due(rule)?, rule_id: &rule.id }))
            .min_by_key(|due| due.at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const THEN: Timestamp = Timestamp::from_secs(1000);
    const SUBJECT: LifecycleSubject<'_> = LifecycleSubject { key: "k", size_bytes: 5, tags: &[] };

    fn only(rule: LifecycleRule) -> Lifecycle {
        Lifecycle { rules: vec![LifecycleRule { enabled: true, ..rule }], ..Lifecycle::default() }
    }

    #[test]
    fn the_newest_noncurrent_versions_stay_whatever_their_age() {
        let noncurrent_expiration = Some(NoncurrentExpiration { days: 3, keep_newest: Some(2) });
        let lifecycle = only(LifecycleRule { noncurrent_expiration, ..LifecycleRule::default() });
        let due = |newer| lifecycle.noncurrent_due(SUBJECT, THEN, newer).map(|due| due.at);
        assert_eq!([due(1), due(2)], [None, Some(THEN + days(3))]);
        assert_eq!(lifecycle.current_due(SUBJECT, THEN), None);
    }

    #[test]
    fn a_lone_marker_goes_at_once_or_with_the_rules_days() {
        for (expiration, wanted) in [
            (Expiration::ExpiredMarkers(true), Some(THEN)),
            (Expiration::ExpiredMarkers(false), None),
            (Expiration::Days(2), Some(THEN + days(2))),
        ] {
            let lifecycle = only(LifecycleRule { expiration: Some(expiration), ..LifecycleRule::default() });
            assert_eq!(lifecycle.lone_marker_due("k", THEN).map(|due| due.at), wanted);
        }
    }
}
