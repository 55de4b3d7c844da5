//! The id that a client is given for its request, and which request a core is working on at this moment.

use std::{
    cell::Cell,
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

thread_local! {
    static CURRENT: Cell<Option<RequestId>> = const { Cell::new(None) };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RequestId(pub u64);

impl RequestId {
    pub fn random() -> Self {
        Self(ballast_io::random())
    }

    /// Of the request whose work is running, for a log line or an audit record to carry.
    pub fn current() -> Option<Self> {
        CURRENT.get()
    }

    /// For a handler, which has a current request unless it is called without a server.
    pub fn of_this_request() -> Self {
        Self::current().unwrap_or_else(Self::random)
    }

    /// Makes this the current request whenever `work` runs.
    pub fn scope<F: Future>(self, work: F) -> InRequest<F> {
        InRequest { id: Some(self), work }
    }

    /// For work that a request hands to a task of its own.
    pub fn inherit<F: Future>(work: F) -> InRequest<F> {
        InRequest { id: Self::current(), work }
    }

    pub(crate) fn digits(self) -> [u8; 16] {
        std::array::from_fn(|index| b"0123456789ABCDEF"[(self.0 >> (60 - 4 * index)) as usize & 15])
    }
}

impl fmt::Display for RequestId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(str::from_utf8(&self.digits()).map_err(|_| fmt::Error)?)
    }
}

pin_project_lite::pin_project! {
    pub struct InRequest<F> {
        id: Option<RequestId>,
        #[pin]
        work: F,
    }
}

impl<F: Future> Future for InRequest<F> {
    type Output = F::Output;

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<F::Output> {
        let this = self.project();
        let _outer = Restore(CURRENT.replace(*this.id));
        this.work.poll(context)
    }
}

/// Also after a panic, so that no other task's lines bear the id.
struct Restore(Option<RequestId>);

impl Drop for Restore {
    fn drop(&mut self) {
        CURRENT.set(self.0);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use ballast_io::{sim, spawn, yield_now};

    #[test]
    fn interleaved_requests_each_see_their_own_id() {
        sim::run(1, async {
            let request = |id| {
                spawn(RequestId(id).scope(async move {
                    yield_now().await;
                    let helper = spawn(RequestId::inherit(async { RequestId::current() })).await;
                    let stranger = spawn(async { RequestId::current() }).await;
                    assert_eq!(
                        [RequestId::current(), helper, stranger],
                        [Some(RequestId(id)), Some(RequestId(id)), None]
                    );
                }))
            };
            for task in [request(1), request(2)] {
                task.await;
            }
            assert_eq!(RequestId::current(), None);
        });
        assert_eq!(RequestId(0x0123_4567_89ab_cdef).to_string(), "0123456789ABCDEF");
    }
}
