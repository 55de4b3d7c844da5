//! One stream's files: `NAME.jsonl`, which is being written, and `NAME.00000001.jsonl` onwards, which never change.
//!
//! Each holds only whole lines. Every call here blocks.

use super::{Options, Stream};
use std::{
    fs::{self, DirBuilder, File},
    io::{self, ErrorKind, Write},
    os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt},
    path::PathBuf,
};

/// Far longer than any record.
const TAIL_BYTES: u64 = 256 << 10;

pub struct Files {
    stream: Stream,
    options: Options,
    /// `None` after a failure, until the next write opens it again.
    current: Option<File>,
}

impl Files {
    pub fn new(stream: Stream, options: Options) -> Self {
        Self { stream, options, current: None }
    }

    /// Empty for a new file.
    pub fn last_line(&mut self) -> io::Result<Vec<u8>> {
        let (_, tail) = read_tail(self.open()?)?;
        Ok(tail.trim_ascii_end().rsplit(|byte| *byte == b'\n').next().unwrap_or_default().to_vec())
    }

    /// After a failure, `lines` is what was not written.
    pub fn append(&mut self, lines: &mut &[u8]) -> io::Result<()> {
        self.open()?;
        let space = rustix::fs::statvfs(&self.options.directory).inspect_err(|_| self.current = None)?;
        if space.f_bavail.saturating_mul(space.f_frsize)
            < self.options.min_free_bytes.saturating_add(lines.len() as u64)
        {
            return Err(io::Error::new(ErrorKind::StorageFull, "its file system has less than audit.min_free left"));
        }
        while !lines.is_empty() {
            let file_bytes = self.options.file_bytes;
            let mut file = self.open()?;
            let length = file.metadata()?.len();
            let room = usize::try_from(file_bytes.saturating_sub(length)).unwrap_or(usize::MAX).min(lines.len());
            let last_that_fits = memchr::memrchr(b'\n', &lines[..room]);
            let Some(end) = last_that_fits.or_else(|| memchr::memchr(b'\n', lines).filter(|_| length == 0)) else {
                self.rotate()?;
                continue;
            };
            if let Err(error) = file.write_all(&lines[..=end]) {
                // If this fails too, opening the file again cuts off the torn line.
                _ = file.set_len(length);
                self.current = None;
                return Err(error);
            }
            *lines = &lines[end + 1..];
        }
        Ok(())
    }

    pub fn flush(&mut self) -> io::Result<()> {
        let file = self.open()?;
        file.sync_data()?;
        // Nothing here reads it again, and the metadata has better use for the page cache.
        _ = rustix::fs::fadvise(file, 0, None, rustix::fs::Advice::DontNeed);
        Ok(())
    }

    /// Lets go of a file that someone has moved or deleted, so that later records are not written into the void.
    pub fn follow_path(&mut self) {
        let identity = |found: io::Result<fs::Metadata>| found.ok().map(|found| (found.dev(), found.ino()));
        let at_path = identity(fs::metadata(self.path()));
        self.current.take_if(|file| identity(file.metadata()) != at_path);
    }

    fn path(&self) -> PathBuf {
        self.options.directory.join(format!("{}.jsonl", self.stream.name()))
    }

    fn rotated_path(&self, number: u64) -> PathBuf {
        self.options.directory.join(format!("{}.{number:08}.jsonl", self.stream.name()))
    }

    fn open(&mut self) -> io::Result<&File> {
        let file = match self.current.take() {
            Some(file) => file,
            None => {
                DirBuilder::new().recursive(true).mode(0o750).create(&self.options.directory)?;
                let file = File::options().create(true).read(true).append(true).mode(0o640).open(self.path())?;
                cut_torn_line(&file)?;
                File::open(&self.options.directory)?.sync_all()?;
                file
            }
        };
        Ok(self.current.insert(file))
    }

    fn rotate(&mut self) -> io::Result<()> {
        self.flush()?;
        self.current = None;
        let number_of = |name: &str| {
            name.strip_prefix(self.stream.name())?.strip_prefix('.')?.strip_suffix(".jsonl")?.parse::<u64>().ok()
        };
        let mut numbers = Vec::new();
        for entry in fs::read_dir(&self.options.directory)? {
            numbers.extend(entry?.file_name().to_str().and_then(number_of));
        }
        numbers.sort_unstable();
        let next = numbers.last().map_or(1, |last| last.saturating_add(1));
        fs::rename(self.path(), self.rotated_path(next))?;
        numbers.push(next);
        for number in numbers.into_iter().rev().skip(self.options.files.saturating_sub(1)) {
            match fs::remove_file(self.rotated_path(number)) {
                Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }
}

/// With where it starts.
fn read_tail(file: &File) -> io::Result<(u64, Vec<u8>)> {
    let length = file.metadata()?.len();
    let start = length.saturating_sub(TAIL_BYTES);
    let mut tail = vec![0; (length - start) as usize];
    file.read_exact_at(&mut tail, start)?;
    Ok((start, tail))
}

/// A crash can leave part of a line, or zeros, which would spoil the next record.
fn cut_torn_line(file: &File) -> io::Result<()> {
    loop {
        let (start, tail) = read_tail(file)?;
        if tail.last().is_none_or(|last| *last == b'\n') {
            return Ok(());
        }
        file.set_len(start + memchr::memrchr(b'\n', &tail).map_or(0, |end| end as u64 + 1))?;
    }
}
