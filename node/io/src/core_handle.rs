//! Reaching a value that lives on another core, by message.

use crate::{channel, oneshot, sim, spawn};
use std::{
    any::Any,
    cell::RefCell,
    collections::BTreeMap,
    rc::{Rc, Weak},
    sync::atomic::{AtomicU64, Ordering},
};

type Job<T> = Box<dyn FnOnce(Rc<T>) + Send>;

/// A value, with the simulated machine that it is on, if any.
type Resident = (Option<sim::Machine>, Weak<dyn Any>);

thread_local! {
    /// The values whose home is this thread.
    static AT_HOME: RefCell<BTreeMap<u64, Resident>> = RefCell::default();
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the core has stopped")]
pub struct CoreStopped;

/// A handle that any thread may hold to a value that never leaves its core. The value lives while a handle does.
pub struct CoreHandle<T> {
    id: u64,
    /// Bounded by its callers, each of which waits for its answer.
    mailbox: channel::Sender<Job<T>>,
}

impl<T: 'static> CoreHandle<T> {
    /// Makes the current core the value's home.
    pub fn new(value: Rc<T>) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        let weak: Weak<T> = Rc::downgrade(&value);
        AT_HOME.with_borrow_mut(|values| values.insert(id, (sim::current_machine(), weak)));
        let registered = Registered(id);
        let (mailbox, jobs) = channel::unbounded::<Job<T>>();
        spawn(async move {
            let _registered = registered;
            while let Ok(job) = jobs.recv().await {
                job(value.clone());
            }
        })
        .detach();
        Self { id, mailbox }
    }

    /// The value itself, when called on its home core.
    pub fn local(&self) -> Option<Rc<T>> {
        AT_HOME.with_borrow(|values| {
            let (machine, value) = values.get(&self.id)?;
            (*machine == sim::current_machine()).then(|| value.upgrade()?.downcast().ok())?
        })
    }

    /// Runs `work` on the value's core. At home it runs in the caller's task and is cancelled with it; from another
    /// core it runs to its end.
    pub async fn call<F, R>(&self, work: impl FnOnce(Rc<T>) -> F + Send + 'static) -> Result<R, CoreStopped>
    where
        F: Future<Output = R> + 'static,
        R: Send + 'static,
    {
        if let Some(value) = self.local() {
            return Ok(work(value).await);
        }
        let (answer, answered) = oneshot::channel();
        let job: Job<T> = Box::new(move |value| spawn(async move { _ = answer.send(work(value).await) }).detach());
        self.mailbox.try_send(job).map_err(|_| CoreStopped)?;
        answered.await.map_err(|_| CoreStopped)
    }

    /// Runs `work` on the value's core without waiting for it. The caller bounds how much it posts.
    pub fn post(&self, work: impl FnOnce(Rc<T>) + Send + 'static) -> Result<(), CoreStopped> {
        self.mailbox.try_send(Box::new(work)).map_err(|_| CoreStopped)
    }
}

impl<T> Clone for CoreHandle<T> {
    fn clone(&self) -> Self {
        Self { id: self.id, mailbox: self.mailbox.clone() }
    }
}

struct Registered(u64);

impl Drop for Registered {
    fn drop(&mut self) {
        _ = AT_HOME.try_with(|values| values.borrow_mut().remove(&self.0));
    }
}
