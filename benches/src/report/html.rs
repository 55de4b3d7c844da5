//! One HTML page with tables and charts. It has no script, and fetches nothing.

use super::{
    Report, Row, align,
    chart::{self, Scale, Series},
    table::{self, Table},
};

pub fn page(reports: &[Report]) -> String {
    let table = if let [report] = reports { table::of_run(report) } else { table::side_by_side(reports) };
    let legend: String = reports.iter().enumerate().map(legend_item).collect();
    let sections: String = align(reports).iter().map(|(title, rows)| section(title, reports, rows)).collect();
    format!(
        "<!doctype html>\n<html lang=\"en\"><meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <title>S3 benchmark</title>\n<style>\n{}</style>\n\
         <h1>S3 benchmark</h1>\n<ul class=\"legend\">{legend}</ul>\n{}\n{sections}</html>\n",
        include_str!("style.css"),
        table_html(&table),
    )
}

pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn legend_item((run, report): (usize, &Report)) -> String {
    let payload = format!("{:?}", report.payload).to_lowercase();
    let details = escape(&format!("{}, {}, {payload} payloads", report.endpoints.join(" "), report.started));
    format!("<li class=\"{}\"><b>{}</b> <span>{details}</span></li>", chart::class(run), escape(&report.label))
}

fn table_html(table: &Table) -> String {
    let line = |(index, cells): (usize, &Vec<String>)| {
        let tag = if index == 0 { "th" } else { "td" };
        let cell = |(column, text): (usize, &String)| {
            let class = if column < table.text_columns { "text" } else { "number" };
            format!("<{tag} class=\"{class}\">{}</{tag}>", escape(text))
        };
        format!("<tr>{}</tr>\n", cells.iter().enumerate().map(cell).collect::<String>())
    };
    let lines: String = table.lines.iter().enumerate().map(line).collect();
    let notes: String = table.notes.iter().map(|note| format!("<p class=\"note\">{}</p>\n", escape(note))).collect();
    format!("<div class=\"scroll\"><table>\n{lines}</table></div>\n{notes}")
}

fn section(title: &str, reports: &[Report], rows: &[Option<Row>]) -> String {
    let series = |values: fn(&Row) -> Vec<f64>| -> Vec<Series> {
        let of_run = |(run, row): (usize, &Option<Row>)| {
            Some(Series { run, label: &reports[run].label, values: values(row.as_ref()?) })
        };
        rows.iter().enumerate().filter_map(of_run).collect()
    };
    let throughput = series(|row| vec![row.figures.per_second]);
    let latency = series(|row| {
        let latency = &row.figures.latency_ms;
        vec![latency.p50, latency.p90, latency.p99, latency.p99_9, latency.max]
    });
    let timeline = series(|row| row.figures.by_second.iter().map(|count| *count as f64).collect());
    let seconds = timeline.iter().map(|series| series.values.len()).max().unwrap_or(0);
    let seconds: Vec<_> = (1..=seconds).map(|second| second.to_string()).collect();
    let percentiles = ["p50", "p90", "p99", "p99.9", "max"].map(String::from);

    let mut figures = vec![
        ("Operations a second", chart::bars(&throughput)),
        ("Latency in ms, on a log scale", chart::lines(&latency, &percentiles, Scale::Log)),
    ];
    if seconds.len() > 1 {
        figures.push(("Operations in each second", chart::lines(&timeline, &seconds, Scale::Linear)));
    }
    let figure =
        |(caption, svg): &(&str, String)| format!("<figure><figcaption>{caption}</figcaption>{svg}</figure>\n");
    format!(
        "<h2>{}</h2>\n<div class=\"charts\">\n{}</div>\n",
        escape(title),
        figures.iter().map(figure).collect::<String>()
    )
}
