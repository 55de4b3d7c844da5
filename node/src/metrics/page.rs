//! Writing Prometheus's text format.

use ballast_observe::Histogram;
use std::{fmt::Display, time::Duration};

const PREFIX: &str = "ballast_";

pub type Labels<'a> = [(&'static str, &'a dyn Display)];

#[derive(Clone, Default)]
pub struct Page(String);

/// The samples of one metric, which must follow its heading with no other's between them.
pub struct Family<'p> {
    text: &'p mut String,
    name: &'static str,
}

pub trait Number {
    fn to_f64(self) -> f64;
}

impl Page {
    pub fn gauge(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family(name, "gauge", help)
    }

    pub fn counter(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family(name, "counter", help)
    }

    pub fn histogram(&mut self, name: &'static str, help: &str) -> Family<'_> {
        self.family(name, "histogram", help)
    }

    pub fn append(&mut self, other: Self) {
        self.0 += &other.0;
    }

    pub fn into_text(self) -> String {
        self.0
    }

    fn family(&mut self, name: &'static str, kind: &str, help: &str) -> Family<'_> {
        self.0 += &format!("# HELP {PREFIX}{name} {help}\n# TYPE {PREFIX}{name} {kind}\n");
        Family { text: &mut self.0, name }
    }
}

impl Family<'_> {
    pub fn value(mut self, value: impl Number) {
        self.sample("", &[], value);
    }

    pub fn labelled(&mut self, labels: &Labels<'_>, value: impl Number) {
        self.sample("", labels, value);
    }

    /// One sample for each of `items`, told apart by one label.
    pub fn each<L: Display, N: Number>(mut self, label: &'static str, items: impl IntoIterator<Item = (L, N)>) {
        items.into_iter().for_each(|(name, value)| self.sample("", &[(label, &name)], value));
    }

    pub fn distribution(&mut self, label: (&'static str, &dyn Display), histogram: &Histogram) {
        for (bound, count) in histogram.buckets() {
            self.sample("_bucket", &[label, ("le", &bound.to_f64())], count);
        }
        self.sample("_bucket", &[label, ("le", &"+Inf")], histogram.count());
        self.sample("_sum", &[label], histogram.sum());
        self.sample("_count", &[label], histogram.count());
    }

    fn sample(&mut self, suffix: &str, labels: &Labels<'_>, value: impl Number) {
        let escaped = |text: String| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let pairs: Vec<_> = labels.iter().map(|(name, it)| format!("{name}=\"{}\"", escaped(it.to_string()))).collect();
        let labels = if pairs.is_empty() { String::new() } else { format!("{{{}}}", pairs.join(",")) };
        *self.text += &format!("{PREFIX}{}{suffix}{labels} {}\n", self.name, value.to_f64());
    }
}

impl Number for f64 {
    fn to_f64(self) -> f64 {
        self
    }
}

impl Number for u64 {
    fn to_f64(self) -> f64 {
        self as f64
    }
}

impl Number for usize {
    fn to_f64(self) -> f64 {
        self as f64
    }
}

impl Number for bool {
    fn to_f64(self) -> f64 {
        self.into()
    }
}

/// In seconds.
impl Number for Duration {
    fn to_f64(self) -> f64 {
        self.as_secs_f64()
    }
}
