//! A value that any core may change, and that each core reads without a lock until it does.

use std::{
    cell::RefCell,
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicU64, Ordering},
    },
};

#[derive(Default)]
pub struct Published<T> {
    value: Mutex<Arc<T>>,
    generation: AtomicU64,
}

impl<T: Clone> Published<T> {
    pub fn get(&self) -> Arc<T> {
        self.lock().clone()
    }

    pub fn update<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        let mut value = self.lock();
        self.generation.fetch_add(1, Ordering::Release);
        change(Arc::make_mut(&mut value))
    }

    fn lock(&self) -> MutexGuard<'_, Arc<T>> {
        self.value.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// One core's copy of a [`Published`] value.
#[derive(Default)]
pub struct Cached<T>(RefCell<Option<(u64, Arc<T>)>>);

impl<T: Clone> Cached<T> {
    pub fn get(&self, source: &Published<T>) -> Arc<T> {
        let generation = source.generation.load(Ordering::Acquire);
        match &mut *self.0.borrow_mut() {
            Some((seen, value)) if *seen == generation => value.clone(),
            stale => stale.insert((generation, source.get())).1.clone(),
        }
    }
}
