//! A policy file: its grammar, and the checks that it must pass against the cluster as it stands.

use crate::admin::nouns::{endpoint, tenant};
use ballast_catalog::{
    EndpointRole, IlmFilter, IlmPolicy, IlmRule, Ingest, LocalPlacement, Period, Protection, ReferenceTime, Snapshot,
    StoragePool, Tag, TimeSpan,
};
use ballast_grid::Grid;
use ballast_types::Timestamp;
use serde::Deserialize;
use std::{collections::BTreeMap, fmt::Display, str::FromStr};

const MAX_RULES: usize = 256;
const MAX_SOURCE_BYTES: usize = 256 << 10;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    pools: BTreeMap<String, Pool>,
    #[serde(default)]
    rule: Vec<toml::Spanned<Rule>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Pool {
    #[serde(default)]
    sites: Vec<String>,
    #[serde(default)]
    grades: Vec<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Rule {
    name: String,
    #[serde(default)]
    filter: Filter,
    reference: Option<String>,
    ingest: Option<String>,
    period: Vec<FilePeriod>,
    delete_on_day: Option<u32>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Filter {
    tenants: Option<Vec<String>>,
    buckets: Option<Vec<String>>,
    key_prefix: String,
    key_suffix: String,
    larger_than_bytes: Option<u64>,
    smaller_than_bytes: Option<u64>,
    metadata: BTreeMap<String, String>,
    tags: BTreeMap<String, String>,
    ingested_from: Option<toml::Value>,
    ingested_before: Option<toml::Value>,
    accessed_from: Option<toml::Value>,
    accessed_before: Option<toml::Value>,
    noncurrent_only: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FilePeriod {
    from_day: u32,
    #[serde(default)]
    place: Vec<Place>,
    cloud_pool: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Place {
    protection: String,
    pool: Option<String>,
}

/// The error is a clause that starts with the line.
pub fn read(source: &str, grid: &Grid, catalog: &Snapshot) -> Result<IlmPolicy, String> {
    if source.len() > MAX_SOURCE_BYTES {
        return Err("line 1: a policy has at most 256 KiB".into());
    }
    let on_line = |(line, cause): (usize, String)| format!("line {line}: {cause}");
    let file: File = crate::config::file::parse_text(source).map_err(on_line)?;
    let (reader, mut rules) = (Reader { pools: &file.pools, grid, catalog }, Vec::<IlmRule>::new());
    if !(1..=MAX_RULES).contains(&file.rule.len()) {
        return Err(on_line((1, format!("a policy has 1 to {MAX_RULES} rules, each under [[rule]]"))));
    }
    for written in &file.rule {
        let line = crate::config::file::line_at(source.as_bytes(), written.span().start);
        let rule = reader.rule(written.get_ref()).and_then(|rule| check_place_in_policy(rule, &rules, file.rule.len()));
        rules.push(rule.map_err(|cause| on_line((line, format!("rule {:?}: {cause}", written.get_ref().name))))?);
    }
    Ok(IlmPolicy { source: source.into(), rules })
}

fn check_place_in_policy(rule: IlmRule, earlier: &[IlmRule], count: usize) -> Result<IlmRule, String> {
    if rule.name.is_empty() || earlier.iter().any(|other| other.name == rule.name) {
        return Err("each rule needs a name of its own".into());
    }
    match (rule.filter == IlmFilter::default() && rule.reference == ReferenceTime::Ingest, earlier.len() + 1 == count) {
        (true, false) => Err("it matches every object, so the rules after it would never apply".into()),
        (false, true) => Err("the last rule must match every object: give it no filter, and count from ingest".into()),
        _ => Ok(rule),
    }
}

fn word<T: FromStr<Err: Display>>(setting: &str, text: &str) -> Result<T, String> {
    text.parse().map_err(|error| format!("{setting}: {error}"))
}

struct Reader<'a> {
    pools: &'a BTreeMap<String, Pool>,
    grid: &'a Grid,
    catalog: &'a Snapshot,
}

impl Reader<'_> {
    fn rule(&self, rule: &Rule) -> Result<IlmRule, String> {
        let reference = word("reference", rule.reference.as_deref().unwrap_or("ingest"))?;
        let ingest = word("ingest", rule.ingest.as_deref().unwrap_or("balanced"))?;
        if reference == ReferenceTime::Creation && ingest != Ingest::DualCommit {
            return Err("a rule that counts from creation-time needs ingest = \"dual-commit\"".into());
        }
        let days: Vec<_> = rule.period.iter().map(|period| period.from_day).chain(rule.delete_on_day).collect();
        if rule.period.first().is_none_or(|first| first.from_day != 0) || !days.is_sorted_by(|one, next| one < next) {
            return Err(
                "periods must start at from_day = 0 and rise, and delete_on_day must come after the last".into()
            );
        }
        let periods = rule.period.iter().map(|period| self.period(period)).collect::<Result<Vec<_>, _>>()?;
        if ingest == Ingest::Strict && periods[0].cloud_pool.is_some() {
            return Err("strict ingest cannot make a placement in a cloud pool: use balanced or dual-commit".into());
        }
        let (name, delete_on_day) = (rule.name.clone(), rule.delete_on_day);
        Ok(IlmRule { name, filter: self.filter(&rule.filter)?, reference, ingest, periods, delete_on_day })
    }

    fn period(&self, period: &FilePeriod) -> Result<Period, String> {
        let cloud_pool = period.cloud_pool.as_deref().map(|name| match endpoint::find(self.catalog, name) {
            Ok(found) if matches!(found.role, EndpointRole::CloudPool(_)) => Ok(found.id),
            _ => Err(format!("there is no cloud pool {name:?}: register it with `ballast admin endpoint add`")),
        });
        let layout = period.place.iter().map(|place| self.placement(place)).collect::<Result<Vec<_>, _>>()?;
        if layout.is_empty() && cloud_pool.is_none() {
            return Err(format!(
                "the period from day {} keeps objects nowhere: give it place or cloud_pool",
                period.from_day
            ));
        }
        let ilm = self.catalog.ilm();
        let is_in_two = |node| layout.iter().filter(|placement| ilm.is_in_pool(node, &placement.pool)).count() > 1;
        if let Some(node) = self.catalog.nodes().find(|node| is_in_two(node)) {
            return Err(format!(
                "two placements of one period could share a disk, as both their pools have node {}",
                node.id
            ));
        }
        Ok(Period { from_day: period.from_day, layout, cloud_pool: cloud_pool.transpose()? })
    }

    fn placement(&self, place: &Place) -> Result<LocalPlacement, String> {
        let protection: Protection = word("protection", &place.protection)?;
        let pool = match &place.pool {
            None => StoragePool::default(),
            Some(name) => {
                self.pool(name, self.pools.get(name).ok_or_else(|| format!("there is no [pools.{name}]"))?)?
            }
        };
        let inventory = self.grid.pool_inventory(&pool);
        let (needed, present) = (inventory.scheme(protection).width(), inventory.active_disks());
        if present < needed {
            let pool = place.pool.as_ref().map_or("the cluster".into(), |name| format!("pool {name}"));
            return Err(format!("{protection} needs {needed} disks, and {pool} has {present}"));
        }
        Ok(LocalPlacement { protection, pool })
    }

    fn pool(&self, name: &str, Pool { sites, grades }: &Pool) -> Result<StoragePool, String> {
        if let Some(site) = sites.iter().find(|site| self.catalog.nodes().all(|node| node.site != **site)) {
            return Err(format!("pool {name} names the site {site:?}, which has no node"));
        }
        if let Some(grade) =
            grades.iter().find(|grade| self.catalog.nodes().all(|node| self.catalog.ilm().grade(node.id) != *grade))
        {
            return Err(format!(
                "pool {name} names the grade {grade:?}, which no node has: see `ballast admin ilm grade`"
            ));
        }
        Ok(StoragePool { sites: sites.clone(), grades: grades.clone() })
    }

    fn filter(&self, filter: &Filter) -> Result<IlmFilter, String> {
        if [&filter.tenants, &filter.buckets].into_iter().flatten().any(Vec::is_empty) {
            return Err("an empty list of tenants or buckets could mean all or none: leave it out".into());
        }
        let tenants =
            filter.tenants.iter().flatten().map(|name| tenant::find(self.catalog, name).map(|found| found.id));
        let metadata_name = |name: &String| name.to_ascii_lowercase().trim_start_matches("x-amz-meta-").to_owned();
        Ok(IlmFilter {
            tenants: tenants.collect::<Result<_, _>>().map_err(|error| error.to_string())?,
            buckets: filter.buckets.clone().unwrap_or_default(),
            key_prefix: filter.key_prefix.clone(),
            key_suffix: filter.key_suffix.clone(),
            larger_than_bytes: filter.larger_than_bytes,
            smaller_than_bytes: filter.smaller_than_bytes,
            metadata: filter.metadata.iter().map(|(name, value)| (metadata_name(name), value.clone())).collect(),
            tags: filter.tags.iter().map(|(key, value)| Tag { key: key.clone(), value: value.clone() }).collect(),
            ingested: TimeSpan { from: time(&filter.ingested_from)?, before: time(&filter.ingested_before)? },
            accessed: TimeSpan { from: time(&filter.accessed_from)?, before: time(&filter.accessed_before)? },
            noncurrent_only: filter.noncurrent_only,
        })
    }
}

/// Quoted or not.
fn time(value: &Option<toml::Value>) -> Result<Option<Timestamp>, String> {
    value.as_ref().map(|value| parse_time(&value.as_str().map_or_else(|| value.to_string(), Into::into))).transpose()
}

pub fn parse_time(text: &str) -> Result<Timestamp, String> {
    text.parse()
        .map(Timestamp::from_jiff)
        .map_err(|_| format!("{text} is not a time with a zone, such as 2030-01-01T00:00:00Z"))
}
