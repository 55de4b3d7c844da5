//! Streaming a range to a replica that is new, or too far behind for the log.
//!
//! The sender reads one chunk, and waits for it to be written before it reads the next. The receiver writes into a
//! space of its own, so the replica that it has stays whole until the new one is.

use super::Lane;
use crate::{
    Chunk, LogicError,
    machine::{
        lifecycle,
        records::{Garbage, Holding, Progress, Stored},
    },
    range::{Descriptor, MAX_COUNTER, RangeId, ReplicaId},
    wire::{Call, Reply},
};
use ballast_io::{Instant, now};
use std::{rc::Rc, time::Duration};

const OFFER_TIMEOUT: Duration = Duration::from_secs(3);
const CHUNK_TIMEOUT: Duration = Duration::from_secs(30);
/// A receiver that hears nothing for this long takes another offer.
const SENDER_SILENCE: Duration = Duration::from_secs(5);

/// The one snapshot that the node is receiving.
pub(super) struct Incoming {
    session: u64,
    next_chunk: u64,
    /// `None` while a call is being handled.
    idle: Option<(Instant, Garbage, Stored)>,
}

impl Lane {
    /// Returns the index that the replica now has, at least.
    pub(super) async fn send_snapshot(&self, range: RangeId, to: ReplicaId) -> Result<u64, String> {
        let _sending = self.sending.lock().await;
        if !self.router.peers.view().is_up(to.node()) {
            return Err("its node is down".into());
        }
        let export = self.node.on_store(&self.node.background, move |store| {
            let snapshot = store.snapshot();
            let Stored { holding, progress } = Stored::load(&*snapshot, range)?;
            Ok::<_, LogicError>((
                snapshot.export_span(holding.space, &holding.descriptor.span),
                holding.descriptor,
                progress,
            ))
        });
        let (mut pairs, descriptor, progress) = export.await.map_err(|error| error.to_string())?;
        let Reply::Session(session) = self.call(to, Call::Offer { descriptor, to, progress }, OFFER_TIMEOUT).await?
        else {
            return Ok(progress.applied.index);
        };
        for number in 0.. {
            let chunk_bytes = self.node.options.snapshot_chunk_bytes;
            let read =
                self.node.background.run(move || Chunk::read(&mut pairs, chunk_bytes).map(|chunk| (chunk, pairs)));
            let ((chunk, is_last), rest) = read.await.map_err(|error| error.to_string())?;
            self.call(to, Call::Chunk { session, number, pairs: chunk, is_last }, CHUNK_TIMEOUT).await?;
            if is_last {
                break;
            }
            pairs = rest;
        }
        Ok(progress.applied.index)
    }

    async fn call(&self, to: ReplicaId, call: Call, limit: Duration) -> Result<Reply, String> {
        match self.router.call(to.node(), &call, limit).await.map_err(|error| error.to_string())? {
            Reply::Refused(cause) => Err(cause),
            reply => Ok(reply),
        }
    }

    pub async fn consider_offer(
        self: Rc<Self>,
        descriptor: Descriptor,
        to: ReplicaId,
        progress: Progress,
    ) -> Result<Reply, String> {
        let (range, applied) = (descriptor.id, progress.applied);
        let is_mine =
            to.node() == self.node.id && descriptor.replica(to).is_some_and(|mine| mine.store == self.node.store_id);
        let is_sound =
            descriptor.is_valid() && [applied.term, applied.index].iter().all(|n| (1..MAX_COUNTER).contains(n));
        if !is_mine || !is_sound {
            return Err("the snapshot is not for this store".into());
        }
        if self.incoming.borrow().is_some() || self.node.failure().is_some() {
            return Err("the node is busy".into());
        }
        // From here until the install, replicas can only lose rows, so this stays true.
        let registry = self.router.registry();
        if registry.overlapping(&descriptor.span).any(|local| local.descriptor.id != range) {
            return Err("another replica still has some of its rows".into());
        }
        if registry.get(range).is_some_and(|local| local.descriptor.span.start != descriptor.span.start) {
            return Err("the range starts at another row".into());
        }
        let session = ballast_io::random();
        self.incoming.replace(Some(Incoming { session, next_chunk: 0, idle: None }));
        let staging = self.node.on_store(&self.node.background, move |store| {
            let staged = lifecycle::stage(store, &descriptor, to, applied.index)?;
            Ok::<_, LogicError>(staged.map(|staged| {
                let holding = Holding::new(to, staged.space, descriptor, &progress);
                (staged, Stored { holding, progress })
            }))
        });
        let staged = staging.await;
        self.incoming.take();
        let Some((staged, stored)) = staged.map_err(|error| error.to_string())? else { return Ok(Reply::Done) };
        self.incoming.replace(Some(Incoming { session, next_chunk: 0, idle: Some((now(), staged, stored)) }));
        Ok(Reply::Session(session))
    }

    pub async fn take_chunk(
        self: Rc<Self>,
        session: u64,
        number: u64,
        pairs: Chunk,
        is_last: bool,
    ) -> Result<Reply, String> {
        let is_expected = |incoming: &&mut Incoming| (incoming.session, incoming.next_chunk) == (session, number);
        let idle = self.incoming.borrow_mut().as_mut().filter(is_expected).and_then(|incoming| incoming.idle.take());
        let (_, staged, stored) = idle.ok_or("the snapshot has been abandoned")?;
        let target = staged.clone();
        let write = self.node.on_store(&self.node.background, move |store| {
            store
                .write(pairs.into_batch(target.space, &target.span).ok_or("a key lies outside the range")?)
                .map_err(|error| error.to_string())
        });
        let outcome = match write.await {
            Ok(()) if !is_last => {
                self.incoming.replace(Some(Incoming {
                    session,
                    next_chunk: number + 1,
                    idle: Some((now(), staged, stored)),
                }));
                return Ok(Reply::Done);
            }
            Ok(()) => {
                let registry = self.router.registry();
                let lane = registry
                    .get(stored.range())
                    .map_or_else(|| registry.emptiest_lane(self.node.cores, None), |local| local.lane);
                Self::run_on(&self.node, lane, move |lane| lane.install(staged, stored)).await
            }
            Err(cause) => {
                self.node.discard([staged]);
                Err(cause)
            }
        };
        self.incoming.take();
        outcome.map(|()| Reply::Done)
    }

    pub(super) fn expire_incoming(&self) {
        let is_abandoned = |incoming: &mut Incoming| {
            incoming.idle.as_ref().is_some_and(|(heard, ..)| heard.elapsed() > SENDER_SILENCE)
        };
        let abandoned = self.incoming.borrow_mut().take_if(is_abandoned);
        self.node.discard(abandoned.and_then(|incoming| incoming.idle).map(|(_, staged, _)| staged));
    }
}
