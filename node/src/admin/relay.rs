//! Runs an operation on another node, over the link between members.
//!
//! The node that was called has checked the caller and keeps the record. Members trust each other as they do with data.

use super::{AdminApi, ApiError};
use ballast_cluster::Core;
use ballast_io::CoreHandle;
use ballast_peer::{Message, Service};
use ballast_types::{Format, NodeId};
use serde::{Deserialize, Serialize};
use std::{rc::Rc, time::Duration};

/// Longer than a new disk may take to answer its first read.
const TIMEOUT: Duration = Duration::from_secs(120);

/// A message's head. Its body is the request in JSON.
#[derive(Serialize, Deserialize)]
struct Relayed {
    path: String,
}

/// A message's head. Its body is the reply in JSON.
#[derive(Serialize, Deserialize)]
struct Outcome(Result<(), ApiError>);

impl Format for Relayed {
    const NAME: &'static str = "a relayed admin request";
}

impl Format for Outcome {
    const NAME: &'static str = "the outcome of a relayed admin request";
}

/// A call may land on any core, and each hands it to this one.
pub async fn serve(first: &Core, api: Rc<AdminApi>) {
    let api = CoreHandle::new(api);
    let register = async move |core: Rc<Core>| {
        core.peers.serve(Service::Admin, move |_, request| Box::pin(answer(api.clone(), request)));
    };
    first.node.on_each_core(register).await;
}

async fn answer(api: CoreHandle<AdminApi>, request: Message) -> Message {
    let run = move |api: Rc<AdminApi>| async move {
        let Relayed { path } = Relayed::decode(&request.head).map_err(unavailable)?;
        api.run_relayed(&path, &request.body.concat()).await
    };
    match api.call(run).await.map_err(unavailable).flatten() {
        Ok(reply) => Message { head: Outcome(Ok(())).encode().into(), body: vec![reply.into()] },
        Err(error) => Message::new(Outcome(Err(error)).encode()),
    }
}

/// Takes the whole path and the request in JSON, and gives the reply in JSON. `node` may be this one.
pub async fn send(core: &Core, node: NodeId, path: &str, body: Vec<u8>) -> Result<Vec<u8>, ApiError> {
    if !core.peers.view().nodes.contains_key(&node) {
        return Err(ApiError::NotFound(format!("there is no node {node}")));
    }
    let request = Message { head: Relayed { path: path.into() }.encode().into(), body: vec![body.into()] };
    let reply = core.peers.call(node, Service::Admin, request, TIMEOUT).await.map_err(unavailable)?;
    Outcome::decode(&reply.head).map_err(unavailable)?.0.map(|()| reply.body.concat())
}

fn unavailable(error: impl ToString) -> ApiError {
    ApiError::Unavailable(error.to_string())
}
