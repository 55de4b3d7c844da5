//! Bar and line charts in SVG. Colours come from the page's style sheet.

use super::{html::escape, number};
use std::fmt::Write;

const WIDTH: f64 = 360.0;
const COLOURS: usize = 6;

pub struct Series<'a> {
    pub run: usize,
    pub label: &'a str,
    pub values: Vec<f64>,
}

pub fn class(run: usize) -> String {
    format!("run{}", run % COLOURS)
}

/// A bar for each series, as long as its first value.
pub fn bars(series: &[Series]) -> String {
    const PITCH: f64 = 44.0;
    let most = values(series).fold(f64::MIN_POSITIVE, f64::max);
    let mut shapes = String::new();
    for (index, Series { run, label, values }) in series.iter().enumerate() {
        let (top, length) = (index as f64 * PITCH, values[0] / most * (WIDTH - 70.0));
        _ = write!(
            shapes,
            r#"<text y="{}">{}</text><rect class="{}" y="{}" width="{length:.1}" height="18"/><text class="value" x="{:.1}" y="{}">{}</text>"#,
            top + 13.0,
            escape(label),
            class(*run),
            top + 18.0,
            length + 6.0,
            top + 32.0,
            number(values[0]),
        );
    }
    svg(series.len() as f64 * PITCH, &shapes)
}

#[derive(Clone, Copy)]
pub enum Scale {
    Linear,
    Log,
}

impl Scale {
    /// At least two round values, evenly spaced on this scale, that enclose the series.
    fn ticks(self, series: &[Series]) -> Vec<f64> {
        let most = values(series).fold(1e-3, f64::max);
        match self {
            Self::Linear => {
                let unit = 10f64.powf((most.max(4.0) / 4.0).log10().floor());
                let step = [1.0, 2.0, 5.0].map(|n| n * unit).into_iter().find(|step| step * 4.0 >= most);
                let step = step.unwrap_or(10.0 * unit);
                (0..=(most / step).ceil() as u32).map(|n| f64::from(n) * step).collect()
            }
            Self::Log => {
                let lowest = values(series).fold(most, f64::min).max(1e-3).log10().floor() as i32;
                (lowest..=(most.log10().ceil() as i32).max(lowest + 1)).map(|power| 10f64.powi(power)).collect()
            }
        }
    }

    fn position(self, value: f64) -> f64 {
        match self {
            Self::Linear => value,
            Self::Log => value.max(1e-3).log10(),
        }
    }
}

/// A line for each series, over two or more labelled points.
pub fn lines(series: &[Series], labels: &[String], scale: Scale) -> String {
    let (left, right, top, bottom) = (56.0, WIDTH - 16.0, 10.0, 160.0);
    let ticks = scale.ticks(series);
    let (low, high) = (scale.position(ticks[0]), scale.position(ticks[ticks.len() - 1]));
    let x = |index: usize| left + (right - left) * index as f64 / (labels.len() - 1) as f64;
    let y = |value: f64| bottom - (bottom - top) * (scale.position(value) - low) / (high - low);

    let mut shapes = String::new();
    for tick in ticks {
        let (y, text) = (y(tick), if tick < 100.0 { format!("{}", tick as f32) } else { number(tick) });
        _ = write!(shapes, r#"<line x1="{left}" x2="{right}" y1="{y:.1}" y2="{y:.1}"/>"#);
        _ = write!(shapes, r#"<text x="{}" y="{:.1}" text-anchor="end">{text}</text>"#, left - 6.0, y + 4.0);
    }
    for (index, label) in labels.iter().enumerate().step_by(labels.len().div_ceil(10)) {
        _ = write!(shapes, r#"<text x="{:.1}" y="{}" text-anchor="middle">{label}</text>"#, x(index), bottom + 16.0);
    }
    for Series { run, label, values } in series {
        let points: String =
            values.iter().enumerate().map(|(n, value)| format!("{:.1},{:.1} ", x(n), y(*value))).collect();
        _ = write!(
            shapes,
            r#"<polyline class="{}" points="{points}"><title>{}</title></polyline>"#,
            class(*run),
            escape(label)
        );
    }
    svg(bottom + 22.0, &shapes)
}

fn values(series: &[Series]) -> impl Iterator<Item = f64> {
    series.iter().flat_map(|series| series.values.iter().copied())
}

fn svg(height: f64, shapes: &str) -> String {
    format!(r#"<svg viewBox="0 0 {WIDTH} {height}" role="img">{shapes}</svg>"#)
}
