//! Everything is compared with the `md-5` crate.

use super::*;
use futures::{FutureExt, future::join_all};
use md5::Digest;

fn random_bytes(random: &mut fastrand::Rng, len: usize) -> Bytes {
    let mut bytes = vec![0; len];
    random.fill(&mut bytes);
    bytes.into()
}

fn expected(message: &[u8]) -> [u8; 16] {
    md5::Md5::digest(message).into()
}

/// Nothing here may wait for anything but its own turn, so no runtime is needed.
fn block_on<T>(work: impl Future<Output = T>) -> T {
    let mut work = std::pin::pin!(work);
    std::iter::repeat_with(|| work.as_mut().now_or_never()).take(100_000).flatten().next().expect("it finishes")
}

fn backlogged_streams() -> usize {
    BACKLOGGED.with_borrow(VecDeque::len)
}

#[test]
fn every_kernel_agrees_at_every_count_of_lanes() {
    let mut random = fastrand::Rng::with_seed(1);
    for kernel in Kernel::available() {
        for (lanes, blocks) in (1..=kernel.lanes()).flat_map(|lanes| [0, 1, 2, 33].map(|blocks| (lanes, blocks))) {
            // Each input lies at another distance from an aligned address.
            let inputs: Vec<_> = (0..lanes).map(|n| random_bytes(&mut random, n + 64 * blocks).slice(n..)).collect();
            let mut states: Vec<_> = (0..lanes).map(|_| std::array::from_fn(|_| random.u32(..))).collect();
            let mut wanted = states.clone();
            for (state, input) in wanted.iter_mut().zip(&inputs) {
                md5::block_api::compress(state, input.as_chunks().0);
            }
            kernel.compress(&mut states, &inputs.iter().map(|input| &input[..]).collect::<Vec<_>>());
            assert_eq!(states, wanted, "{kernel:?}, {lanes} lanes, {blocks} blocks");
        }
    }
}

#[test]
fn every_short_length_is_padded_right_wherever_it_is_cut() {
    let bytes = random_bytes(&mut fastrand::Rng::with_seed(2), 200);
    for (len, cut) in (0..=bytes.len()).flat_map(|len| (0..=len).map(move |cut| (len, cut))) {
        let digest = block_on(async {
            let mut md5 = Md5::new();
            md5.update(bytes.slice(..cut)).await;
            md5.update(bytes.slice(cut..len)).await;
            md5.finish().await
        });
        assert_eq!(digest, expected(&bytes[..len]), "{len} bytes cut at {cut}");
    }
}

#[test]
fn uploads_that_come_stall_and_hang_up_do_not_disturb_each_other() {
    let bytes = random_bytes(&mut fastrand::Rng::with_seed(3), 4 << 20);
    let upload = |seed: u64| {
        let mut random = fastrand::Rng::with_seed(seed);
        let most = [100, 5_000, 300_000, 3 << 20][random.usize(..4)];
        let message = bytes.slice(random.usize(..1 << 20)..).slice(..random.usize(..most));
        async move {
            let (mut md5, mut rest) = (Md5::new(), message.clone());
            while !rest.is_empty() {
                let len = [random.usize(..100), random.usize(..100_000), 256 << 10][random.usize(..3)];
                md5.update(rest.split_to(len.min(rest.len()))).await;
                for _ in 0..random.usize(..3) {
                    ballast_io::yield_now().await;
                }
                if random.usize(..100) == 0 {
                    return;
                }
            }
            assert_eq!(md5.finish().await, expected(&message), "seed {seed}");
        }
    };
    for uploads in [2, 7, 16, 17, 100] {
        block_on(join_all((0..uploads).map(|n| upload(1000 * uploads + n))));
        assert_eq!(backlogged_streams(), 0);
    }
}

#[test]
fn an_upload_finishes_beside_a_stalled_one_and_takes_its_backlog_along() {
    let bytes = random_bytes(&mut fastrand::Rng::with_seed(4), 256 << 10);
    let (mut stalled, mut busy) = (Md5::new(), Md5::new());
    stalled.update(bytes.clone()).now_or_never().unwrap();
    busy.update(bytes.clone()).now_or_never().unwrap();
    assert_eq!(backlogged_streams(), 2);
    assert_eq!(block_on(busy.finish()), expected(&bytes));
    assert_eq!(backlogged_streams(), usize::from(Kernel::best().lanes() == 1));
    assert_eq!(block_on(stalled.finish()), expected(&bytes));
}

#[test]
fn the_backlog_is_bounded() {
    for chunk in [Bytes::from(vec![7; 100]), Bytes::from(vec![7; 3 << 20])] {
        let mut md5 = Md5::new();
        for _ in 0..if chunk.len() < 1000 { 100 } else { 2 } {
            block_on(md5.update(chunk.clone()));
            assert!(!md5.stream.borrow().backlog_exceeds(BACKLOG_LIMIT_BYTES, BACKLOG_LIMIT_CHUNKS));
        }
    }
}

#[test]
fn streams_in_company_keep_longer_backlogs_but_no_more_of_them_than_there_are_lanes() {
    let (chunk, lanes) = (Bytes::from(vec![7; 256 << 10]), Kernel::best().lanes());
    let count_past = |streams: &[Md5], bytes| {
        streams.iter().filter(|md5| md5.stream.borrow().backlog_exceeds(bytes, BACKLOG_LIMIT_CHUNKS)).count()
    };
    let (mut streams, mut most_long) = (Vec::new(), 0);
    for _ in 0..2 * lanes {
        let mut md5 = Md5::new();
        (0..18).for_each(|_| block_on(md5.update(chunk.clone())));
        assert_eq!(md5.has_company(), !streams.is_empty());
        streams.push(md5);
        most_long = most_long.max(count_past(&streams, BACKLOG_LIMIT_BYTES));
        assert_eq!(count_past(&streams, LONG_BACKLOG_LIMIT_BYTES), 0);
    }
    assert!((usize::from(lanes > 1)..lanes).contains(&most_long), "{most_long}");
    let wanted = expected(&chunk.repeat(18));
    streams.into_iter().for_each(|md5| assert_eq!(block_on(md5.finish()), wanted));
    assert_eq!(LARGE_STREAMS.get(), 0);
}
