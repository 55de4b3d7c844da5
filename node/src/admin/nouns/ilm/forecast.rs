//! What a policy would do, to one object or to all of them.

use super::{file::parse_time, parse};
use crate::admin::{
    ApiError, Host, Operation, Session,
    output::{Progress, Table, size},
};
use ballast_catalog::{Consistency, IlmPolicy, LocalPlacement, Snapshot};
use ballast_grid::{Fate, Forecast, Tally, Target, VersionId};
use ballast_types::{BucketId, Timestamp};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, sync::Arc, time::Duration};

/// One call counts for about this long, and says where to go on.
const SURVEY_SLICE: Duration = Duration::from_secs(1);

/// The policy in `source`, or else the active one, and the time to judge by.
fn setting(
    host: &Host,
    catalog: &Snapshot,
    source: Option<&str>,
    at: Option<&str>,
) -> Result<(Option<Arc<IlmPolicy>>, Timestamp), ApiError> {
    let policy = source.map(|source| parse(host, catalog, source)).transpose()?.or(catalog.ilm().policy.clone());
    Ok((policy, at.map_or(Ok(host.catalog.age_time()), parse_time).map_err(ApiError::Invalid)?))
}

fn version_id(text: Option<String>) -> Result<Option<VersionId>, ApiError> {
    text.map(|text| text.parse().map_err(|_| ApiError::Invalid(format!("{text:?} is not a version id")))).transpose()
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Count {
    /// Empty where there is no policy.
    rule: String,
    fate: Fate,
    versions: u64,
    bytes: u64,
}

#[derive(Clone, Default, Serialize, Deserialize, JsonSchema)]
pub struct Position {
    bucket: u64,
    key: String,
    version_id: Option<String>,
}

/// Count what a policy would move or delete, for about a second, and say where to go on
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Survey {
    policy: Option<String>,
    at: Option<String>,
    /// The `next` of the call before.
    #[serde(default)]
    after: Position,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Surveyed {
    counts: Vec<Count>,
    next: Option<Position>,
}

impl Operation for Survey {
    const PATH: &'static str = "ilm/survey";
    const READ_ONLY: bool = true;
    type Reply = Surveyed;

    async fn run(self, host: &Host) -> Result<Surveyed, ApiError> {
        let (policy, now) = setting(host, &*host.catalog.current().await?, self.policy.as_deref(), self.at.as_deref())?;
        let mut next = Some((BucketId(self.after.bucket), self.after.key, version_id(self.after.version_id)?));
        let (began, mut counts) = (ballast_io::now(), Vec::new());
        while let Some(after) = next.take_if(|_| began.elapsed() < SURVEY_SLICE) {
            let page = host.grid.survey_ilm(policy.as_deref(), after, now).await?;
            counts.extend(page.counts.into_iter().map(|(rule, fate, Tally { versions, bytes })| Count {
                rule,
                fate,
                versions,
                bytes,
            }));
            next = page.next;
        }
        let next =
            next.map(|(bucket, key, id)| Position { bucket: bucket.0, key, version_id: id.map(|id| id.to_string()) });
        Ok(Surveyed { counts: merged(counts), next })
    }
}

fn merged(counts: Vec<Count>) -> Vec<Count> {
    let mut totals = BTreeMap::<(String, Fate), Tally>::new();
    for Count { rule, fate, versions, bytes } in counts {
        *totals.entry((rule, fate)).or_default() += Tally { versions, bytes };
    }
    totals.into_iter().map(|((rule, fate), Tally { versions, bytes })| Count { rule, fate, versions, bytes }).collect()
}

/// Over the whole cluster.
pub fn survey(session: &Session, policy: Option<String>, at: Option<String>) -> anyhow::Result<Vec<Count>> {
    let (mut survey, mut counts, mut progress) =
        (Survey { policy, at, after: Position::default() }, Vec::new(), Progress::default());
    loop {
        let surveyed = session.call(&survey)?;
        counts.extend(surveyed.counts);
        counts = merged(counts);
        let Some(next) = surveyed.next else { return Ok(counts) };
        progress.show(&format!("{} versions counted", counts.iter().map(|count| count.versions).sum::<u64>()));
        survey.after = next;
    }
}

pub fn total(counts: &[Count], fate: Fate) -> Tally {
    let mut total = Tally::default();
    counts
        .iter()
        .filter(|count| count.fate == fate)
        .for_each(|count| total += Tally { versions: count.versions, bytes: count.bytes });
    total
}

fn in_words(fate: Fate) -> &'static str {
    match fate {
        Fate::Stays => "in place",
        Fate::Moves => "to move",
        Fate::Deleted => "to delete",
    }
}

pub fn table(counts: &[Count]) -> Table<4> {
    let cells = |count: &Count| {
        [count.rule.clone(), in_words(count.fate).into(), count.versions.to_string(), size(count.bytes)]
    };
    Table::new(["RULE", "STATE", "VERSIONS", "SIZE"], counts.iter().map(cells))
}

/// Show the rule that one object meets
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Explain {
    pub policy: Option<String>,
    /// As `BUCKET/KEY`.
    pub object: String,
    pub version_id: Option<String>,
    pub at: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Explanation {
    rule: Option<String>,
    placements: Vec<String>,
    fate: Fate,
}

impl Explanation {
    pub fn to_text(&self) -> String {
        let rule = self.rule.as_deref().unwrap_or("none, as no policy is in force");
        format!("Rule: {rule}\nPlacement: {}\nState: {}", self.placements.join(", and "), in_words(self.fate))
    }
}

fn describe(LocalPlacement { protection, pool }: &LocalPlacement) -> String {
    let among = |what: &str, names: &[String]| {
        if names.is_empty() { String::new() } else { format!(" {what} {}", names.join(" or ")) }
    };
    format!("{protection}{}{}", among("in", &pool.sites), among("on", &pool.grades))
}

impl Operation for Explain {
    const PATH: &'static str = "ilm/explain";
    const READ_ONLY: bool = true;
    type Reply = Explanation;

    async fn run(self, host: &Host) -> Result<Explanation, ApiError> {
        let catalog = host.catalog.current().await?;
        let (policy, now) = setting(host, &catalog, self.policy.as_deref(), self.at.as_deref())?;
        let (bucket, key) =
            self.object.split_once('/').ok_or_else(|| ApiError::Invalid("name an object as BUCKET/KEY".into()))?;
        let bucket =
            catalog.bucket(bucket).ok_or_else(|| ApiError::NotFound(format!("there is no bucket {bucket:?}")))?;
        let object = host
            .grid
            .object(&Target::new(bucket, key, Consistency::StrongGlobal), version_id(self.version_id)?)
            .await?;
        let forecast = Forecast::of(catalog.ilm(), policy.as_deref(), bucket, key, &object.version, now);
        let Forecast { verdict, destination, fate } =
            forecast.ok_or_else(|| ApiError::NotFound("that is a delete marker".into()))?;
        let local = destination
            .layout
            .map_or(vec![catalog.settings().protection.to_string()], |layout| layout.iter().map(describe).collect());
        let cloud =
            destination.cloud_pool.and_then(|id| catalog.endpoint(id)).map(|pool| format!("cloud pool {}", pool.name));
        Ok(Explanation {
            rule: verdict.map(|verdict| verdict.rule.name.clone()),
            placements: local.into_iter().chain(cloud).collect(),
            fate,
        })
    }
}
