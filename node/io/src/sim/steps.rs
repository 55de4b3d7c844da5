//! Counting the moments at which a crash could make a difference, so that a test can crash at each in turn.

use super::executor::with_world;
use std::{
    future::poll_fn,
    task::{Poll, Waker},
};

#[derive(Default)]
pub(super) struct Steps {
    taken: u64,
    watchers: Vec<Waker>,
}

/// Says that something which outlives a crash has changed. Disks do so for each write, and again when it is durable.
pub fn note_step() {
    let watchers = with_world(|world| {
        world.steps.taken += 1;
        std::mem::take(&mut world.steps.watchers)
    });
    watchers.into_iter().for_each(Waker::wake);
}

/// Returns at the instant of the last of the next `count` steps, on whatever machine they are taken.
pub async fn after_steps(count: u64) {
    let last = with_world(|world| world.steps.taken) + count;
    poll_fn(|context| {
        with_world(|world| {
            if world.steps.taken >= last {
                return Poll::Ready(());
            }
            world.steps.watchers.push(context.waker().clone());
            Poll::Pending
        })
    })
    .await;
}
