//! The file of a backup: a header in the clear, and then pages sealed under a key that comes from a passphrase.
//!
//! ```text
//! | magic | header | CRC32C | page | page | ... | empty page |        each but the magic and the CRC follows its length
//! ```
//!
//! A page's nonce is its number and the header is its associated data, so no page can be changed, dropped, moved or
//! taken from another backup. Only the last is empty, so a file that is cut short shows.

use ballast_types::{Format, FormatError};
use ring::{
    aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey},
    pbkdf2,
};
use serde::{Deserialize, Serialize};
use std::{
    io::{self, ErrorKind, Read, Write},
    num::NonZeroU32,
};
use zeroize::Zeroizing;

const MAGIC: &[u8] = b"ballast-backup\n";
const ITERATIONS: NonZeroU32 = NonZeroU32::new(600_000).unwrap();
/// So that no file can ask for hours of work.
const MAX_ITERATIONS: u32 = 100_000_000;
const MIN_PASSPHRASE_CHARS: usize = 16;
const MAX_HEADER_BYTES: usize = 4096;
const MAX_PAGE_BYTES: usize = 64 << 20;

#[derive(Debug, thiserror::Error)]
pub enum ArchiveError {
    #[error("a backup's passphrase needs at least {MIN_PASSPHRASE_CHARS} characters")]
    WeakPassphrase,
    #[error("it is not a Ballast backup")]
    NotABackup,
    #[error("the passphrase is wrong")]
    WrongPassphrase,
    #[error("the backup is damaged ({0}): use another copy, or an earlier backup")]
    Damaged(String),
    #[error("the backup is cut short: use another copy, or an earlier backup")]
    CutShort,
    #[error(transparent)]
    Format(#[from] FormatError),
    #[error(transparent)]
    Io(io::Error),
}

impl From<io::Error> for ArchiveError {
    fn from(error: io::Error) -> Self {
        if error.kind() == ErrorKind::UnexpectedEof { Self::CutShort } else { Self::Io(error) }
    }
}

pub struct Passphrase(Zeroizing<String>);

impl Passphrase {
    /// A line's end is no part of it, whichever editor wrote its file.
    pub fn new(text: &str) -> Result<Self, ArchiveError> {
        let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
        let is_long_enough = text.chars().count() >= MIN_PASSPHRASE_CHARS;
        is_long_enough.then(|| Self(Zeroizing::new(text.into()))).ok_or(ArchiveError::WeakPassphrase)
    }

    /// The key, and a value that tells a wrong passphrase from a damaged page.
    fn stretch(&self, salt: &[u8], iterations: NonZeroU32) -> (LessSafeKey, [u8; 32]) {
        let mut derived = Zeroizing::new([[0; 32]; 2]);
        pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA512, iterations, salt, self.0.as_bytes(), derived.as_flattened_mut());
        (LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &derived[0]).expect("it has a key's length")), derived[1])
    }
}

#[derive(Serialize, Deserialize)]
struct Header {
    salt: [u8; 32],
    iterations: NonZeroU32,
    check: [u8; 32],
}

impl Format for Header {
    const NAME: &'static str = "the backup";
}

struct Seal {
    key: LessSafeKey,
    header: Vec<u8>,
    pages: u64,
}

impl Seal {
    fn next_nonce(&mut self) -> Nonce {
        let mut nonce = [0; 12];
        nonce[4..].copy_from_slice(&self.pages.to_be_bytes());
        self.pages += 1;
        Nonce::assume_unique_for_key(nonce)
    }
}

/// Its calls block.
pub struct ArchiveWriter<W> {
    output: W,
    seal: Seal,
}

impl<W: Write> ArchiveWriter<W> {
    pub fn new(output: W, passphrase: &Passphrase) -> io::Result<Self> {
        Self::with_iterations(output, passphrase, ITERATIONS)
    }

    fn with_iterations(mut output: W, passphrase: &Passphrase, iterations: NonZeroU32) -> io::Result<Self> {
        let mut salt = [0; 32];
        ballast_io::fill_random(&mut salt);
        let (key, check) = passphrase.stretch(&salt, iterations);
        let header = Header { salt, iterations, check }.encode();
        output.write_all(MAGIC)?;
        write_block(&mut output, &header)?;
        output.write_all(&crc32c::crc32c(&header).to_le_bytes())?;
        Ok(Self { output, seal: Seal { key, header, pages: 0 } })
    }

    /// An empty page would end the backup, and a reader then refuses what follows.
    pub fn append(&mut self, mut page: Vec<u8>) -> io::Result<()> {
        let nonce = self.seal.next_nonce();
        let sealed = self.seal.key.seal_in_place_append_tag(nonce, Aad::from(&self.seal.header), &mut page);
        sealed.ok().filter(|()| page.len() <= MAX_PAGE_BYTES).ok_or_else(|| io::Error::other("a page is too long"))?;
        write_block(&mut self.output, &page)
    }

    pub fn finish(mut self) -> io::Result<W> {
        self.append(Vec::new())?;
        Ok(self.output)
    }
}

pub(super) struct ArchiveReader<R> {
    input: R,
    seal: Seal,
}

impl<R: Read> ArchiveReader<R> {
    pub fn open(mut input: R, passphrase: &Passphrase) -> Result<Self, ArchiveError> {
        let mut magic = Vec::new();
        input.by_ref().take(MAGIC.len() as u64).read_to_end(&mut magic)?;
        if !MAGIC.starts_with(&magic) {
            return Err(ArchiveError::NotABackup);
        }
        let header = read_block(&mut input, MAX_HEADER_BYTES)?;
        if read_number(&mut input)? != crc32c::crc32c(&header) {
            return Err(ArchiveError::Damaged("its header fails its checksum".into()));
        }
        let Header { salt, iterations, check } = Header::decode(&header)?;
        if iterations.get() > MAX_ITERATIONS {
            return Err(ArchiveError::Damaged(format!("it asks for {iterations} rounds of hashing")));
        }
        match passphrase.stretch(&salt, iterations) {
            (key, found) if found == check => Ok(Self { input, seal: Seal { key, header, pages: 0 } }),
            _ => Err(ArchiveError::WrongPassphrase),
        }
    }

    /// `None` at the end of a file that is whole.
    pub fn next_page(&mut self) -> Result<Option<Vec<u8>>, ArchiveError> {
        let (mut page, nonce) = (read_block(&mut self.input, MAX_PAGE_BYTES)?, self.seal.next_nonce());
        let opened = self.seal.key.open_in_place(nonce, Aad::from(&self.seal.header), &mut page);
        let len = opened.map_err(|_| ArchiveError::Damaged(format!("page {} fails its check", self.seal.pages)))?.len();
        page.truncate(len);
        if page.is_empty() && self.input.read(&mut [0])? > 0 {
            return Err(ArchiveError::Damaged("something follows its end".into()));
        }
        Ok(Some(page).filter(|page| !page.is_empty()))
    }
}

fn write_block(output: &mut impl Write, block: &[u8]) -> io::Result<()> {
    output.write_all(&(block.len() as u32).to_le_bytes())?;
    output.write_all(block)
}

fn read_number(input: &mut impl Read) -> io::Result<u32> {
    let mut bytes = [0; 4];
    input.read_exact(&mut bytes).map(|()| u32::from_le_bytes(bytes))
}

fn read_block(input: &mut impl Read, limit_bytes: usize) -> Result<Vec<u8>, ArchiveError> {
    let len = read_number(input)? as usize;
    if len > limit_bytes {
        return Err(ArchiveError::Damaged(format!("it gives a length of {len} bytes")));
    }
    let mut block = vec![0; len];
    input.read_exact(&mut block)?;
    Ok(block)
}

#[cfg(test)]
mod tests {
    use super::*;

    const WORDS: &str = "correct horse battery staple";
    const PAGES: [&[u8]; 3] = [b"the first secret", b"the other secret", b"x"];

    fn written() -> Vec<u8> {
        let passphrase = Passphrase::new(WORDS).unwrap();
        let mut writer = ArchiveWriter::with_iterations(Vec::new(), &passphrase, NonZeroU32::MIN).unwrap();
        PAGES.iter().for_each(|page| writer.append(page.to_vec()).unwrap());
        writer.finish().unwrap()
    }

    fn read(file: &[u8], words: &str) -> Result<Vec<Vec<u8>>, ArchiveError> {
        let mut reader = ArchiveReader::open(file, &Passphrase::new(words)?)?;
        std::iter::from_fn(|| reader.next_page().transpose()).collect()
    }

    #[test]
    fn only_its_passphrase_opens_it() {
        let file = written();
        assert_eq!(read(&file, &format!("\u{feff}{WORDS}\r\n")).unwrap(), PAGES);
        assert!(!file.windows(6).any(|window| window == b"secret"));
        assert!(matches!(read(&file, &WORDS.to_uppercase()), Err(ArchiveError::WrongPassphrase)));
        assert!(matches!(read(&file, "horse"), Err(ArchiveError::WeakPassphrase)));
    }

    #[test]
    fn any_cut_change_addition_or_swap_is_refused() {
        let file = written();
        for at in 0..file.len() {
            assert!(matches!(read(&file[..at], WORDS), Err(ArchiveError::CutShort)), "cut at {at}");
            let mut changed = file.clone();
            changed[at] ^= 1;
            assert!(!matches!(read(&changed, WORDS), Ok(_) | Err(ArchiveError::WrongPassphrase)), "changed at {at}");
        }
        assert!(matches!(read(&[&file[..], b"\n"].concat(), WORDS), Err(ArchiveError::Damaged(_))));
        let sealed_len = |page: &[u8]| 4 + page.len() + AES_256_GCM.tag_len();
        let first = file.len() - PAGES.map(sealed_len).iter().sum::<usize>() - sealed_len(b"");
        let mut swapped = file.clone();
        swapped[first..][..2 * sealed_len(PAGES[0])].rotate_left(sealed_len(PAGES[0]));
        assert!(matches!(read(&swapped, WORDS), Err(ArchiveError::Damaged(_))));
    }
}
