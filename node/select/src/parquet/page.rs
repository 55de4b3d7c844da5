//! One page of a column: its header, and decompression into exactly the size that the header declares.

use super::{
    damaged,
    thrift::{Decoder, Fault, Struct},
};
use crate::error::{Code, Result};
use bytes::Bytes;
use parquet::{
    basic::{Compression, Encoding},
    column::page::Page,
};
use std::io::Read;

pub struct PageHeader {
    pub header_bytes: usize,
    pub stored_bytes: usize,
    pub plain_bytes: usize,
    pub values: u32,
    pub encoding: Encoding,
    kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Dictionary,
    DataV1 {
        level_encoding: Encoding,
    },
    /// Its levels come first, and are never compressed.
    DataV2 {
        nulls: u32,
        repetition_bytes: u32,
        definition_bytes: u32,
        is_compressed: bool,
    },
}

impl PageHeader {
    /// None if `bytes` stop before the header does.
    pub fn read(bytes: &[u8]) -> Result<Option<Self>> {
        let mut decoder = Decoder(bytes);
        match decoder.flat_struct() {
            Err(Fault::Truncated) => Ok(None),
            header => header
                .ok()
                .and_then(|header| Self::from_fields(&header, bytes.len() - decoder.0.len()))
                .map(Some)
                .ok_or_else(|| damaged("a page header is invalid, or names an unknown encoding")),
        }
    }

    /// The numbers are the format's.
    fn from_fields(header: &Struct<'_>, header_bytes: usize) -> Option<Self> {
        let (details, encoding_field, kind) = match header.int::<i32>(1)? {
            0 => {
                let details = header.nested(5)?;
                (details, 2, Kind::DataV1 { level_encoding: encoding(details.int(3)?)? })
            }
            2 => (header.nested(7)?, 2, Kind::Dictionary),
            3 => {
                let details = header.nested(8)?;
                let (nulls, definition_bytes, repetition_bytes) = (details.int(2)?, details.int(5)?, details.int(6)?);
                let is_compressed = details.int(7) != Some(0);
                (details, 4, Kind::DataV2 { nulls, repetition_bytes, definition_bytes, is_compressed })
            }
            _ => return None,
        };
        let (plain_bytes, stored_bytes) = (header.int::<u32>(2)? as usize, header.int::<u32>(3)? as usize);
        let (values, encoding) = (details.int(1)?, encoding(details.int(encoding_field)?)?);
        Some(Self { header_bytes, stored_bytes, plain_bytes, values, encoding, kind })
    }

    pub fn is_dictionary(&self) -> bool {
        self.kind == Kind::Dictionary
    }

    /// About what the page and its decoder hold. Most decoders keep nothing for each value.
    pub fn memory_bytes(&self) -> usize {
        let bytes_per_value = match self.encoding {
            _ if self.is_dictionary() => size_of::<parquet::data_type::ByteArray>(),
            Encoding::DELTA_LENGTH_BYTE_ARRAY | Encoding::DELTA_BYTE_ARRAY => 2 * size_of::<i32>(),
            _ => 0,
        };
        self.stored_bytes + self.plain_bytes + self.values as usize * bytes_per_value
    }

    pub fn page(&self, stored: Bytes, compression: Compression, is_nullable: bool) -> Result<Page> {
        let (num_values, encoding) = (self.values, self.encoding);
        let (page, level_bytes) = match self.kind {
            Kind::Dictionary => {
                let buf = self.plain(stored, 0, compression)?;
                return Ok(Page::DictionaryPage { buf, num_values, encoding, is_sorted: false });
            }
            Kind::DataV1 { level_encoding } => {
                let buf = self.plain(stored, 0, compression)?;
                let level_bytes = match (is_nullable, level_encoding) {
                    (false, _) => 0,
                    (true, Encoding::RLE) => {
                        4 + buf.first_chunk().map_or(0, |length| u32::from_le_bytes(*length)) as usize
                    }
                    (true, _) => return Err(damaged("its levels are in an obsolete encoding")),
                };
                let (def_level_encoding, rep_level_encoding) = (level_encoding, Encoding::RLE);
                let statistics = None;
                (
                    Page::DataPage { buf, num_values, encoding, def_level_encoding, rep_level_encoding, statistics },
                    level_bytes,
                )
            }
            Kind::DataV2 { nulls, repetition_bytes, definition_bytes, is_compressed } => {
                let level_bytes = repetition_bytes as usize + definition_bytes as usize;
                let compression = if is_compressed { compression } else { Compression::UNCOMPRESSED };
                let page = Page::DataPageV2 {
                    buf: self.plain(stored, level_bytes, compression)?,
                    num_values,
                    encoding,
                    num_nulls: nulls,
                    num_rows: num_values,
                    def_levels_byte_len: definition_bytes,
                    rep_levels_byte_len: repetition_bytes,
                    is_compressed: false,
                    statistics: None,
                };
                (page, level_bytes)
            }
        };
        let values = page.buffer().get(level_bytes..);
        values.and_then(|values| self.check_lengths(values)).ok_or_else(|| damaged("a page's counts are wrong"))?;
        Ok(page)
    }

    /// `level_bytes` at the start are stored as they are.
    fn plain(&self, stored: Bytes, level_bytes: usize, compression: Compression) -> Result<Bytes> {
        if compression == Compression::UNCOMPRESSED {
            return Ok(stored);
        }
        let wrong = || damaged("a page does not decompress to the size in its header");
        let mut plain = vec![0; self.plain_bytes];
        let (levels, packed) = stored.split_at_checked(level_bytes).ok_or_else(wrong)?;
        let (plain_levels, out) = plain.split_at_mut_checked(level_bytes).ok_or_else(wrong)?;
        plain_levels.copy_from_slice(levels);
        let produced = match compression {
            _ if out.is_empty() => Some(0),
            Compression::SNAPPY => snap::raw::Decoder::new().decompress(packed, out).ok(),
            Compression::ZSTD(_) => zstd::bulk::decompress_to_buffer(packed, out).ok(),
            Compression::GZIP(_) => {
                let mut gzip = flate2::bufread::MultiGzDecoder::new(packed);
                // Reading past the end checks the CRC.
                gzip.read_exact(out).and_then(|()| gzip.read(&mut [0])).ok().map(|extra| out.len() + extra)
            }
            other => {
                let message = format!("A column is compressed with {other}. Use Snappy, GZIP or Zstandard.");
                return Err(Code::ParquetUnsupportedCompressionCodec.because(message));
            }
        };
        if produced == Some(out.len()) { Ok(plain.into()) } else { Err(wrong()) }
    }

    /// The decoders of delta-encoded strings allocate by counts inside the page, so those must be within the header's.
    fn check_lengths(&self, values: &[u8]) -> Option<()> {
        let lists = match self.encoding {
            Encoding::DELTA_LENGTH_BYTE_ARRAY => 1,
            Encoding::DELTA_BYTE_ARRAY => 2,
            _ => 0,
        };
        let mut decoder = Decoder(values);
        (0..lists).try_for_each(|_| skip_delta_list(&mut decoder, self.values.into()))
    }
}

fn skip_delta_list(decoder: &mut Decoder<'_>, max_count: u64) -> Option<()> {
    let [per_block, miniblocks, count, _first] = [(); 4].map(|()| decoder.varint().ok());
    let per_miniblock = per_block?.checked_div(miniblocks?).filter(|&values| values > 0)?;
    let mut left = count.filter(|&count| count <= max_count)?.saturating_sub(1);
    while left > 0 {
        let _least_delta = decoder.varint().ok()?;
        for &bit_width in decoder.bytes(miniblocks?).ok()? {
            if left > 0 {
                decoder.bytes(per_miniblock.checked_mul(bit_width.into())? / 8).ok()?;
            }
            left = left.saturating_sub(per_miniblock);
        }
    }
    Some(())
}

#[expect(deprecated, reason = "writers still name BIT_PACKED for levels that a column does not have")]
fn encoding(number: i32) -> Option<Encoding> {
    Some(match number {
        0 => Encoding::PLAIN,
        2 => Encoding::PLAIN_DICTIONARY,
        3 => Encoding::RLE,
        4 => Encoding::BIT_PACKED,
        5 => Encoding::DELTA_BINARY_PACKED,
        6 => Encoding::DELTA_LENGTH_BYTE_ARRAY,
        7 => Encoding::DELTA_BYTE_ARRAY,
        8 => Encoding::RLE_DICTIONARY,
        9 => Encoding::BYTE_STREAM_SPLIT,
        _ => return None,
    })
}
