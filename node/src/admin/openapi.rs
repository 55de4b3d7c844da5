//! The OpenAPI document of the admin API, made from its table of operations and their types.

use super::{
    ApiError, Callers, Host, Operation, Routes,
    routes::{PATH_PREFIX, Route, Run},
};
use clap::Args;
use schemars::{JsonSchema, Schema, generate::SchemaSettings};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

const FAILURES: [(&str, &str); 7] = [
    ("400", "The request is malformed"),
    ("401", "The token or the password is missing or wrong"),
    ("403", "The caller may not do this"),
    ("404", "What it names does not exist"),
    ("409", "The state of the cluster forbids it"),
    ("429", "There have been too many attempts"),
    ("503", "The node is starting or lacks a majority; a change may or may not have been made"),
];
const DESCRIPTION: &str = "The bearer token is a node's admin token, or one from session/open. `x-callers` says who \
    may call an operation: `operators` (the admin token and operators' logins), `tenants` (a tenant's logins too, \
    whose `tenant` is filled in), `sessions` (any login) or `anyone`.";

/// Get this document
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct GetDocument {}

impl Operation for GetDocument {
    const PATH: &'static str = "openapi.json";
    const READ_ONLY: bool = true;
    type Reply = Value;

    async fn run(self, _: &Host) -> Result<Value, ApiError> {
        Ok(document())
    }
}

/// Each is whole in itself, so that the names of Rust's types stay out of the API.
pub fn schemas<Request: JsonSchema, Reply: JsonSchema>() -> (Schema, Schema) {
    let settings = || SchemaSettings::draft2020_12().with(|it| (it.inline_subschemas, it.meta_schema) = (true, None));
    let mut request = settings().for_deserialize().into_generator().into_root_schema_for::<Request>();
    let mut reply = settings().for_serialize().into_generator().into_root_schema_for::<Reply>();
    for schema in [&mut request, &mut reply] {
        schema.remove("title");
    }
    (request, reply)
}

pub fn document() -> Value {
    let (routes, commands) = (Routes::all(), super::Command::augment_args(clap::Command::new("admin")));
    let item = |(path, route)| (format!("{PATH_PREFIX}{path}"), path_item(path, route, &commands));
    let error = json!({ "type": "object", "properties": { "error": { "type": "string" } }, "required": ["error"] });
    let failure =
        |(status, why): (&str, &str)| (status.into(), json!({ "description": why, "content": content(&error) }));
    let node = json!({
        "name": "node",
        "in": "query",
        "description": "For operators: pass the request on to the node with this id",
        "schema": { "type": "integer" },
    });
    json!({
        "openapi": "3.1.0",
        "info": { "title": "Ballast admin API", "version": env!("CARGO_PKG_VERSION"), "description": DESCRIPTION },
        "security": [{ "token": [] }],
        "components": {
            "securitySchemes": { "token": { "type": "http", "scheme": "bearer" } },
            "parameters": { "node": node },
            "responses": Map::from_iter(FAILURES.map(failure)),
        },
        "paths": routes.iter().map(item).collect::<Map<_, _>>(),
    })
}

fn path_item(path: &str, route: &Route, commands: &clap::Command) -> Value {
    let (mut request, reply) = (route.schemas)();
    let command = path.split('/').try_fold(commands, |command, word| command.find_subcommand(word));
    let help = command.and_then(clap::Command::get_about).map(|about| about.to_string().into());
    let failure =
        |(status, _): (&str, _)| (status.into(), json!({ "$ref": format!("#/components/responses/{status}") }));
    let mut post = json!({
        "operationId": path.replace(['/', '.'], "-"),
        "summary": request.remove("description").or(help),
        "tags": [path.split('/').next()],
        "x-callers": route.callers,
        "responses": Map::from_iter(FAILURES.map(failure)),
    });
    post["responses"]["200"] = json!({ "description": "Done", "content": content(&reply) });
    if matches!(route.run, Run::OnNode(_)) {
        post["parameters"] = json!([{ "$ref": "#/components/parameters/node" }]);
    }
    if route.callers == Callers::Anyone {
        post["security"] = json!([]);
    }
    let (mut item, needs_body) = (json!({}), request.get("required").is_some());
    if route.read_only && !needs_body {
        item["get"] = post.clone();
        item["get"]["operationId"] = format!("get-{}", path.replace(['/', '.'], "-")).into();
    }
    post["requestBody"] = json!({ "required": needs_body, "content": content(&request) });
    item["post"] = post;
    item
}

fn content(schema: &impl Serialize) -> Value {
    json!({ "application/json": { "schema": schema } })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_operation_has_a_summary_and_those_of_tenants_name_a_tenant() {
        for (path, item) in document()["paths"].as_object().unwrap() {
            let operation = &item["post"];
            assert!(operation["summary"].is_string(), "{path} needs a doc comment");
            let fields = &operation["requestBody"]["content"]["application/json"]["schema"]["properties"];
            assert!(operation["x-callers"] != "tenants" || fields["tenant"].is_object(), "{path}");
        }
    }
}
