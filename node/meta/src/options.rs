//! Sizes and limits.

#[derive(Clone, Debug)]
pub struct Options {
    /// The size of each core's log when it is made. A command may take a sixteenth of it.
    pub log_bytes: u64,
    /// How much of its applied log each core keeps in memory, for replicas that are behind.
    pub catch_up_bytes: u64,
    pub memtable_bytes: u64,
    pub cache_bytes: u64,
    /// A range splits when it holds this much.
    pub split_bytes: u64,
    /// A range splits when it serves this many requests a second, if that would share them between cores.
    pub split_requests_per_second: u64,
    pub snapshot_chunk_bytes: usize,
    /// Start even if a log or the store has lost state. A range with no other replica carries on from what is left,
    /// without its latest writes. Every other replica is given up, and made again from its peers.
    pub salvage: bool,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            log_bytes: 64 << 20,
            catch_up_bytes: 8 << 20,
            memtable_bytes: 24 << 20,
            cache_bytes: 48 << 20,
            split_bytes: 128 << 20,
            split_requests_per_second: 2500,
            snapshot_chunk_bytes: 1 << 20,
            salvage: false,
        }
    }
}

impl Options {
    /// For the simulator: checkpoints, splits and snapshots happen all the time. Commands may reach 128 KiB.
    pub fn tiny() -> Self {
        Self {
            log_bytes: 2 << 20,
            catch_up_bytes: 8 << 10,
            memtable_bytes: 16 << 10,
            split_bytes: 16 << 10,
            snapshot_chunk_bytes: 2 << 10,
            ..Self::default()
        }
    }
}
