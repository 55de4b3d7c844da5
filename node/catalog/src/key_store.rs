//! Where a node keeps the cluster key: a file in its data directory, or memory in the simulator.

use crate::{ClusterKey, ClusterKeyId, KeyError};
use ballast_io::Worker;
use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::OpenOptionsExt,
    path::{Path, PathBuf},
    sync::{Arc, Mutex, PoisonError},
};
use zeroize::Zeroizing;

/// Holds one key, and during a rotation the next as well. Calls may block.
pub trait KeyStore: Send + Sync {
    fn load(&self) -> Result<Vec<ClusterKey>, KeyError>;

    /// Replaces every key, durably and all at once.
    fn save(&self, keys: &[ClusterKey]) -> Result<(), KeyError>;
}

pub struct KeyFile {
    data_dir: PathBuf,
}

impl KeyFile {
    pub const NAME: &str = "cluster.key";

    pub fn new(data_dir: &Path) -> Self {
        Self { data_dir: data_dir.into() }
    }

    fn path(&self) -> PathBuf {
        self.data_dir.join(Self::NAME)
    }

    fn failure(&self, error: io::Error) -> KeyError {
        KeyError::Store(format!("{}: {error}", self.path().display()))
    }

    fn replace(&self, keys: &[ClusterKey]) -> io::Result<()> {
        let draft = self.path().with_extension("new");
        let mut file = File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        keys.iter().try_for_each(|key| file.write_all(key.export().as_bytes()))?;
        file.sync_all()?;
        fs::rename(draft, self.path())?;
        File::open(&self.data_dir)?.sync_all()
    }
}

impl KeyStore for KeyFile {
    fn load(&self) -> Result<Vec<ClusterKey>, KeyError> {
        match fs::read_to_string(self.path()).map(Zeroizing::new) {
            Ok(text) => text.lines().filter(|line| !line.trim().is_empty()).map(ClusterKey::import).collect(),
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(Vec::new()),
            Err(error) => Err(self.failure(error)),
        }
    }

    fn save(&self, keys: &[ClusterKey]) -> Result<(), KeyError> {
        self.replace(keys).map_err(|error| self.failure(error))
    }
}

/// For a simulated machine. Keep it across the machine's restarts.
#[derive(Default)]
pub struct MemoryKeyStore(Mutex<Vec<ClusterKey>>);

impl KeyStore for MemoryKeyStore {
    fn load(&self) -> Result<Vec<ClusterKey>, KeyError> {
        Ok(self.0.lock().unwrap_or_else(PoisonError::into_inner).clone())
    }

    fn save(&self, keys: &[ClusterKey]) -> Result<(), KeyError> {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = keys.to_vec();
        Ok(())
    }
}

/// A store behind one helper thread, which puts its reads and updates in order.
pub(crate) struct Vault {
    store: Arc<dyn KeyStore>,
    worker: Worker,
}

impl Vault {
    pub fn new(store: Arc<dyn KeyStore>) -> io::Result<Self> {
        Ok(Self { store, worker: Worker::new("keys", 1)? })
    }

    pub async fn find(&self, id: ClusterKeyId) -> Result<Option<ClusterKey>, KeyError> {
        let store = self.store.clone();
        Ok(self.worker.run(move || store.load()).await?.into_iter().find(|key| key.id == id))
    }

    pub async fn keep(&self, key: ClusterKey) -> Result<(), KeyError> {
        self.update(move |keys| {
            keys.retain(|kept| kept.id != key.id);
            keys.push(key);
        })
        .await
    }

    /// Keeps the key that is in force, and forgets those that can never be again.
    pub async fn settle_on(&self, current: ClusterKey) -> Result<(), KeyError> {
        self.update(move |keys| {
            keys.retain(|key| key.id.generation > current.id.generation);
            keys.insert(0, current);
        })
        .await
    }

    async fn update(&self, edit: impl FnOnce(&mut Vec<ClusterKey>) + Send + 'static) -> Result<(), KeyError> {
        let store = self.store.clone();
        let ids = |keys: &[ClusterKey]| keys.iter().map(|key| key.id).collect::<Vec<_>>();
        let update = move || {
            let mut keys = store.load()?;
            let before = ids(&keys);
            edit(&mut keys);
            if ids(&keys) == before { Ok(()) } else { store.save(&keys) }
        };
        self.worker.run(update).await
    }
}
