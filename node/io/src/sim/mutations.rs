//! Seeded damage to valid inputs, for the property tests of parsers.

use super::seeds;
use fastrand::Rng;

/// Bytes that end, open or overflow something in one of the formats.
const AWKWARD: &[u8] = b"\0\x01\x7f\x80\xc3\xff\r\n \"'%&(),-/09:;<=>[\\]f{}";
/// A replay of a few seeds says nothing of shares.
const FEWEST_TO_JUDGE: usize = 50;

/// Asserts that every sample is accepted, and that a fifth or more of their mutations, one for each seed, are not.
/// `accepts` asserts whatever else must hold.
pub fn check_mutations(samples: &[Vec<u8>], usual_seeds: u64, accepts: impl Fn(&[u8]) -> bool) {
    for sample in samples {
        assert!(accepts(sample), "a sample is refused: {}", sample.escape_ascii());
    }
    let (mut tried, mut refused) = (0, 0);
    for seed in seeds(usual_seeds) {
        let mut generator = Rng::with_seed(seed);
        let mut trial = Trial { seed, input: samples[seed as usize % samples.len()].clone() };
        for _ in 0..generator.usize(1..=3) {
            mutate(&mut trial.input, &mut generator);
        }
        tried += 1;
        refused += usize::from(!accepts(&trial.input));
    }
    assert!(tried < FEWEST_TO_JUDGE || refused * 5 >= tried, "only {refused} of {tried} mutations were refused");
}

fn mutate(input: &mut Vec<u8>, generator: &mut Rng) {
    if input.is_empty() {
        return;
    }
    let at = generator.usize(..input.len());
    let end = input.len().min(at + generator.usize(1..=16));
    let awkward = AWKWARD[generator.usize(..AWKWARD.len())];
    match generator.u8(..10) {
        0..=2 => input[at] ^= 1 << generator.u8(..8),
        3..=5 => input[at] = awkward,
        6 => input.insert(at, awkward),
        7 => _ = input.drain(at..end),
        8 => {
            let to = generator.usize(..=input.len());
            *input = [&input[..to], &input[at..end], &input[to..]].concat();
        }
        _ => input.truncate(at),
    }
}

/// Names the input if a panic unwinds past it.
struct Trial {
    seed: u64,
    input: Vec<u8>,
}

impl Drop for Trial {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the mutation with BALLAST_SIM_SEED={} failed: {}", self.seed, self.input.escape_ascii());
        }
    }
}
