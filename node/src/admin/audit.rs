//! What the audit log says of a request to the admin address.
//!
//! Text from a request or a reply is hidden unless its field is listed here, so a new operation's secret is safe
//! without anyone having thought of it.

use super::{Caller, routes::PATH_PREFIX};
use ballast_catalog::Snapshot;
use ballast_http::{Request, Status};
use ballast_observe::audit::{self, Stream};
use ballast_types::NodeId;
use serde_json::{Map, Value};

/// Fields that name things.
const NAMES: [&str; 13] = [
    "account_id",
    "bucket",
    "endpoint",
    "grade",
    "group",
    "id",
    "kind",
    "lost_sites",
    "name",
    "path",
    "remote_bucket",
    "tenant",
    "user",
];
/// Shown only once the operation has accepted them. Until then they may be a secret that was put in the wrong place.
const ACCEPTED_VALUES: [&str; 8] =
    ["access_key", "expires", "policy", "quota_bytes", "quota_objects", "region", "storage_class", "value"];
/// Of a reply: the ids of what the operation made.
const MADE: [&str; 3] = ["access_key", "account_id", "id"];
const MAX_ARGUMENTS_BYTES: usize = 64 << 10;
const MAX_REFUSED_ARGUMENTS_BYTES: usize = 1 << 10;
const HIDDEN: &str = "(hidden)";

/// Filled in as the request gets further.
#[derive(Default)]
pub struct Entry {
    pub is_read_only: bool,
    /// The S3 layer has made a record of its own.
    pub is_s3: bool,
    /// The node that ran the operation, if the caller chose one.
    pub node: Option<NodeId>,
    arguments: Map<String, Value>,
    made: Map<String, Value>,
}

impl Entry {
    pub fn note_request(&mut self, body: &[u8]) {
        if !self.is_read_only {
            self.arguments = serde_json::from_slice(body).unwrap_or_default();
        }
    }

    /// People type passwords where the name belongs, so only a name that exists is kept.
    pub fn note_session_request(&mut self, body: &[u8], catalog: &Snapshot) {
        self.note_request(body);
        self.arguments
            .retain(|field, name| field == "name" && name.as_str().is_some_and(|it| catalog.login(it).is_some()));
    }

    pub fn note_reply(&mut self, reply: &[u8]) {
        if !self.is_read_only {
            self.made = serde_json::from_slice(reply).unwrap_or_default();
            self.made.retain(|field, _| MADE.contains(&field.as_str()));
        }
    }

    pub fn record(self, request: &Request, caller: &Caller, status: Status) {
        let is_done = status == Status::Ok;
        let stream = match status {
            _ if self.is_s3 => return,
            Status::Unauthorized | Status::Forbidden | Status::TooManyRequests => Stream::Refused,
            _ if self.is_read_only => Stream::Reads,
            // Only operators write there, so nobody else can push an operator's action out of the log.
            _ if caller.require_operator().is_ok() => Stream::Admin,
            Status::Ok | Status::ServiceUnavailable if caller.tenant().is_ok() => Stream::Writes,
            _ => Stream::Refused,
        };
        let (operation, client) =
            (request.path().strip_prefix(PATH_PREFIX).unwrap_or(request.path()), request.client().address);
        if stream == Stream::Admin {
            tracing::info!(operation, %client, %caller, status = status.code(), "admin request");
        }
        let mut arguments = Value::Object(self.arguments);
        hide_text(&mut arguments, "", is_done);
        if arguments.to_string().len() > if is_done { MAX_ARGUMENTS_BYTES } else { MAX_REFUSED_ARGUMENTS_BYTES } {
            arguments = serde_json::json!({ "too_long": true });
        }
        let Some(mut record) = audit::begin(stream, "admin") else { return };
        record.text("operation", operation).client(client).text("caller", &caller.to_string());
        if let Some(node) = self.node {
            record.json("node", &node);
        }
        record.number("status", status.code().into());
        for (name, fields) in [("arguments", arguments), ("made", self.made.into())] {
            if fields != Value::Object(Map::new()) {
                record.json(name, &fields);
            }
        }
    }
}

fn hide_text(value: &mut Value, field: &str, is_accepted: bool) {
    match value {
        Value::Object(fields) => fields.iter_mut().for_each(|(field, value)| hide_text(value, field, is_accepted)),
        Value::Array(items) => items.iter_mut().for_each(|item| hide_text(item, field, is_accepted)),
        Value::String(_) if NAMES.contains(&field) || is_accepted && ACCEPTED_VALUES.contains(&field) => {}
        Value::String(_) => *value = HIDDEN.into(),
        // A password that a script forgot to quote is refused, and must not show either.
        Value::Number(_) if !is_accepted && !NAMES.contains(&field) => *value = HIDDEN.into(),
        Value::Number(_) | Value::Bool(_) | Value::Null => {}
    }
}
