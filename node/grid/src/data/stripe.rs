//! Reed-Solomon stripes.
//!
//! Data shard `i` is the `i`th run of the stored bytes, so a range read touches only the shards that hold it. Byte `n`
//! of every shard forms one codeword, so a lost span is rebuilt from the same span of other shards.

use super::rope::Rope;
use ballast_io::{BLOCK_BYTES, Buffer};
use reed_solomon_erasure::{Error, galois_8::ReedSolomon};
use std::{cell::RefCell, collections::BTreeMap, rc::Rc};

/// Coded at a time, so that a window of every shard stays in the CPU's cache between the passes over it.
const WINDOW_BYTES: usize = 32 << 10;

/// Whole blocks, so that shards cut from aligned memory stay aligned. Zeros fill the last.
pub fn shard_len(stored_len: usize, data_shards: usize) -> usize {
    stored_len.div_ceil(data_shards.max(1)).next_multiple_of(BLOCK_BYTES)
}

/// Each code is built once: that inverts a matrix.
#[derive(Default)]
pub struct Codes(RefCell<BTreeMap<(u8, u8), Rc<ReedSolomon>>>);

impl Codes {
    fn get(&self, data: u8, parity: u8) -> Result<Rc<ReedSolomon>, Error> {
        let mut codes = self.0.borrow_mut();
        if let Some(code) = codes.get(&(data, parity)) {
            return Ok(code.clone());
        }
        let code = Rc::new(ReedSolomon::new(data.into(), parity.into())?);
        codes.insert((data, parity), code.clone());
        Ok(code)
    }

    /// The data shards, uncopied, and then the parity.
    pub fn encode(&self, stored: &Rope, data: u8, parity: u8) -> Result<Vec<Rope>, Error> {
        let (code, len) = (self.get(data, parity)?, shard_len(stored.len(), data.into()));
        let mut padded = stored.clone();
        if len * usize::from(data) > stored.len() {
            padded.append(Buffer::zeroed(len * usize::from(data) - stored.len()).into());
        }
        let mut shards: Vec<_> =
            (0..usize::from(data)).map(|index| padded.slice(index * len..(index + 1) * len)).collect();
        let mut parity: Vec<_> = (0..parity).map(|_| Buffer::with_capacity(len)).collect();
        for_each_window(&shards, |window| {
            let width = window[0].len();
            let mut outputs: Vec<_> = parity.iter_mut().map(|buffer| &mut buffer.spare_mut()[..width]).collect();
            code.encode_sep(window, &mut outputs)?;
            parity.iter_mut().for_each(|buffer| buffer.advance(width));
            Ok(())
        })?;
        shards.extend(parity.into_iter().map(Rope::from));
        Ok(shards)
    }

    /// From one span of any `data` shards, by index, gives that span of each data shard.
    pub fn decode(&self, mut known: BTreeMap<usize, Rope>, data: u8, parity: u8) -> Result<Vec<Rope>, Error> {
        let data_count = usize::from(data);
        let lost: Vec<_> = (0..data_count).filter(|index| !known.contains_key(index)).collect();
        if !lost.is_empty() {
            let rebuilt = self.rebuild(&known, &lost, data, parity)?;
            known.extend(lost.into_iter().zip(rebuilt));
        }
        Ok(known.into_values().take(data_count).collect())
    }

    /// The crate rebuilds in place only, so each window of the known shards is copied to scratch, within the cache.
    fn rebuild(&self, known: &BTreeMap<usize, Rope>, lost: &[usize], data: u8, parity: u8) -> Result<Vec<Rope>, Error> {
        let code = self.get(data, parity)?;
        let sources: Vec<_> = known.values().cloned().collect();
        let len = sources.first().ok_or(Error::TooFewShardsPresent)?.len();
        let mut rebuilt: Vec<_> = lost.iter().map(|_| Buffer::with_capacity(len)).collect();
        let mut scratch = Buffer::with_capacity(code.total_shard_count() * WINDOW_BYTES);
        for_each_window(&sources, |window| {
            let slots = scratch.spare_mut().chunks_exact_mut(window[0].len()).take(code.total_shard_count());
            let mut slots: Vec<_> = slots.map(|slot| (slot, false)).collect();
            for (index, bytes) in known.keys().zip(window) {
                let (slot, is_present) = slots.get_mut(*index).ok_or(Error::InvalidIndex)?;
                slot.copy_from_slice(bytes);
                *is_present = true;
            }
            code.reconstruct_data(&mut slots)?;
            rebuilt.iter_mut().zip(lost).for_each(|(buffer, index)| buffer.extend_from_slice(slots[*index].0));
            Ok(())
        })?;
        Ok(rebuilt.into_iter().map(Rope::from).collect())
    }
}

/// Walks equally long shards together, in steps that are contiguous in each and never empty.
fn for_each_window(shards: &[Rope], mut step: impl FnMut(&[&[u8]]) -> Result<(), Error>) -> Result<(), Error> {
    if shards.iter().any(|shard| shard.len() != shards[0].len()) {
        return Err(Error::IncorrectShardSize);
    }
    let mut cursors: Vec<_> = shards.iter().map(|shard| (&[][..], shard.parts().iter())).collect();
    loop {
        for (part, later) in cursors.iter_mut().filter(|(part, _)| part.is_empty()) {
            *part = later.next().map_or(&[], |next| next);
        }
        let width = cursors.iter().map(|(part, _)| part.len()).min().unwrap_or(0).min(WINDOW_BYTES);
        if width == 0 {
            return Ok(());
        }
        step(&cursors.iter_mut().filter_map(|(part, _)| part.split_off(..width)).collect::<Vec<_>>())?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use bytes::Bytes;

    #[test]
    fn any_data_count_of_shards_gives_the_bytes_back() {
        let codes = Codes::default();
        for (len, data, parity) in [(1, 2, 1), (4096, 4, 2), (100_001, 4, 2), (300_000, 3, 3)] {
            let bytes: Bytes = (0..len).map(|n: usize| (n * 7 + n / 251) as u8).collect();
            let stored = Rope::from(bytes.chunks(70_001).map(|chunk| bytes.slice_ref(chunk)).collect::<Vec<_>>());
            let shards = codes.encode(&stored, data, parity).unwrap();
            for kept in (0u32..1 << shards.len()).filter(|kept| kept.count_ones() == u32::from(data)) {
                let known = shards.iter().cloned().enumerate().filter(|(index, _)| kept >> index & 1 == 1).collect();
                let mut whole = Rope::default();
                codes.decode(known, data, parity).unwrap().into_iter().for_each(|shard| whole.append(shard));
                assert!(whole.slice(0..len).into_contiguous() == bytes, "{data}+{parity} from {kept:b}");
            }
            let too_few = shards.into_iter().enumerate().skip(usize::from(parity) + 1).collect();
            assert!(codes.decode(too_few, data, parity).is_err());
        }
    }
}
