//! Bringing the store and the logs together at a start, and noticing if either has lost state.
//!
//! | found | means |
//! |---|---|
//! | a log is blank, or damaged before its last frame | votes and entries may be lost |
//! | a log has a replica, or starts at an entry, that the store has not reached | the store has lost a flush |
//! | the store has applied an entry that the log lacks, other than by a snapshot | the log has lost its tail |
//!
//! In each case the node refuses to start, unless it is told to salvage.

use crate::{
    LogicError, NodeConfig, RowSpan, StoreError,
    draft::sole_replica,
    key::Space,
    log::{self, Frame, LogError, RangeLog, Ring, Room},
    machine::{
        lifecycle::write_durably,
        records::{self, Garbage, Holding, Identity, LocalRecord, ONLY, Progress, Stored},
    },
    range::{RangeId, StoreId},
    store::{Batch, Store},
};
use ballast_io::{Device, Worker};
use ballast_types::{Format, NodeId};
use std::{collections::BTreeMap, io, path::PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("cannot open the metadata directory {path}: {cause}")]
    Directory { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    File(#[from] ballast_io::OpenError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Log(LogError),
    #[error("cannot load the metadata: {0}")]
    Records(#[from] LogicError),
    #[error("cannot start a thread for the metadata: {0}")]
    Thread(io::Error),
    #[error("this metadata belongs to node {stored}, and not to node {given}")]
    OtherNode { stored: NodeId, given: NodeId },
    #[error(
        "this node's metadata has lost state: {0}. Start once with --salvage-metadata: what other nodes hold is then \
         rebuilt from them, and what only this node holds goes on without its latest writes"
    )]
    LostState(String),
}

impl From<LogError> for OpenError {
    fn from(error: LogError) -> Self {
        if matches!(error, LogError::Damaged { .. }) { Self::LostState(error.to_string()) } else { Self::Log(error) }
    }
}

/// One log, and the replicas that will write to it.
pub(crate) struct RecoveredLane {
    pub ring: Ring,
    pub replicas: Vec<(Stored, RangeLog)>,
}

pub(crate) struct Recovered {
    pub store: StoreId,
    pub lanes: Vec<RecoveredLane>,
    pub garbage: Vec<Garbage>,
}

struct Contents {
    identity: Option<Identity>,
    replicas: BTreeMap<RangeId, Stored>,
    garbage: Vec<Garbage>,
}

/// By range: the log's lane and contents.
type FoundLogs = BTreeMap<RangeId, (usize, RangeLog)>;

pub(crate) async fn recover(config: &NodeConfig, worker: &Worker) -> Result<Recovered, OpenError> {
    let store = &config.storage.store;
    let loading = store.clone();
    let Contents { identity, mut replicas, garbage } = worker.run(move || load(&*loading)).await?;
    if let Some(stored) = identity.as_ref().map(|identity| identity.node).filter(|node| *node != config.node) {
        return Err(OpenError::OtherNode { stored, given: config.node });
    }
    let known_logs = identity.as_ref().map_or(0, |identity| identity.logs);
    let (mut rings, mut logs, mut losses) = (Vec::new(), FoundLogs::new(), Vec::new());
    for (lane, device) in config.storage.logs.iter().enumerate() {
        rings.push(match read_log(device, lane, lane < known_logs, &replicas, &mut logs).await {
            Err(damage @ LogError::Damaged { .. }) => {
                losses.push(damage.to_string());
                None
            }
            ring => Some(ring?),
        });
    }
    if known_logs > rings.len() {
        losses.push(format!("{} of its {known_logs} logs are missing", known_logs - rings.len()));
    }
    losses.extend(compare(store, worker, &replicas, &mut logs).await?);

    let mut batch = Batch::new();
    if let Some(loss) = losses.first() {
        if !config.options.salvage {
            return Err(OpenError::LostState(loss.clone()));
        }
        tracing::warn!(%loss, "salvaging the metadata");
        salvage(&mut replicas, &mut logs, &mut batch);
    }
    let is_new = identity.is_none();
    let store_id = StoreId(ballast_io::random());
    let blank = Identity { node: config.node, store: store_id, logs: 0, last_space: Space::FIRST };
    let mut identity = identity.unwrap_or(blank);
    if !losses.is_empty() {
        // Replicas that the store has forgotten must not be made again under their old ids.
        identity.store = store_id;
        adopt_sole_replicas(&mut replicas, store_id, &mut batch);
        identity.save(&mut batch, ONLY);
        // Before the evidence of the loss is erased.
        let (store, batch) = (store.clone(), std::mem::take(&mut batch));
        worker.run(move || write_durably(&*store, batch)).await?;
    } else if is_new && config.found {
        replicas = first_ranges(&identity).into_iter().map(|stored| (stored.range(), stored)).collect();
        replicas.values().for_each(|stored| stored.save(&mut batch));
    }
    let mut lanes = Vec::new();
    for (ring, device) in rings.into_iter().zip(&config.storage.logs) {
        let mut ring = match ring.filter(|_| losses.is_empty()) {
            Some(ring) => ring,
            None => Ring::format(device.clone()).await?,
        };
        if ring.is_blank() {
            ring.append(&Frame::default().encode(), Room::Ordinary).await?;
        }
        lanes.push(RecoveredLane { ring, replicas: Vec::new() });
    }
    if identity.logs != lanes.len() {
        identity.logs = lanes.len();
        identity.save(&mut batch, ONLY);
        let store = store.clone();
        worker.run(move || write_durably(&*store, batch)).await?;
    }
    assign(&mut lanes, config.storage.cores, replicas, logs).await?;
    Ok(Recovered { store: identity.store, lanes, garbage })
}

fn load(store: &dyn Store) -> Result<Contents, LogicError> {
    let snapshot = store.snapshot();
    let with_progress = |holding: Holding| {
        let range = holding.descriptor.id;
        Ok((range, Stored { holding, progress: Progress::require(&*snapshot, range.0)? }))
    };
    Ok(Contents {
        identity: Identity::load(&*snapshot, ONLY)?,
        replicas: Holding::load_all(&*snapshot)?.into_iter().map(with_progress).collect::<Result<_, LogicError>>()?,
        garbage: Garbage::load_all(&*snapshot)?,
    })
}

async fn read_log(
    device: &Device,
    lane: usize,
    has_been_written: bool,
    replicas: &BTreeMap<RangeId, Stored>,
    found: &mut FoundLogs,
) -> Result<Ring, LogError> {
    let mut ring = Ring::open(device.clone()).await?;
    if ring.is_blank() && has_been_written {
        return Err(ring.damaged("it is blank"));
    }
    let mut logs = BTreeMap::new();
    let applied = |range| replicas.get(&range).map_or(u64::MAX, |stored| stored.progress.applied.index);
    // What comes before any damage is kept, for a salvage.
    let outcome = ring.read_frames(|frame| log::replay(&mut logs, frame, applied)).await;
    for (range, log) in logs {
        if found.get(&range).is_none_or(|(_, other)| (other.replica, other.moves) < (log.replica, log.moves)) {
            found.insert(range, (lane, log));
        }
    }
    outcome.map(|()| ring)
}

/// Drops the logs of replicas that are gone, and describes each sign of lost state.
async fn compare(
    store: &std::sync::Arc<dyn Store>,
    worker: &Worker,
    replicas: &BTreeMap<RangeId, Stored>,
    logs: &mut FoundLogs,
) -> Result<Vec<String>, LogicError> {
    let holder = |range: &RangeId| replicas.get(range).map(|stored| stored.holding.replica);
    let strays = logs.extract_if(.., |range, (_, log)| holder(range) != Some(log.replica));
    let strays = strays.map(|(range, (_, log))| (range, log.replica));
    let unexplained: Vec<_> = strays.filter(|(range, replica)| holder(range) < Some(*replica)).collect();
    let store = store.clone();
    let find_forgotten = move || {
        let mut losses = Vec::new();
        for (range, replica) in unexplained {
            if !records::is_buried(&*store.snapshot(), range, replica)? {
                losses.push(format!("the log has range {range}, and the store does not"));
            }
        }
        Ok::<_, LogicError>(losses)
    };
    let mut losses = worker.run(find_forgotten).await?;
    for (range, Stored { holding, progress }) in replicas {
        let (applied, log) = (progress.applied, logs.get(range).map(|(_, log)| log));
        if let Some(base) = log.map(RangeLog::base).filter(|base| base.index > applied.index) {
            losses.push(format!(
                "range {range} was flushed to entry {}, and the store has {}",
                base.index, applied.index
            ));
        } else if applied.index != holding.installed_index
            && log.and_then(|log| log.term(applied.index)) != Some(applied.term)
        {
            losses.push(format!("range {range} has applied entry {}, which its log lacks", applied.index));
        }
    }
    Ok(losses)
}

/// The logs are made afresh. A range that only this node holds keeps the entries that follow from its store.
fn salvage(replicas: &mut BTreeMap<RangeId, Stored>, logs: &mut FoundLogs, batch: &mut Batch) {
    for (range, stored) in replicas {
        stored.holding.installed_index = stored.progress.applied.index;
        stored.holding.is_given_up = stored.holding.descriptor.replicas.len() > 1;
        stored.save(batch);
        if let Some((lane, log)) = logs.get_mut(range) {
            *lane = UNWRITTEN;
            log.rebase(stored.progress.applied);
        }
    }
}

fn adopt_sole_replicas(replicas: &mut BTreeMap<RangeId, Stored>, store: StoreId, batch: &mut Batch) {
    for stored in replicas.values_mut().filter(|stored| !stored.holding.is_given_up) {
        stored.holding.descriptor.replicas.iter_mut().for_each(|replica| replica.store = store);
        stored.holding.descriptor.version += crate::recovery::VERSION_LEAP;
        stored.save(batch);
    }
}

fn first_ranges(identity: &Identity) -> [Stored; 2] {
    [(RangeId::SYSTEM, RowSpan::system()), (RangeId::FIRST_DATA, RowSpan::data())]
        .map(|(id, span)| sole_replica(identity, id, span, 0))
}

/// The lane of a log that no file holds.
const UNWRITTEN: usize = usize::MAX;

/// Spreads the replicas evenly over the first `cores` lanes. One whose entries do not fit in another log stays where
/// it is, and some core then drives two lanes until the next start.
async fn assign(
    lanes: &mut [RecoveredLane],
    cores: usize,
    replicas: BTreeMap<RangeId, Stored>,
    mut logs: FoundLogs,
) -> Result<(), LogError> {
    let share = replicas.len().div_ceil(cores);
    let mut movers = Vec::new();
    for (range, stored) in replicas {
        let applied = stored.progress.applied;
        let (lane, mut log) =
            logs.remove(&range).unwrap_or((UNWRITTEN, RangeLog::new(stored.holding.replica, applied)));
        // After a snapshot, the file must say that the log starts again before it takes more entries.
        let is_on_file = lane != UNWRITTEN && log.term(applied.index) == Some(applied.term);
        log.rebase(applied);
        if is_on_file && lane < cores && lanes[lane].replicas.len() < share {
            lanes[lane].replicas.push((stored, log));
        } else {
            movers.push((is_on_file.then_some(lane), stored, log));
        }
    }
    for (old_lane, stored, mut log) in movers {
        let mut frame = Frame::default();
        log.moves += 1;
        frame.restate(stored.range(), &log);
        let frame = frame.encode();
        let emptiest = |room| {
            let roomy = (0..cores).filter(|lane| lanes[*lane].ring.has_room(frame.len(), room));
            roomy.min_by_key(|lane| lanes[*lane].replicas.len())
        };
        let lane = match (emptiest(Room::Ordinary), old_lane) {
            (None, Some(lane)) => lane,
            // A replica with nothing on file has no entries, so it takes one block, if need be from the reserve.
            (roomy, _) => {
                let lane = roomy.or(emptiest(Room::Checkpoint)).ok_or_else(|| lanes[0].ring.damaged("it is full"))?;
                lanes[lane].ring.append(&frame, Room::Ordinary).await?;
                lane
            }
        };
        lanes[lane].replicas.push((stored, log));
    }
    Ok(())
}
