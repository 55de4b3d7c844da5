//! Sixteen lanes. Each mixing function and each rotation is one instruction.

use std::arch::x86_64::{
    __m512i as Vector, _mm512_add_epi32 as add, _mm512_loadu_si512, _mm512_rol_epi32, _mm512_set1_epi32,
    _mm512_shuffle_i32x4, _mm512_ternarylogic_epi32, _mm512_unpackhi_epi32, _mm512_unpackhi_epi64,
    _mm512_unpacklo_epi32, _mm512_unpacklo_epi64,
};

pub const LANES: usize = 16;

macro_rules! rotate_left {
    ($vector:expr, $bits:literal) => {
        _mm512_rol_epi32::<$bits>($vector)
    };
}

/// Defines a function of three bits by its result on the three columns of a truth table.
macro_rules! mixing_function {
    ($name:ident, |$x:ident, $y:ident, $z:ident| $result:expr) => {
        #[inline]
        #[target_feature(enable = "avx512f")]
        fn $name(x: Vector, y: Vector, z: Vector) -> Vector {
            const TABLE: i32 = {
                let ($x, $y, $z) = (0xf0, 0xcc, 0xaa);
                $result & 0xff
            };
            _mm512_ternarylogic_epi32::<TABLE>(x, y, z)
        }
    };
}

mixing_function!(f, |x, y, z| (x & y) | (!x & z));
mixing_function!(g, |x, y, z| (x & z) | (y & !z));
mixing_function!(h, |x, y, z| x ^ y ^ z);
mixing_function!(i, |x, y, z| y ^ (x | !z));

#[inline]
#[target_feature(enable = "avx512f")]
fn splat(word: u32) -> Vector {
    _mm512_set1_epi32(word.cast_signed())
}

/// Transposes one block from each lane, so that vector `n` holds word `n` of every lane.
#[inline]
#[target_feature(enable = "avx512f")]
fn load_block(blocks: [&[u8; 64]; LANES]) -> [Vector; 16] {
    let mut rows = [splat(0); LANES];
    for (row, block) in rows.iter_mut().zip(blocks) {
        // SAFETY: the load reads the block's 64 bytes, and needs no alignment.
        *row = unsafe { _mm512_loadu_si512(block.as_ptr().cast()) };
    }
    // First within each 128-bit quarter, four rows at a time.
    for four in rows.as_chunks_mut::<4>().0 {
        let [a, b, c, d] = *four;
        let (low_ab, high_ab) = (_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
        let (low_cd, high_cd) = (_mm512_unpacklo_epi32(c, d), _mm512_unpackhi_epi32(c, d));
        *four = [
            _mm512_unpacklo_epi64(low_ab, low_cd),
            _mm512_unpackhi_epi64(low_ab, low_cd),
            _mm512_unpacklo_epi64(high_ab, high_cd),
            _mm512_unpackhi_epi64(high_ab, high_cd),
        ];
    }
    // Then the quarters themselves.
    const EVEN: i32 = 0b10_00_10_00;
    const ODD: i32 = 0b11_01_11_01;
    for n in 0..4 {
        let [a, b, c, d] = [rows[n], rows[n + 4], rows[n + 8], rows[n + 12]];
        let (even_ab, odd_ab) = (_mm512_shuffle_i32x4::<EVEN>(a, b), _mm512_shuffle_i32x4::<ODD>(a, b));
        let (even_cd, odd_cd) = (_mm512_shuffle_i32x4::<EVEN>(c, d), _mm512_shuffle_i32x4::<ODD>(c, d));
        rows[n] = _mm512_shuffle_i32x4::<EVEN>(even_ab, even_cd);
        rows[n + 4] = _mm512_shuffle_i32x4::<EVEN>(odd_ab, odd_cd);
        rows[n + 8] = _mm512_shuffle_i32x4::<ODD>(even_ab, even_cd);
        rows[n + 12] = _mm512_shuffle_i32x4::<ODD>(odd_ab, odd_cd);
    }
    rows
}

super::rounds::define_compress!("avx512f");
