//! A cloud store in memory, for the simulator.

use crate::{CloudStore, RemoteError, RestoreTier, store::Call};
use ballast_io::{self as io, Instant, sim};
use bytes::Bytes;
use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Arc, Mutex, MutexGuard, PoisonError},
    time::Duration,
};

/// Clones share their contents.
#[derive(Clone, Debug, Default)]
pub struct MemoryStore(Arc<Mutex<Contents>>);

#[derive(Debug, Default)]
pub struct Contents {
    pub objects: BTreeMap<String, Bytes>,
    /// With this set the store is an archive, whose restores take this long.
    pub restore_time: Option<Duration>,
    /// In percent. A call that fails may have been acted on.
    pub failure_rate: u64,
    /// Deletes succeed and do nothing. A test for leaks must fail on it.
    pub ignores_deletes: bool,
    /// How many there have been.
    pub calls: u64,
    readable_from: BTreeMap<String, Instant>,
}

impl MemoryStore {
    pub fn contents(&self) -> MutexGuard<'_, Contents> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn call<'a, T>(&'a self, act: impl FnOnce(&mut Contents) -> Result<T, RemoteError> + 'a) -> Call<'a, T> {
        Box::pin(async move {
            let delay = || io::sleep(Duration::from_millis(io::random_below(20)));
            let fails = io::random_below(100) < self.contents().failure_rate;
            self.contents().calls += 1;
            delay().await;
            let outcome = (!fails || io::random_below(2) == 0).then(|| act(&mut self.contents()));
            sim::note_step();
            delay().await;
            outcome.filter(|_| !fails).unwrap_or_else(|| Err(RemoteError::Unanswered("a simulated fault".into())))
        })
    }
}

fn refused(status: u16, code: &str) -> RemoteError {
    RemoteError::Refused { status, code: code.into(), message: String::new() }
}

impl Contents {
    fn is_readable(&self, name: &str) -> bool {
        self.restore_time.is_none() || self.readable_from.get(name).is_some_and(|from| *from <= io::now())
    }
}

impl CloudStore for MemoryStore {
    fn put<'a>(&'a self, name: &'a str, data: Vec<Bytes>) -> Call<'a, ()> {
        self.call(move |contents| {
            contents.objects.insert(name.into(), data.concat().into());
            Ok(())
        })
    }

    fn size<'a>(&'a self, name: &'a str) -> Call<'a, Option<u64>> {
        self.call(move |contents| Ok(contents.objects.get(name).map(|object| object.len() as u64)))
    }

    fn get<'a>(&'a self, name: &'a str, span: Range<u64>) -> Call<'a, Bytes> {
        self.call(move |contents| match contents.objects.get(name) {
            None => Err(refused(404, "NoSuchKey")),
            Some(_) if !contents.is_readable(name) => Err(refused(403, "InvalidObjectState")),
            Some(object) if span.end > object.len() as u64 => Err(refused(416, "InvalidRange")),
            Some(object) => Ok(object.slice(span.start as usize..span.end as usize)),
        })
    }

    fn delete<'a>(&'a self, name: &'a str) -> Call<'a, ()> {
        self.call(move |contents| {
            if !contents.ignores_deletes {
                contents.objects.remove(name);
            }
            Ok(())
        })
    }

    fn restore<'a>(&'a self, name: &'a str, _days: u32, _tier: RestoreTier) -> Call<'a, bool> {
        self.call(move |contents| {
            contents.objects.get(name).ok_or_else(|| refused(404, "NoSuchKey"))?;
            let ready = io::now() + contents.restore_time.unwrap_or_default();
            contents.readable_from.entry(name.into()).or_insert(ready);
            Ok(contents.is_readable(name))
        })
    }

    fn end_restore<'a>(&'a self, name: &'a str) -> Call<'a, ()> {
        self.call(move |contents| {
            contents.readable_from.remove(name);
            Ok(())
        })
    }
}
