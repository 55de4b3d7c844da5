//! The settings under `[audit]`.

use super::{Size, Text};
use anyhow::{Result, bail};
use ballast_observe::audit::Options;
use serde::Deserialize;
use std::path::{Path, PathBuf};

const MIN_FILE_BYTES: u64 = 64 << 10;

#[derive(Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Audit {
    enabled: bool,
    reads: bool,
    pub(super) directory: Option<PathBuf>,
    file_size: Text<Size>,
    files: usize,
    min_free: Text<Size>,
}

impl Default for Audit {
    fn default() -> Self {
        let (file_size, min_free) = (Text(Size(32 << 20)), Text(Size(256 << 20)));
        Self { enabled: true, reads: true, directory: None, file_size, files: 8, min_free }
    }
}

impl Audit {
    pub(super) fn check(&self) -> Result<()> {
        if self.file_size.0.0 < MIN_FILE_BYTES {
            bail!("audit.file_size must be 64KiB or more");
        }
        if self.files < 2 {
            bail!("audit.files must be 2 or more, or each rotation would delete the newest records");
        }
        Ok(())
    }

    /// `None` if the log is switched off.
    pub fn options(&self, data_dir: &Path) -> Option<Options> {
        self.enabled.then(|| Options {
            directory: self.directory.clone().unwrap_or_else(|| data_dir.join("audit")),
            records_reads: self.reads,
            file_bytes: self.file_size.0.0,
            files: self.files,
            min_free_bytes: self.min_free.0.0,
        })
    }
}
