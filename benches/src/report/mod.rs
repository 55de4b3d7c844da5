//! The results of a run, as they stand in its JSON file. `table` and `html` show them.

mod chart;
pub mod html;
pub mod table;

use crate::{sign::Payload, workload::Operation};
use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::{collections::BTreeMap, path::Path};

pub const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub format: u32,
    pub label: String,
    pub started: String,
    pub endpoints: Vec<String>,
    pub payload: Payload,
    pub workloads: Vec<Measurement>,
}

#[derive(Serialize, Deserialize)]
pub struct Measurement {
    pub name: String,
    pub seconds: f64,
    pub operations: Vec<Figures>,
    pub never_sent: u64,
    /// The throughput of every repeat, in the order they ran. The other figures are those of the median one.
    pub repeats_per_second: Vec<f64>,
    /// The share of its CPUs that the load generator used. Near 1, it may be the limit.
    pub generator_busy: f64,
    pub server: Option<Server>,
}

#[derive(Serialize, Deserialize)]
pub struct Server {
    pub cpu_micros_each: f64,
    pub resident_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Figures {
    pub operation: Operation,
    /// Successes.
    pub count: u64,
    pub per_second: f64,
    pub megabytes_per_second: f64,
    pub latency_ms: Latency,
    /// Counts by cause, over every repeat.
    pub errors: BTreeMap<String, u64>,
    pub by_second: Vec<u64>,
}

#[derive(Serialize, Deserialize)]
pub struct Latency {
    pub p50: f64,
    pub p90: f64,
    pub p99: f64,
    pub p99_9: f64,
    pub max: f64,
}

/// One operation of one workload: a line in a table.
pub struct Row<'a> {
    pub title: String,
    pub workload: &'a Measurement,
    pub figures: &'a Figures,
}

impl Report {
    pub fn read(path: &Path) -> Result<Self> {
        let text = std::fs::read_to_string(path).with_context(|| format!("cannot read {}", path.display()))?;
        let report: Self =
            serde_json::from_str(&text).with_context(|| format!("{} is not from `run --json`", path.display()))?;
        ensure!(
            report.format == FORMAT,
            "{} has format {}, and this version reads {FORMAT}",
            path.display(),
            report.format
        );
        Ok(report)
    }

    pub fn errors(&self) -> u64 {
        self.rows().iter().map(|row| row.figures.error_count()).sum()
    }

    /// Titles are unique in a report, and match across reports of the same workloads.
    pub fn rows(&self) -> Vec<Row<'_>> {
        let mut rows = Vec::new();
        for (index, workload) in self.workloads.iter().enumerate() {
            let earlier = self.workloads[..index].iter().filter(|other| other.name == workload.name).count();
            let again = if earlier == 0 { String::new() } else { format!(" ({})", earlier + 1) };
            for figures in &workload.operations {
                let is_mix = workload.name.split('/').next().is_some_and(|operations| operations.contains(','));
                let part = if is_mix { format!(": {}", figures.operation.name()) } else { String::new() };
                rows.push(Row { title: format!("{}{again}{part}", workload.name), workload, figures });
            }
        }
        rows
    }
}

/// Each title of any report, with the row of each report that has it.
pub fn align(reports: &[Report]) -> Vec<(String, Vec<Option<Row<'_>>>)> {
    let mut aligned: Vec<(String, Vec<Option<Row>>)> = Vec::new();
    for (column, report) in reports.iter().enumerate() {
        for row in report.rows() {
            let line = aligned.iter().position(|(title, _)| *title == row.title).unwrap_or_else(|| {
                aligned.push((row.title.clone(), reports.iter().map(|_| None).collect()));
                aligned.len() - 1
            });
            aligned[line].1[column] = Some(row);
        }
    }
    aligned
}

impl Measurement {
    /// Takes at least one run. Of an even number it keeps the slower of the middle two.
    pub fn median(mut runs: Vec<Self>) -> Self {
        let repeats_per_second = runs.iter().map(Self::per_second).collect();
        runs.sort_by(|a, b| a.per_second().total_cmp(&b.per_second()));
        let mut median = Self { repeats_per_second, ..runs.remove((runs.len() - 1) / 2) };
        // An error is never dropped along with its run.
        for other in runs.into_iter().flat_map(|run| run.operations).filter(|other| other.error_count() > 0) {
            match median.operations.iter_mut().find(|figures| figures.operation == other.operation) {
                Some(figures) => {
                    other.errors.into_iter().for_each(|(cause, n)| *figures.errors.entry(cause).or_default() += n)
                }
                None => median.operations.push(other),
            }
        }
        median
    }

    fn per_second(&self) -> f64 {
        self.operations.iter().map(|figures| figures.per_second).sum()
    }
}

impl Figures {
    pub fn error_count(&self) -> u64 {
        self.errors.values().sum()
    }
}

/// Three significant digits at least, with commas between thousands.
pub fn number(value: f64) -> String {
    match value {
        0.0 => "0".into(),
        ..1.0 => format!("{value:.3}"),
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => {
            let digits = format!("{value:.0}");
            let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
            groups.join(",")
        }
    }
}
