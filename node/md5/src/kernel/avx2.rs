//! Eight lanes.

use std::arch::x86_64::{
    __m256i as Vector, _mm256_add_epi32 as add, _mm256_and_si256 as and, _mm256_andnot_si256 as not_and,
    _mm256_loadu2_m128i, _mm256_or_si256 as or, _mm256_set1_epi32, _mm256_slli_epi32, _mm256_srli_epi32,
    _mm256_unpackhi_epi32, _mm256_unpackhi_epi64, _mm256_unpacklo_epi32, _mm256_unpacklo_epi64,
    _mm256_xor_si256 as xor,
};

pub const LANES: usize = 8;

macro_rules! rotate_left {
    ($vector:expr, $bits:literal) => {{
        let vector = $vector;
        or(_mm256_slli_epi32::<$bits>(vector), _mm256_srli_epi32::<{ 32 - $bits }>(vector))
    }};
}

/// `x` is the newest value, so each function is arranged to need it as late as it can.
macro_rules! mixing_function {
    ($name:ident, |$x:ident, $y:ident, $z:ident| $result:expr) => {
        #[inline]
        #[target_feature(enable = "avx2")]
        fn $name($x: Vector, $y: Vector, $z: Vector) -> Vector {
            $result
        }
    };
}

mixing_function!(f, |x, y, z| xor(z, and(x, xor(y, z))));
mixing_function!(g, |x, y, z| or(and(x, z), not_and(z, y)));
mixing_function!(h, |x, y, z| xor(x, xor(y, z)));
mixing_function!(i, |x, y, z| xor(y, or(x, xor(z, splat(u32::MAX)))));

#[inline]
#[target_feature(enable = "avx2")]
fn splat(word: u32) -> Vector {
    _mm256_set1_epi32(word.cast_signed())
}

/// Transposes one block from each lane, so that vector `n` holds word `n` of every lane.
#[inline]
#[target_feature(enable = "avx2")]
fn load_block(blocks: [&[u8; 64]; LANES]) -> [Vector; 16] {
    let mut words = [splat(0); 16];
    for (quarter, four) in words.as_chunks_mut::<4>().0.iter_mut().enumerate() {
        let part = |lane: usize| blocks[lane].as_chunks::<16>().0[quarter].as_ptr().cast();
        // SAFETY: the load reads the 16 bytes of each of two parts, and needs no alignment.
        let load = |lane: usize| unsafe { _mm256_loadu2_m128i(part(lane + 4), part(lane)) };
        let [a, b, c, d] = [load(0), load(1), load(2), load(3)];
        let (low_ab, high_ab) = (_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
        let (low_cd, high_cd) = (_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
        *four = [
            _mm256_unpacklo_epi64(low_ab, low_cd),
            _mm256_unpackhi_epi64(low_ab, low_cd),
            _mm256_unpacklo_epi64(high_ab, high_cd),
            _mm256_unpackhi_epi64(high_ab, high_cd),
        ];
    }
    words
}

super::rounds::define_compress!("avx2");
