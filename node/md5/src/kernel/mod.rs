//! MD5's block function over several messages at once, on the widest vectors that this CPU has.
//!
//! No crate does this well enough. `md5-simd` uses lanes only for whole messages, and the streaming calls of
//! `md5-many` drop below the speed of one plain stream unless exactly 8 or 16 lanes are filled.
#![allow(unsafe_code)]

#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
#[cfg(target_arch = "x86_64")]
mod rounds;

pub const BLOCK_BYTES: usize = 64;
pub const INITIAL_STATE: State = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476];
pub type State = [u32; 4];

/// A way to hash. Holding one proves that the CPU can run it.
#[derive(Clone, Copy, Debug)]
pub struct Kernel(Instructions);

#[derive(Clone, Copy, Debug)]
enum Instructions {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    Scalar,
}

impl Kernel {
    /// Those that this CPU can run, the widest first.
    pub fn available() -> impl Iterator<Item = Self> {
        let all = [
            #[cfg(target_arch = "x86_64")]
            (Instructions::Avx512, is_x86_feature_detected!("avx512f")),
            #[cfg(target_arch = "x86_64")]
            (Instructions::Avx2, is_x86_feature_detected!("avx2")),
            (Instructions::Scalar, true),
        ];
        all.into_iter().filter_map(|(instructions, present)| present.then_some(Self(instructions)))
    }

    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self(Instructions::Scalar))
    }

    pub fn lanes(self) -> usize {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512 => avx512::LANES,
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => avx2::LANES,
            Instructions::Scalar => 1,
        }
    }

    /// Runs each input through its state. There are 1 to `lanes` inputs, all of the same whole number of blocks.
    pub fn compress(self, states: &mut [State], inputs: &[&[u8]]) {
        assert!(states.len() == inputs.len() && (1..=self.lanes()).contains(&inputs.len()), "one input a lane");
        let len = inputs[0].len();
        assert!(len.is_multiple_of(BLOCK_BYTES) && inputs.iter().all(|input| input.len() == len), "equal whole blocks");
        match self.0 {
            // SAFETY: `available` found the instructions that the function is compiled for.
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512 if inputs.len() > 1 => unsafe { avx512::compress(states, inputs) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 if inputs.len() > 1 => unsafe { avx2::compress(states, inputs) },
            _ => md5::block_api::compress(&mut states[0], inputs[0].as_chunks().0),
        }
    }
}
