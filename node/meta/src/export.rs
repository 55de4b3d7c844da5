//! Reading a whole range as it stood at one moment, a chunk at a time, for a backup.
//!
//! The node that led the range holds that moment of its store open, whatever then becomes of the range.

use crate::{
    Chunk, LogicError, Meta, MetaError, RangeId, ReadLevel, RowSpan,
    machine::records::{Holding, LocalRecord},
    node::Shared,
    router::{PATIENCE, Router},
    store::{Pairs, locked},
    wire::{Call, Query, Reply, Request},
};
use ballast_io::{Instant, now, sleep, spawn};
use ballast_types::{Format, NodeId};
use bytes::Bytes;
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

/// Each keeps memtables and files of the store alive.
const MAX_OPEN: usize = 4;
const IDLE_LIMIT: Duration = Duration::from_secs(60);
const CALL_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, thiserror::Error)]
pub enum ExportError {
    #[error(transparent)]
    Meta(#[from] MetaError),
    #[error("node {node} cannot give its metadata: {cause}")]
    Node { node: NodeId, cause: String },
}

/// Where an export goes on. Each can be used once.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct ExportCursor {
    node: NodeId,
    ticket: u64,
}

/// The answer to [`Query::Holder`].
#[derive(Serialize, Deserialize)]
pub(crate) struct Holder(pub NodeId, pub RangeId);

impl Format for Holder {
    const NAME: &'static str = "the name of a range's leader";
}

/// The exports that wait for their next call, by ticket.
#[derive(Default)]
pub(crate) struct Exports(Mutex<BTreeMap<u64, (Instant, Pairs<'static>)>>);

impl Meta {
    /// Opens the range that holds `row`, with every write that has been answered. Gives its rows, and its beginning.
    pub async fn begin_export(&self, row: &[u8]) -> Result<(RowSpan, ExportCursor), ExportError> {
        let request = Request::Read(Query::Holder { row: Bytes::copy_from_slice(row) }, ReadLevel::Linearizable);
        let holder = Holder::decode(&self.router.send(request, PATIENCE).await?);
        let Holder(node, range) = holder.map_err(|error| MetaError::Query(error.into()))?;
        match self.ask_exporter(node, Call::BeginExport(range)).await? {
            Reply::ExportBegun { span, ticket } => Ok((span, ExportCursor { node, ticket })),
            _ => Err(out_of_turn(node)),
        }
    }

    /// The next chunk, and where to go on unless it is the last.
    pub async fn export(&self, cursor: ExportCursor) -> Result<(Chunk, Option<ExportCursor>), ExportError> {
        match self.ask_exporter(cursor.node, Call::Export { ticket: cursor.ticket }).await? {
            Reply::Exported { chunk, next } => Ok((chunk, next.map(|ticket| ExportCursor { ticket, ..cursor }))),
            _ => Err(out_of_turn(cursor.node)),
        }
    }

    async fn ask_exporter(&self, node: NodeId, call: Call) -> Result<Reply, ExportError> {
        match self.router.call(node, &call, CALL_TIMEOUT).await {
            Ok(Reply::Refused(cause)) => Err(ExportError::Node { node, cause }),
            reply => reply.map_err(|error| ExportError::Node { node, cause: error.to_string() }),
        }
    }
}

fn out_of_turn(node: NodeId) -> ExportError {
    ExportError::Node { node, cause: "it answered another question".into() }
}

pub(crate) async fn begin(router: &Router, range: RangeId) -> Result<Reply, String> {
    let node = &router.node;
    let open = node.on_store(&node.background, move |store| {
        let snapshot = store.snapshot();
        let Holding { space, descriptor, .. } = Holding::require(&*snapshot, range.0)?;
        Ok::<_, LogicError>((snapshot.export_span(space, &descriptor.span), descriptor.span))
    });
    let (pairs, span) = open.await.map_err(|error| error.to_string())?;
    if locked(&node.exports.0).len() >= MAX_OPEN {
        return Err(format!("{MAX_OPEN} backups are under way, or were broken off in the last minute"));
    }
    Ok(Reply::ExportBegun { span, ticket: park(node, pairs) })
}

pub(crate) async fn next_chunk(router: &Router, ticket: u64) -> Result<Reply, String> {
    let node = &router.node;
    let parked = locked(&node.exports.0).remove(&ticket);
    let (_, mut pairs) = parked.ok_or("it has restarted, or was not asked for over a minute")?;
    let chunk_bytes = node.options.snapshot_chunk_bytes;
    let read = node.background.run(move || Chunk::read(&mut pairs, chunk_bytes).map(|chunk| (chunk, pairs)));
    let ((chunk, is_last), rest) = read.await.map_err(|error| error.to_string())?;
    Ok(Reply::Exported { chunk, next: (!is_last).then(|| park(node, rest)) })
}

/// Each chunk has a new ticket, so a call that is repeated fails and cannot skip one.
fn park(node: &Arc<Shared>, pairs: Pairs<'static>) -> u64 {
    let ticket = ballast_io::random();
    locked(&node.exports.0).insert(ticket, (now(), pairs));
    ticket
}

/// Lets go of exports whose readers have gone.
pub(crate) fn start_expiry(node: Arc<Shared>) {
    let expire = async move {
        loop {
            sleep(IDLE_LIMIT / 4).await;
            locked(&node.exports.0).retain(|_, (parked, _)| parked.elapsed() < IDLE_LIMIT);
        }
    };
    spawn(expire).detach();
}
