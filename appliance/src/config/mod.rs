//! The machine's one configuration file. Its `[appliance]` table is read here; the rest is the node's own, and the
//! node is given the same file. Every mistake is reported with its line.

mod network;
mod summary;
mod values;

pub use network::Connection;
pub use summary::Check;
pub use values::{DiskPattern, ProfileName};

use crate::{
    bundle::PublicKey,
    tool::{Run, command},
};
use anyhow::{Context, Result, anyhow, ensure};
use ballast_types::{line_at, look_alike, plain_text};
use serde::{Deserialize, de::IgnoredAny};
use std::{
    collections::BTreeMap,
    fmt::Display,
    io::{Read, Write},
    num::NonZeroU16,
    path::Path,
    time::Duration,
};
use toml::Spanned;
use values::{Certificate, HostName, SshKey};

const MAX_BYTES: u64 = 1 << 20;
const DEFAULT_CONFIRM_WITHIN_SECS: u16 = 600;

pub struct Config {
    /// Where it came from, for messages.
    pub origin: String,
    pub text: String,
    pub appliance: Appliance,
    /// The top-level settings, each with its offset in the text.
    node: BTreeMap<String, usize>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Appliance {
    pub hostname: Option<HostName>,
    pub profile: Option<ProfileName>,
    pub ntp: Vec<HostName>,
    pub ssh_keys: Vec<SshKey>,
    /// Whether the console shows the credentials. If not given, it does during the first boot.
    pub show_keys: Option<bool>,
    pub install_to: Option<Spanned<DiskPattern>>,
    pub run_from_usb: bool,
    pub network: Vec<Spanned<Connection>>,
    pub disks: Disks,
    pub tls: Option<Certificate>,
    pub upgrade: Upgrade,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Disks {
    /// If not given, every disk that is not on USB.
    pub include: Option<Vec<DiskPattern>>,
    pub exclude: Vec<DiskPattern>,
    /// Take blank disks that appear after the first start, without being asked.
    pub take_new: bool,
    pub metadata_mirror: Option<Spanned<Vec<DiskPattern>>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Upgrade {
    pub keys: Vec<PublicKey>,
    confirm_within_secs: Option<NonZeroU16>,
}

impl Upgrade {
    pub fn confirm_within(&self) -> Duration {
        Duration::from_secs(self.confirm_within_secs.map_or(DEFAULT_CONFIRM_WITHIN_SECS, NonZeroU16::get).into())
    }
}

impl Config {
    pub fn read(path: &Path, origin: &str) -> Result<Self> {
        let mut bytes = Vec::new();
        let read = std::fs::File::open(path).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        read.with_context(|| format!("cannot read {origin}"))?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "{origin} is larger than 1 MiB, so it is not a configuration file");
        Self::parse(&bytes, origin)
    }

    pub fn parse(bytes: &[u8], origin: &str) -> Result<Self> {
        #[derive(Deserialize)]
        struct File {
            #[serde(default)]
            appliance: Appliance,
        }
        let text = plain_text(bytes).map_err(|error| anyhow!("{origin}, line {}: {error}", error.line))?;
        let explain = |error: toml::de::Error| {
            let cause = error.message().trim().replace('\n', "; ").replace("unknown field", "unknown setting");
            let (cause, at) = (cause.replace("u16", "a whole number"), error.span().map_or(0, |span| span.start));
            mistake(origin, text.as_bytes(), at, cause + &look_alike(&text, at).unwrap_or_default())
        };
        let File { appliance } = toml::from_str(&text).map_err(explain)?;
        let keys: BTreeMap<Spanned<String>, IgnoredAny> = toml::from_str(&text).map_err(explain)?;
        let node = keys.into_keys().map(|key| (key.get_ref().replace('-', "_"), key.span().start)).collect();
        let config = Self { origin: origin.into(), text, appliance, node };
        config.check()?;
        Ok(config)
    }

    fn check(&self) -> Result<()> {
        let ours = [
            ("data_dir", "the appliance chooses it; see appliance.disks.metadata_mirror"),
            ("disk", "choose disks under [appliance.disks]"),
            ("disks", "choose disks under [appliance.disks]"),
            ("tls_cert", "give the certificate itself under [appliance.tls]"),
            ("tls_key", "give the key itself under [appliance.tls]"),
        ];
        for (setting, cure) in ours {
            if let Some(at) = self.node.get(setting) {
                return Err(self.mistake_at(*at, format!("`{setting}` cannot be set here: {cure}")));
            }
        }
        if let Some(mirror) = self.appliance.disks.metadata_mirror.as_ref().filter(|disks| disks.get_ref().len() != 2) {
            return Err(self.mistake(mirror, "a mirror is two disks"));
        }
        network::find_clash(&self.appliance.network).map_or(Ok(()), |(entry, cause)| Err(self.mistake(entry, cause)))
    }

    /// For a file that an operator gave. Has the `ballast` binary judge its part.
    pub fn check_with_node(&self, binary: &Path) -> Result<()> {
        // A copy that failed must not found a cluster on every blank disk.
        ensure!(
            !self.text.trim().is_empty(),
            "{}, line 1: it is empty; for the defaults write [appliance]",
            self.origin
        );
        let mut copy = tempfile::NamedTempFile::new()?;
        copy.write_all(self.text.as_bytes())?;
        let Err(refusal) = command!(binary, "serve", "--check", "--config", copy.path()).run() else { return Ok(()) };
        let refusal = format!("{refusal:#}");
        let cause = refusal.split_once("ballast: ").map_or(&*refusal, |(_, cause)| cause);
        if let Some(line_and_cause) = cause.strip_prefix(&*copy.path().to_string_lossy()) {
            return Err(anyhow!("{}{line_and_cause}", self.origin));
        }
        // The node finds some mistakes only once the whole file is read, and then begins with the setting's name.
        let setting = cause.trim_start_matches(['-', '[']).split([' ', ':', '.', ']']).next().unwrap_or_default();
        Err(self
            .node
            .get(setting)
            .map_or_else(|| anyhow!("{}: {cause}", self.origin), |at| self.mistake_at(*at, cause)))
    }

    pub fn sets_for_node(&self, setting: &str) -> bool {
        self.node.contains_key(setting)
    }

    pub fn holds_secrets(&self) -> bool {
        self.appliance.tls.is_some() || self.sets_for_node("join")
    }

    pub fn mistake<T>(&self, value: &Spanned<T>, cause: impl Display) -> anyhow::Error {
        self.mistake_at(value.span().start, cause)
    }

    fn mistake_at(&self, offset: usize, cause: impl Display) -> anyhow::Error {
        mistake(&self.origin, self.text.as_bytes(), offset, cause)
    }
}

fn mistake(origin: &str, text: &[u8], offset: usize, cause: impl Display) -> anyhow::Error {
    anyhow!("{origin}, line {}: {cause}", line_at(text, offset))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &str = r#"site = "north"
[appliance]
hostname = "store-1"
ssh_keys = ["ssh-ed25519 AAAAC3Nz me"]
profile = "hdd"
[appliance.disks]
metadata_mirror = ["A1", "A2"]
[[appliance.network]]
bond = ["eno1", "eno2"]
vlan = 10
addresses = ["192.0.2.5/24"]
gateway = "192.0.2.1"
[[appliance.network]]
port = "eno3"
[http]
idle_timeout = "5s"
"#;

    #[test]
    fn a_file_saved_on_windows_reads_the_same() {
        let windows = format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n"));
        for bytes in [windows.encode_utf16().flat_map(u16::to_le_bytes).collect(), windows.into_bytes()] {
            let config = Config::parse(&bytes, "it").unwrap();
            assert_eq!(config.text, SAMPLE);
            assert!(config.sets_for_node("site") && !config.holds_secrets());
        }
    }

    #[test]
    fn a_mistake_is_named_with_its_line() {
        for (good, bad, words) in [
            ("site = \"north\"", "disks = []", "line 1: `disks` cannot be set here"),
            ("[appliance]", "[appliance", "line 2: "),
            ("hostname", "host_name", "line 3: unknown setting `host_name`"),
            ("store-1", "store 1", "line 3: \"store 1\" is not a host name"),
            (" me", "\\nssh-rsa AAAA", "line 4: this is not an SSH public key"),
            (
                "profile =",
                "profile\u{a0}=",
                "line 5: invalid unquoted key, expected letters, numbers, `-`, `_`; the line holds U+00A0",
            ),
            ("hdd", "tape", "line 5: unknown variant `tape`"),
            (", \"A2\"", "", "line 7: a mirror is two disks"),
            ("\"eno2\"", "\"eno2\\n[Link]\"", "line 9: \"eno2\\n[Link]\" is neither"),
            ("vlan = 10", "vlan = 4095", "line 8: a VLAN is a number from 1 to 4094"),
            ("5/24", "5", "line 11: "),
            ("addresses = [\"192.0.2.5/24\"]", "", "line 8: a gateway needs an address"),
            ("eno3", "eno1", "line 13: eno1 is already used"),
            ("[http]", "[appliance.tls]\ncertificate = \"x\"\nkey = \"y\"\n[http]", "line 15: "),
        ] {
            let error = Config::parse(SAMPLE.replace(good, bad).as_bytes(), "it").err().expect(bad).to_string();
            assert!(error.starts_with(&format!("it, {words}")), "{bad}: {error}");
        }
        let error = Config::parse(b"\nsite = \"z\xfcrich\"", "it").err().unwrap();
        assert!(error.to_string().starts_with("it, line 2: this is not UTF-8"));
    }
}
