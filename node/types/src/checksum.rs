//! CRC32C of object data.

use crc_fast::{CrcAlgorithm, Digest};

/// The CRC32C of some bytes whose own is `checksum`, followed by `more`. From a few KiB on, it is over twice as fast as
/// the `crc32c` crate.
pub fn crc32c_append(checksum: u32, more: &[u8]) -> u32 {
    let mut digest = Digest::new_with_init_state(CrcAlgorithm::Crc32Iscsi, (!checksum).into());
    digest.update(more);
    digest.finalize() as u32
}

#[cfg(test)]
mod tests {
    #[test]
    fn agrees_with_the_crc32c_crate() {
        let bytes: Vec<_> = (0..70_000u32).map(|n| (n.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
        for len in (0..1200).chain([4095, 4096, 65_536, 69_000]) {
            let (checksum, more) = ((len as u32).wrapping_mul(0x9e37_79b9), &bytes[len % 67..][..len]);
            assert_eq!(super::crc32c_append(checksum, more), crc32c::crc32c_append(checksum, more), "{len} bytes");
        }
    }
}
