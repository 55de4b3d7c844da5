//! What arrives from other nodes, on any core.

#[cfg(test)]
mod tests;

use crate::{
    MetaError, export,
    lane::Lane,
    router::Router,
    status,
    wire::{Body, Call, Letter, Mail, Outcome, Reply},
};
use ballast_peer::{MAX_MESSAGE_BYTES, Message, Service};
use ballast_types::{Format, NodeId};
use std::{collections::BTreeMap, rc::Rc};

/// A node takes one snapshot at a time, and this lane keeps track of it.
const RECEIVING_LANE: usize = 0;

pub(crate) fn register(router: &Rc<Router>) {
    let receiver = router.clone();
    router.peers.serve(Service::Raft, move |from, message| {
        match Mail::decode(&message.head) {
            Ok(Mail(letters)) => sort(&receiver, from, letters),
            Err(error) => tracing::warn!(%from, %error, "dropped a message"),
        }
        Box::pin(std::future::ready(Message::default()))
    });
    for service in [Service::Ranges, Service::Snapshots] {
        let answerer = router.clone();
        router.peers.serve(service, move |_, message| {
            let router = answerer.clone();
            Box::pin(async move {
                let reply = match Call::decode(&message.head) {
                    Ok(call) => answer(&router, call).await.encode(),
                    Err(error) => Reply::Refused(error.to_string()).encode(),
                };
                let too_large = || Reply::Outcome(Outcome::Failed(MetaError::OutcomeUnknown), None).encode();
                Message::new(if reply.len() <= MAX_MESSAGE_BYTES { reply } else { too_large() })
            })
        });
    }
}

/// Hands each letter to its replica's lane, and answers those for replicas that do not run here.
fn sort(router: &Router, sender: NodeId, letters: Vec<Letter>) {
    let (node, registry) = (&router.node, router.registry());
    let (mut by_lane, mut returned) = (BTreeMap::<usize, Vec<Letter>>::new(), Vec::new());
    for letter in letters.into_iter().filter(|letter| letter.from.node() == sender && letter.to.node() == node.id) {
        let local = registry.get(letter.range).filter(|local| local.replica == letter.to);
        let body = match (local, &letter.body) {
            (Some(local), Body::Raft(_)) if local.failure.is_some() => Body::Lost,
            (Some(local), _) => {
                by_lane.entry(local.lane).or_default().push(letter);
                continue;
            }
            (None, Body::Raft(_)) => Body::Missing(node.store_id),
            (None, _) => continue,
        };
        returned.push(Letter { range: letter.range, from: letter.to, to: letter.from, body });
    }
    if !returned.is_empty() {
        router.peers.notify(sender, Service::Raft, Message::new(Mail(returned).encode()));
    }
    for (lane, letters) in by_lane {
        let Some(lane) = node.lane(lane) else { continue };
        match lane.local() {
            Some(lane) => lane.deliver(letters),
            // Bounded by what each leader keeps in flight.
            None => _ = lane.post(|lane| lane.deliver(letters)),
        }
    }
}

async fn answer(router: &Router, call: Call) -> Reply {
    match call {
        Call::Request(request) if request.is_too_large() => Reply::Outcome(Outcome::Failed(MetaError::TooLarge), None),
        Call::Request(request) => {
            let outcome = router.serve(request.clone()).await;
            let route = matches!(outcome, Outcome::NotHere).then(|| router.route(request.row()));
            Reply::Outcome(outcome, route.flatten())
        }
        Call::StoreId => Reply::StoreId(router.node.store_id),
        Call::Report => Reply::Report(status::report(&router.node).await),
        Call::Force { range, span } => {
            let lane = router.registry().get(range).map_or(usize::MAX, |local| local.lane);
            on_lane(router, lane, move |lane| lane.force(range, span)).await
        }
        Call::Offer { descriptor, to, progress } => {
            on_lane(router, RECEIVING_LANE, move |lane| lane.consider_offer(descriptor, to, progress)).await
        }
        Call::Chunk { session, number, pairs, is_last } => {
            on_lane(router, RECEIVING_LANE, move |lane| lane.take_chunk(session, number, pairs, is_last)).await
        }
        Call::BeginExport(range) => export::begin(router, range).await.unwrap_or_else(Reply::Refused),
        Call::Export { ticket } => export::next_chunk(router, ticket).await.unwrap_or_else(Reply::Refused),
    }
}

async fn on_lane<F>(router: &Router, lane: usize, work: impl FnOnce(Rc<Lane>) -> F + Send + 'static) -> Reply
where
    F: Future<Output = Result<Reply, String>> + 'static,
{
    Lane::run_on(&router.node, lane, work).await.unwrap_or_else(Reply::Refused)
}
