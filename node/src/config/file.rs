//! Reading a TOML file, however an editor saved it.

use super::Config;
use anyhow::{Context, Result, anyhow, bail};
pub use ballast_types::line_at;
use serde::de::DeserializeOwned;
use std::{fs::File, io::Read, path::Path};

const MAX_BYTES: u64 = 1 << 20;

pub fn read(path: &Path) -> Result<Config> {
    parse_text(&read_text(path)?).map_err(|mistake| at_line(path, mistake))
}

/// With plain line ends and no byte-order mark.
pub fn read_text(path: &Path) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes))
        .with_context(|| format!("cannot read the configuration file {}", path.display()))?;
    if bytes.len() as u64 > MAX_BYTES {
        bail!("{} is larger than 1 MiB, so it is not a configuration file", path.display());
    }
    plain_text(&bytes).map_err(|mistake| at_line(path, mistake))
}

fn at_line(path: &Path, (line, cause): (usize, String)) -> anyhow::Error {
    anyhow!("{}, line {line}: {cause}", path.display())
}

fn plain_text(bytes: &[u8]) -> Result<String, (usize, String)> {
    ballast_types::plain_text(bytes).map_err(|error| (error.line, error.to_string()))
}

/// A mistake comes with its line, counted from 1.
pub fn parse_text<T: DeserializeOwned>(text: &str) -> Result<T, (usize, String)> {
    toml::from_str(text).map_err(|error| {
        let start = error.span().map_or(0, |span| span.start);
        let cause = error.message().trim().replace('\n', "; ").replace("unknown field", "unknown setting");
        (line_at(text.as_bytes(), start), cause + &ballast_types::look_alike(text, start).unwrap_or_default())
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(bytes: &[u8]) -> Result<Config, (usize, String)> {
        parse_text(&plain_text(bytes)?)
    }

    const SAMPLE: &str = "# Zürich\nsite = \"zurich\"\ncores = 1\n\n[http]\nidle_timeout = \"5s\"\n";

    #[test]
    fn byte_order_marks_and_line_ends_change_nothing() {
        let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
        let utf16 = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect::<Vec<_>>();
        for bytes in [SAMPLE.into(), windows.clone().into_bytes(), utf16(u16::to_le_bytes), utf16(u16::to_be_bytes)] {
            let config = parse(&bytes).unwrap();
            assert_eq!(config.site.unwrap().0.as_str(), "zurich");
            assert_eq!(config.cores.unwrap().0.0, [1]);
            assert_eq!(config.http.idle_timeout.unwrap().0.0.as_secs(), 5);
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (good, bad, line, words) in [
            ("cores", "coers", 3, "unknown setting `coers`"),
            ("\"5s\"", "5", 6, "not a length of time"),
            ("cores = 1", "cores = 1.5", 3, "expected text"),
            ("cores = 1", "site = \"b\"", 3, "duplicate"),
            ("[http]", "[http", 5, "]"),
            ("cores =", "cores\u{a0}=", 3, "U+00A0"),
        ] {
            let (found_line, cause) = parse(SAMPLE.replace(good, bad).as_bytes()).err().unwrap();
            assert!(found_line == line && cause.contains(words), "{bad}: line {found_line}: {cause}");
        }
        assert_eq!(parse(b"\nsite = \"z\xfcrich\"\n").err().unwrap().0, 2);
    }
}
