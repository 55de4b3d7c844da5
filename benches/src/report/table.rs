//! Results as tables, for a terminal and for the HTML page.

use super::{Report, Row, align, number};
use std::fmt;

const BUSY_ENOUGH_TO_LIMIT: f64 = 0.9;

pub struct Table {
    /// The first is the heading.
    pub lines: Vec<Vec<String>>,
    /// Columns of text come first. The others hold numbers.
    pub text_columns: usize,
    pub notes: Vec<String>,
}

pub fn of_run(report: &Report) -> Table {
    let rows = report.rows();
    let with_server = rows.iter().any(|row| row.workload.server.is_some());
    let mut lines = vec![heading(&["workload"], with_server)];
    lines.extend(rows.iter().map(|row| [vec![row.title.clone()], cells(row, with_server)].concat()));
    Table { lines, text_columns: 1, notes: notes(report) }
}

pub fn side_by_side(reports: &[Report]) -> Table {
    let with_server = reports.iter().flat_map(|report| &report.workloads).any(|workload| workload.server.is_some());
    let mut lines = vec![heading(&["workload", "run", "ratio"], with_server)];
    for (mut title, rows) in align(reports) {
        let baseline = rows[0].as_ref().map(|row| row.figures.per_second).filter(|rate| *rate > 0.0);
        for (report, row) in reports.iter().zip(&rows).filter_map(|(report, row)| Some((report, row.as_ref()?))) {
            let ratio = baseline.map(|baseline| format!("{:.2}x", row.figures.per_second / baseline));
            let start = vec![std::mem::take(&mut title), report.label.clone(), ratio.unwrap_or_default()];
            lines.push([start, cells(row, with_server)].concat());
        }
    }
    let labelled =
        |report: &Report| notes(report).iter().map(|note| format!("{}: {note}", report.label)).collect::<Vec<_>>();
    Table { lines, text_columns: 2, notes: reports.iter().flat_map(labelled).collect() }
}

fn heading(start: &[&str], with_server: bool) -> Vec<String> {
    let server: &[&str] = if with_server { &["CPU µs each", "resident MiB"] } else { &[] };
    let names = [start, &["per second", "MB/s", "p50 ms", "p99 ms", "p99.9 ms", "errors"], server];
    names.concat().into_iter().map(String::from).collect()
}

fn cells(row: &Row, with_server: bool) -> Vec<String> {
    let (figures, latency) = (row.figures, &row.figures.latency_ms);
    let measured = [figures.per_second, figures.megabytes_per_second, latency.p50, latency.p99, latency.p99_9];
    let mut cells = Vec::from(measured.map(|value| if value > 0.0 { number(value) } else { "-".into() }));
    cells.push(figures.error_count().to_string());
    if with_server {
        let used = row.workload.server.as_ref().map(|used| [used.cpu_micros_each, (used.resident_bytes >> 20) as f64]);
        cells.extend(used.map(|used| used.map(number)).unwrap_or_default());
    }
    cells
}

/// What a reader must know before trusting the figures.
fn notes(report: &Report) -> Vec<String> {
    let mut notes = Vec::new();
    for row in report.rows() {
        notes.extend(row.figures.errors.iter().map(|(cause, count)| format!("{}: {count} failed: {cause}", row.title)));
    }
    for workload in &report.workloads {
        let (name, never_sent, busy) = (&workload.name, workload.never_sent, workload.generator_busy);
        if never_sent > 0 {
            notes.push(format!("{name}: fell behind the rate, and {never_sent} operations were never sent"));
        }
        if busy > BUSY_ENOUGH_TO_LIMIT {
            notes.push(format!(
                "{name}: the load generator was {:.0}% busy, and may be the limit",
                busy.min(1.0) * 100.0
            ));
        }
    }
    notes
}

impl fmt::Display for Table {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| self.lines.iter().map(|line| line[column].chars().count()).max().unwrap_or(0);
        for line in &self.lines {
            let pad = |(column, cell): (usize, &String)| {
                let width = width(column);
                if column < self.text_columns { format!("{cell:<width$}") } else { format!("{cell:>width$}") }
            };
            writeln!(out, "{}", line.iter().enumerate().map(pad).collect::<Vec<_>>().join("  ").trim_end())?;
        }
        self.notes.iter().try_for_each(|note| writeln!(out, "note: {note}"))
    }
}
