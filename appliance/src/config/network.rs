//! `[[appliance.network]]`, and the files for systemd-networkd that it becomes.

use super::Config;
use anyhow::{Result, bail, ensure};
use ipnet::IpNet;
use serde::Deserialize;
use std::{collections::BTreeMap, fmt, net::IpAddr};
use toml::Spanned;

/// The machine id is new at each boot, so a lease is asked for by hardware address.
const DHCP_CLIENT: &str = "[DHCPv4]\nClientIdentifier=mac\n[DHCPv6]\nDUIDType=link-layer\n";
/// The node puts its addresses into its certificate as it starts, so a link-local one is not enough.
const ONLINE: &str = "RequiredForOnline=routable\n";
const NO_ADDRESSES: &str = "LinkLocalAddressing=no\nIPv6AcceptRA=no\n";
const BOND_MODES: [&str; 4] = ["802.3ad", "active-backup", "balance-alb", "balance-xor"];

/// One set of addresses, on a port or a bond, tagged or not. With no addresses it uses DHCP.
#[derive(Deserialize)]
#[serde(try_from = "Fields")]
pub struct Connection {
    link: Link,
    fields: Fields,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Fields {
    port: Option<Port>,
    bond: Vec<Port>,
    bond_mode: Option<String>,
    vlan: Option<u16>,
    addresses: Vec<IpNet>,
    gateway: Option<IpAddr>,
    dns: Vec<IpAddr>,
    mtu: Option<u16>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Link {
    Port(Port),
    Bond { ports: Vec<Port>, mode: String },
}

/// An interface's name or its MAC address.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct Port(pub String);

impl TryFrom<String> for Port {
    type Error = anyhow::Error;

    fn try_from(text: String) -> Result<Self> {
        let is_octet = |octet: &str| octet.len() == 2 && octet.chars().all(|c| c.is_ascii_hexdigit());
        if text.len() == 17 && text.split([':', '-']).all(is_octet) {
            return Ok(Self(text.to_ascii_lowercase().replace('-', ":")));
        }
        let is_name = (1..16).contains(&text.len()) && text.chars().all(|c| c.is_ascii_alphanumeric());
        ensure!(is_name, "{text:?} is neither an interface's name nor a MAC address");
        Ok(Self(text))
    }
}

impl Port {
    fn matcher(&self) -> String {
        let key = if self.0.contains(':') { "PermanentMACAddress" } else { "Name" };
        format!("[Match]\nType=ether\n{key}={}\n", self.0)
    }
}

impl TryFrom<Fields> for Connection {
    type Error = anyhow::Error;

    fn try_from(fields: Fields) -> Result<Self> {
        let link = match (&fields.port, &fields.bond[..], &fields.bond_mode) {
            (Some(port), [], None) => Link::Port(port.clone()),
            (None, ports @ [_, ..], mode) => {
                let mode = mode.as_deref().unwrap_or(BOND_MODES[0]);
                ensure!(BOND_MODES.contains(&mode), "bond_mode is one of {}", BOND_MODES.join(", "));
                Link::Bond { ports: ports.to_vec(), mode: mode.into() }
            }
            _ => bail!("give either `port`, or `bond` and perhaps `bond_mode`"),
        };
        ensure!(fields.vlan.is_none_or(|id| (1..4095).contains(&id)), "a VLAN is a number from 1 to 4094");
        ensure!(fields.mtu.is_none_or(|mtu| mtu >= 1280), "the MTU must be at least 1280");
        let is_reachable =
            |gateway: IpAddr| fields.addresses.iter().any(|net| net.addr().is_ipv4() == gateway.is_ipv4());
        ensure!(fields.gateway.is_none_or(is_reachable), "a gateway needs an address of its own family in `addresses`");
        Ok(Self { link, fields })
    }
}

impl Connection {
    pub fn ports(&self) -> &[Port] {
        match &self.link {
            Link::Port(port) => std::slice::from_ref(port),
            Link::Bond { ports, .. } => ports,
        }
    }

    /// Lines of a `[Network]` section.
    fn addressing(&self) -> String {
        let Fields { addresses, gateway, dns, .. } = &self.fields;
        let dhcp = addresses.is_empty().then(|| "DHCP=yes\n".to_owned());
        let lines = dhcp.into_iter().chain(addresses.iter().map(|address| format!("Address={address}\n")));
        let lines = lines.chain(gateway.map(|gateway| format!("Gateway={gateway}\n")));
        lines.chain(dns.iter().map(|server| format!("DNS={server}\n"))).collect()
    }
}

impl fmt::Display for Connection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Link::Bond { mode, .. } = &self.link {
            write!(f, "{mode} bond of ")?;
        }
        f.write_str(&Vec::from_iter(self.ports().iter().map(|port| &*port.0)).join(" "))?;
        self.fields.vlan.iter().try_for_each(|id| write!(f, ", VLAN {id}"))?;
        self.fields.mtu.iter().try_for_each(|mtu| write!(f, ", MTU {mtu}"))?;
        write!(f, ": {}", self.addressing().trim_end().replace('\n', " "))
    }
}

/// The first entry that cannot stand beside an earlier one, and why.
pub fn find_clash(entries: &[Spanned<Connection>]) -> Option<(&Spanned<Connection>, String)> {
    entries.iter().enumerate().find_map(|(position, entry)| {
        let this = entry.get_ref();
        let rivals = entries[..position].iter().map(Spanned::get_ref);
        let rivals = rivals.filter(|other| other.link != this.link || other.fields.vlan == this.fields.vlan);
        let port = rivals.flat_map(Connection::ports).find(|port| this.ports().contains(port))?;
        Some((entry, format!("{} is already used: entries share a port or a bond only on different VLANs", port.0)))
    })
}

impl Config {
    /// By file name.
    pub fn network_files(&self) -> BTreeMap<String, String> {
        let mut links = BTreeMap::<_, Vec<_>>::new();
        for connection in self.appliance.network.iter().map(Spanned::get_ref) {
            links.entry(&connection.link).or_default().push(connection);
        }
        if links.is_empty() {
            let text = format!("[Match]\nType=ether\n[Link]\n{ONLINE}[Network]\nDHCP=yes\n{DHCP_CLIENT}");
            return [("50-any.network".into(), text)].into();
        }
        let numbered = links.into_iter().enumerate();
        numbered.flat_map(|(number, (link, connections))| link_files(number, link, &connections)).collect()
    }
}

fn link_files(number: usize, link: &Link, connections: &[&Connection]) -> Vec<(String, String)> {
    let mut files = Vec::new();
    let mut add = |name: &str, kind: &str, text| files.push((format!("50-{name}.{kind}"), text));
    let network = |matcher: &str, mtu: Option<u16>, lines: &str| {
        let mtu = mtu.map(|mtu| format!("MTUBytes={mtu}\n")).unwrap_or_default();
        format!("{matcher}[Link]\n{ONLINE}{mtu}[Network]\n{lines}{DHCP_CLIENT}")
    };
    let device = |name: &str, kind: &str| format!("[NetDev]\nName={name}\nKind={kind}\nMACAddress=none\n");
    let widest = connections.iter().filter_map(|connection| connection.fields.mtu).max();

    let untagged = connections.iter().find(|connection| connection.fields.vlan.is_none());
    let mut carried = untagged.map_or(NO_ADDRESSES.into(), |connection| connection.addressing());
    for (connection, id) in connections.iter().filter_map(|connection| Some((connection, connection.fields.vlan?))) {
        let name = format!("vlan{number}.{id}");
        // Left alone, it would take the MTU of a wider neighbour from their carrier.
        let mtu = connection.fields.mtu.or(widest.map(|widest| widest.min(1500)));
        add(&name, "netdev", format!("{}[VLAN]\nId={id}\n", device(&name, "vlan")));
        add(&name, "network", network(&format!("[Match]\nName={name}\n"), mtu, &connection.addressing()));
        carried += &format!("VLAN={name}\n");
    }
    match link {
        Link::Port(port) => add(&format!("port{number}"), "network", network(&port.matcher(), widest, &carried)),
        Link::Bond { ports, mode } => {
            let name = format!("bond{number}");
            let settings = format!("[Bond]\nMode={mode}\nMIIMonitorSec=100ms\nTransmitHashPolicy=layer3+4\n");
            add(&name, "netdev", device(&name, "bond") + &settings);
            add(&name, "network", network(&format!("[Match]\nName={name}\n"), widest, &carried));
            for (position, port) in ports.iter().enumerate() {
                // The node must wait for an address, not for a bare port.
                let lines = format!("[Link]\nRequiredForOnline=no\n[Network]\nBond={name}\n");
                add(&format!("{name}-port{position}"), "network", port.matcher() + &lines);
            }
        }
    }
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn vlans_share_one_bond_whose_mtu_is_the_widest() {
        let entry = |rest| format!("[[appliance.network]]\nbond = ['eno1', '52-54-00-AB-00-02']\n{rest}\n");
        let text = entry("vlan = 10\nmtu = 9000\naddresses = ['192.0.2.5/24']") + &entry("vlan = 20");
        let files = Config::parse(text.as_bytes(), "it").unwrap().network_files();
        for (name, lines) in [
            ("50-bond0.netdev", "Mode=802.3ad\n"),
            ("50-bond0.network", "MTUBytes=9000\n[Network]\nLinkLocalAddressing=no\n"),
            ("50-bond0.network", "VLAN=vlan0.10\nVLAN=vlan0.20\n"),
            ("50-bond0-port1.network", "PermanentMACAddress=52:54:00:ab:00:02\n"),
            ("50-vlan0.10.network", "MTUBytes=9000\n[Network]\nAddress=192.0.2.5/24\n"),
            ("50-vlan0.20.network", "MTUBytes=1500\n[Network]\nDHCP=yes\n"),
        ] {
            assert!(files[name].contains(lines), "{name}:\n{}", files[name]);
        }
        assert_eq!(files.len(), 8);
    }
}
