//! The files that a build leaves. They are drafted beside their place, and appear only when all are whole.

use super::progress;
use crate::{
    files::{self, Digest},
    tool::{Run, command},
};
use anyhow::{Context, Result, ensure};
use std::{
    fs,
    path::{self, Path, PathBuf},
};
use tempfile::TempDir;

const MAX_COMPRESSED_BYTES: u64 = 400 << 20;
/// What follows the image's name, in each file that the checksums cover.
const SUFFIXES: [&str; 5] = ["", ".zst", ".qcow2", ".bundle", ".packages"];
const CHECKSUMS: &str = ".sha256";

pub struct Outputs {
    directory: PathBuf,
    name: String,
    work: TempDir,
}

impl Outputs {
    pub fn beside(image: &Path) -> Result<Self> {
        let image = path::absolute(image)?;
        let cure = "name a file, and then copy that to the disk";
        ensure!(image.is_file() || !image.exists(), "{} is not a regular file: {cure}", image.display());
        let (directory, name) = image.parent().zip(image.file_name()).context("--output names no file")?;
        let work = TempDir::with_prefix_in(".ballast-build-", directory);
        let work = work.with_context(|| format!("cannot write in {}", directory.display()))?;
        Ok(Self { directory: directory.into(), name: name.to_string_lossy().into(), work })
    }

    pub fn work_directory(&self) -> &Path {
        self.work.path()
    }

    pub fn draft(&self, suffix: &str) -> PathBuf {
        self.work.path().join(format!("output{suffix}"))
    }

    /// Derives the other files from the raw image, and moves them all into place.
    pub fn finish(self, packages: &Path, qcow2: bool) -> Result<()> {
        let raw = self.draft("");
        fs::copy(packages, self.draft(".packages"))?;
        command!("zstd", "--quiet", raw, "-o", self.draft(".zst")).run()?;
        let compressed_bytes = fs::metadata(self.draft(".zst"))?.len();
        ensure!(
            compressed_bytes <= MAX_COMPRESSED_BYTES,
            "the image compresses to {compressed_bytes} bytes, over 400 MiB"
        );
        if qcow2 {
            command!("qemu-img", "convert", "-f", "raw", "-O", "qcow2", raw, self.draft(".qcow2")).run()?;
        }
        let mut checksums = String::new();
        for suffix in SUFFIXES.into_iter().filter(|suffix| self.draft(suffix).exists()) {
            let digest = Digest::of(files::open(self.draft(suffix))?)?;
            checksums += &format!("{}  {}{suffix}\n", hex::encode(digest.sha256), self.name);
        }
        fs::write(self.draft(CHECKSUMS), checksums)?;

        for suffix in SUFFIXES.into_iter().chain([CHECKSUMS]).filter(|suffix| self.draft(suffix).exists()) {
            let place = self.directory.join(format!("{}{suffix}", self.name));
            fs::rename(self.draft(suffix), &place).with_context(|| format!("cannot write {}", place.display()))?;
            progress(format!("Wrote {} ({} MiB)", place.display(), fs::metadata(&place)?.len().div_ceil(1 << 20)));
        }
        Ok(())
    }
}
