//! The node's log on standard error, as text or as JSON. A line that a request caused carries that request's id.

use crate::config::Log;
use ballast_observe::RequestId;
use serde_json::Value;
use std::{fmt, io};
use tracing::{
    Event, Subscriber,
    field::{Field, Visit},
};
use tracing_subscriber::{
    fmt::{FmtContext, FormatEvent, FormatFields, format::Writer},
    registry::LookupSpan,
};

pub fn start(log: &Log) {
    let level = log.level.map_or(tracing::Level::INFO, |level| level.0);
    let builder = tracing_subscriber::fmt().with_writer(io::stderr).with_max_level(level);
    // A log that nobody reads any more must not stop the node.
    builder.log_internal_errors(false).event_format(Lines { is_json: log.json }).init();
}

struct Lines {
    is_json: bool,
}

impl<S: Subscriber + for<'a> LookupSpan<'a>, N: for<'a> FormatFields<'a> + 'static> FormatEvent<S, N> for Lines {
    fn format_event(&self, _: &FmtContext<'_, S, N>, mut line: Writer<'_>, event: &Event<'_>) -> fmt::Result {
        let (time, level, mut entry) = (ballast_io::wall_clock(), event.metadata().level(), Entry::default());
        entry.fields.extend(RequestId::current().map(|id| ("request_id", id.to_string().into())));
        event.record(&mut entry);
        if self.is_json {
            write!(line, r#"{{"time":"{time}","level":"{level}","message":{}"#, Value::from(entry.message))?;
            entry.fields.iter().try_for_each(|(name, value)| write!(line, r#","{name}":{value}"#))?;
            return writeln!(line, "}}");
        }
        write!(line, "{time} {level:>5} {}", entry.message.replace(char::is_control, " "))?;
        for (name, value) in &entry.fields {
            match value.as_str() {
                Some(text) if is_one_word(text) => write!(line, " {name}={text}")?,
                Some(text) => write!(line, " {name}={text:?}")?,
                None => write!(line, " {name}={value}")?,
            }
        }
        writeln!(line)
    }
}

/// Anything else is quoted and escaped, so that a key's name cannot pass for another field or another line.
fn is_one_word(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\=".contains(&byte))
}

#[derive(Default)]
struct Entry {
    message: String,
    fields: Vec<(&'static str, Value)>,
}

impl Visit for Entry {
    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        self.record_str(field, &format!("{value:?}"));
    }

    fn record_str(&mut self, field: &Field, value: &str) {
        match field.name() {
            "message" => self.message = value.into(),
            name => self.fields.push((name, value.into())),
        }
    }

    fn record_u64(&mut self, field: &Field, value: u64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_i64(&mut self, field: &Field, value: i64) {
        self.fields.push((field.name(), value.into()));
    }

    fn record_bool(&mut self, field: &Field, value: bool) {
        self.fields.push((field.name(), value.into()));
    }
}
