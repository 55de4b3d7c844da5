//! The kinds of value that flags and the configuration file share.

use serde::{Deserialize, Deserializer, de::Error};
use std::{
    collections::BTreeSet,
    fmt::Display,
    net::{IpAddr, SocketAddr, ToSocketAddrs},
    path::PathBuf,
    str::FromStr,
    time::Duration,
};

const MAX_CPU: usize = 1023;
pub const MIN_DISK_BYTES: u64 = 64 << 20;
const SIZE_UNITS: [(&str, u64); 9] = [
    ("b", 1),
    ("kib", 1 << 10),
    ("mib", 1 << 20),
    ("gib", 1 << 30),
    ("tib", 1 << 40),
    ("kb", 1_000),
    ("mb", 1_000_000),
    ("gb", 1_000_000_000),
    ("tb", 1_000_000_000_000),
];

/// A value that the file spells as a flag does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Text<T>(pub T);

impl<T: FromStr<Err: Display>> FromStr for Text<T> {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        text.trim().parse().map(Self).map_err(|error: T::Err| error.to_string())
    }
}

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        match toml::Value::deserialize(from)? {
            toml::Value::String(text) => text.parse().map_err(Error::custom),
            toml::Value::Integer(number) => number.to_string().parse().map_err(Error::custom),
            other => {
                Err(Error::custom(format!("expected text in quotes, and found a value of type {}", other.type_str())))
            }
        }
    }
}

/// `HOST:PORT`. A name is resolved once, here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Address(pub SocketAddr);

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if !text.rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok()) {
            return Err(format!("{text:?} is not an address and a port, such as 127.0.0.1:9000 or [::]:9000"));
        }
        let found = text.to_socket_addrs().map_err(|error| format!("cannot resolve {text:?}: {error}"))?;
        found.min_by_key(SocketAddr::is_ipv6).map(Self).ok_or_else(|| format!("{text:?} resolves to no address"))
    }
}

/// A network, or one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Network(pub ipnet::IpNet);

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let network = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(Into::into));
        network.map(Self).ok_or_else(|| format!("{text:?} is not an address or a network, such as 10.0.0.0/8"))
    }
}

/// `0`, `0-3` or `0,2,4-7`: ascending, and never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CpuList(pub Vec<usize>);

impl FromStr for CpuList {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut cpus = BTreeSet::new();
        for item in text.split(',') {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            match (first.trim().parse::<usize>(), last.trim().parse::<usize>()) {
                (Ok(first), Ok(last)) if first <= last && last <= MAX_CPU => cpus.extend(first..=last),
                _ => return Err(format!("{text:?} is not a list of CPUs, such as 0, 0-3 or 0,2,4-7")),
            }
        }
        Ok(Self(cpus.into_iter().collect()))
    }
}

/// A number with its unit: `500ms`, `30s`, `15m`, `2h`, `7d`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span(pub Duration);

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let days = jiff::SpanRelativeTo::days_are_24_hours();
        let span = text.parse::<jiff::Span>().and_then(|span| span.to_duration(days)).and_then(Duration::try_from);
        span.map(Self).map_err(|_| format!("{text:?} is not a length of time, such as 30s, 15m, 2h or 7d"))
    }
}

/// Bytes, or a number with its unit: `512MiB`, `1.5TB`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len()));
        let unit = if unit.is_empty() { "b" } else { unit.trim() };
        let scale = SIZE_UNITS.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit)).map(|(_, scale)| *scale);
        let bytes = scale.and_then(|scale| match number.parse::<u64>() {
            Ok(whole) => whole.checked_mul(scale),
            Err(_) => Some(number.parse::<f64>().ok()? * scale as f64).filter(|bytes| *bytes < 1e19).map(|b| b as u64),
        });
        bytes.map(Self).ok_or_else(|| format!("{text:?} is not a size, such as 512MiB, 8GiB or 2TB"))
    }
}

/// `PATH[:SIZE]`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DiskPath {
    pub path: PathBuf,
    /// For the file, if it has to be made.
    pub size_bytes: Option<u64>,
}

impl FromStr for DiskPath {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // Names under /dev/disk/by-path hold colons of their own.
        let is_whole_path = text.starts_with("/dev/disk/") || std::path::Path::new(text).exists();
        let (path, size_bytes) = match text.rsplit_once(':') {
            Some((path, size)) if !is_whole_path && !size.contains('/') => (path, Some(size.parse::<Size>()?.0)),
            _ => (text, None),
        };
        if path.is_empty() {
            return Err("a disk needs a path, such as /dev/nvme1n1 or disk-1:8GiB".into());
        }
        if size_bytes.is_some_and(|bytes| bytes < MIN_DISK_BYTES) {
            return Err(format!("a disk holds at least {}MiB", MIN_DISK_BYTES >> 20));
        }
        Ok(Self { path: path.into(), size_bytes })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_need_a_known_unit_and_must_fit() {
        for (text, bytes) in [("512MiB", 512 << 20), ("8 gib", 8 << 30), ("1.5TB", 1_500_000_000_000), ("4096", 4096)] {
            assert_eq!(text.parse(), Ok(Size(bytes)));
        }
        for text in ["", "GiB", "8G", "-1GiB", "1,5GiB", "1.2.3GiB", "99999999999TiB", "99999999999999999999999"] {
            assert!(text.parse::<Size>().is_err(), "{text}");
        }
    }

    #[test]
    fn a_colon_in_a_path_is_not_taken_for_a_size() {
        let parse =
            |text: &str| text.parse::<DiskPath>().map(|disk| (disk.path.display().to_string(), disk.size_bytes));
        assert_eq!(parse("a:b/disk:1GiB"), Ok(("a:b/disk".into(), Some(1 << 30))));
        assert_eq!(parse("a:b/disk"), Ok(("a:b/disk".into(), None)));
        let by_path = "/dev/disk/by-path/pci-0000:00:1f.2-ata-1";
        assert_eq!(parse(by_path), Ok((by_path.into(), None)));
        assert!(parse("disk:1GiBs").is_err() && parse("disk:1MiB").is_err() && parse(":1GiB").is_err());
    }

    #[test]
    fn cpu_lists_are_sorted_and_bounded() {
        assert_eq!("4-5, 0,4".parse(), Ok(CpuList(vec![0, 4, 5])));
        assert!(["", "3-1", "0-99999999999", "a", "0,"].iter().all(|text| text.parse::<CpuList>().is_err()));
    }

    #[test]
    fn spans_need_a_unit_and_are_not_negative() {
        assert_eq!("1d 30m".parse(), Ok(Span(Duration::from_secs(88_200))));
        assert!(["30", "-5s", "soon"].iter().all(|text| text.parse::<Span>().is_err()));
    }
}
