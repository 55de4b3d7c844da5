//! The 64 steps of RFC 1321, written once for every vector width.

/// The integer part of 2^32 * |sin(step + 1)|.
#[rustfmt::skip]
pub static SINES: [u32; 64] = [
    0xd76aa478, 0xe8c7b756, 0x242070db, 0xc1bdceee, 0xf57c0faf, 0x4787c62a, 0xa8304613, 0xfd469501,
    0x698098d8, 0x8b44f7af, 0xffff5bb1, 0x895cd7be, 0x6b901122, 0xfd987193, 0xa679438e, 0x49b40821,
    0xf61e2562, 0xc040b340, 0x265e5a51, 0xe9b6c7aa, 0xd62f105d, 0x02441453, 0xd8a1e681, 0xe7d3fbc8,
    0x21e1cde6, 0xc33707d6, 0xf4d50d87, 0x455a14ed, 0xa9e3e905, 0xfcefa3f8, 0x676f02d9, 0x8d2a4c8a,
    0xfffa3942, 0x8771f681, 0x6d9d6122, 0xfde5380c, 0xa4beea44, 0x4bdecfa9, 0xf6bb4b60, 0xbebfbc70,
    0x289b7ec6, 0xeaa127fa, 0xd4ef3085, 0x04881d05, 0xd9d4d039, 0xe6db99e5, 0x1fa27cf8, 0xc4ac5665,
    0xf4292244, 0x432aff97, 0xab9423a7, 0xfc93a039, 0x655b59c3, 0x8f0ccc92, 0xffeff47d, 0x85845dd1,
    0x6fa87e4f, 0xfe2ce6e0, 0xa3014314, 0x4e0811a1, 0xf7537e82, 0xbd3af235, 0x2ad7d2bb, 0xeb86d391,
];

/// Defines `compress` in a module that has `LANES`, a `Vector` of that many words, `load_block`, `splat`, `add`,
/// `rotate_left!`, and the four mixing functions `f`, `g`, `h` and `i`.
macro_rules! define_compress {
    ($feature:literal) => {
        #[target_feature(enable = $feature)]
        pub fn compress(states: &mut [super::State], inputs: &[&[u8]]) {
            // Spare lanes repeat the last input, and their results are dropped.
            let last = inputs.len() - 1;
            let blocks: [&[[u8; 64]]; LANES] = std::array::from_fn(|lane| inputs[lane.min(last)].as_chunks().0);
            let words: [[u32; LANES]; 4] =
                std::array::from_fn(|word| std::array::from_fn(|lane| states[lane.min(last)][word]));
            // SAFETY: a vector is as large as `LANES` words, and any bits are valid in both.
            let mut state: [Vector; 4] = unsafe { std::mem::transmute(words) };
            // The compiler would add known constants last, which lengthens each step's chain of dependencies.
            let sines = std::hint::black_box(&super::rounds::SINES);

            for index in 0..blocks[0].len() {
                let message = load_block(std::array::from_fn(|lane| &blocks[lane][index]));
                let mut mixed = state;
                super::rounds::round!(mixed, message, sines, 0, f, [7, 12, 17, 22], 0, 1);
                super::rounds::round!(mixed, message, sines, 1, g, [5, 9, 14, 20], 1, 5);
                super::rounds::round!(mixed, message, sines, 2, h, [4, 11, 16, 23], 5, 3);
                super::rounds::round!(mixed, message, sines, 3, i, [6, 10, 15, 21], 0, 7);
                for (word, mixed) in state.iter_mut().zip(mixed) {
                    *word = add(*word, mixed);
                }
            }

            // SAFETY: as above.
            let words: [[u32; LANES]; 4] = unsafe { std::mem::transmute(state) };
            for (lane, state) in states.iter_mut().enumerate() {
                *state = words.map(|word| word[lane]);
            }
        }
    };
}

/// Sixteen steps, which take the message's words from `first` on, `stride` apart.
macro_rules! round {
    ($state:ident, $message:ident, $sines:ident, $round:literal, $mix:ident, $shifts:tt, $first:literal, $stride:literal) => {
        let input = |step: usize| add($message[($first + $stride * step) % 16], splat($sines[16 * $round + step]));
        super::rounds::four_steps!($state, $mix, $shifts, input, 0);
        super::rounds::four_steps!($state, $mix, $shifts, input, 4);
        super::rounds::four_steps!($state, $mix, $shifts, input, 8);
        super::rounds::four_steps!($state, $mix, $shifts, input, 12);
    };
}

macro_rules! four_steps {
    ($state:ident, $mix:ident, [$s0:literal, $s1:literal, $s2:literal, $s3:literal], $input:ident, $step:literal) => {
        let [a, b, c, d] = $state;
        let a = add(b, rotate_left!(add(add(a, $input($step)), $mix(b, c, d)), $s0));
        let d = add(a, rotate_left!(add(add(d, $input($step + 1)), $mix(a, b, c)), $s1));
        let c = add(d, rotate_left!(add(add(c, $input($step + 2)), $mix(d, a, b)), $s2));
        let b = add(c, rotate_left!(add(add(b, $input($step + 3)), $mix(c, d, a)), $s3));
        $state = [a, b, c, d];
    };
}

pub(super) use {define_compress, four_steps, round};
