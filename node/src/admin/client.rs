//! The command line's side: finds the node, calls it, and talks to the operator.

use super::{Operation, Options, output, routes::PATH_PREFIX};
use crate::data_dir::{self, ADMIN_TOKEN};
use anyhow::{Context, Result, bail};
use ballast_types::NodeId;
use serde::Serialize;
use std::{
    fmt::Display,
    fs,
    io::{self, IsTerminal},
    net::IpAddr,
    path::Path,
    time::Duration,
};
use ureq::{
    Agent,
    http::Uri,
    tls::{RootCerts, TlsConfig},
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_REPLY_BYTES: u64 = 256 << 20;

pub struct Session {
    agent: Agent,
    endpoint: String,
    token: String,
    on_node: Option<NodeId>,
    json: bool,
    yes: bool,
}

impl Session {
    pub(super) fn open(options: &Options) -> Result<Self> {
        let Options { on_node, json, yes, .. } = *options;
        let Some(endpoint) = &options.endpoint else {
            return Ok(Self { on_node, json, yes, ..Self::local(&options.data_dir)? });
        };
        let token = match (&options.token_file, std::env::var("BALLAST_ADMIN_TOKEN")) {
            (Some(path), _) => read_token(path)?,
            (None, Ok(token)) => token.trim().into(),
            (None, Err(_)) => bail!("--endpoint needs the admin token: set BALLAST_ADMIN_TOKEN, or give --token-file"),
        };
        let roots = options.ca_cert.as_deref().map_or(Ok(RootCerts::WebPki), read_roots)?;
        Ok(Self { agent: agent(roots), endpoint: checked(endpoint)?, token, on_node, json, yes })
    }

    /// With the node that runs in `data_dir`.
    pub fn local(data_dir: &Path) -> Result<Self> {
        let endpoint = data_dir::running_node(data_dir)?.local_admin;
        let token = read_token(&data_dir.join(ADMIN_TOKEN))?;
        Ok(Self { agent: agent(RootCerts::WebPki), endpoint, token, on_node: None, json: false, yes: false })
    }

    pub fn call<O: Operation>(&self, operation: &O) -> Result<O::Reply> {
        let unreachable = || format!("no answer from the admin API at {}", self.endpoint);
        let query = self.on_node.map(|node| format!("?node={node}")).unwrap_or_default();
        let mut response = (self.agent.post(format!("{}{PATH_PREFIX}{}{query}", self.endpoint, O::PATH)))
            .header("Authorization", format!("Bearer {}", self.token))
            .content_type("application/json")
            .send(serde_json::to_vec(operation)?)
            .with_context(unreachable)?;
        let body = response.body_mut().with_config().limit(MAX_REPLY_BYTES).read_to_vec().with_context(unreachable)?;
        if response.status().is_success() {
            return serde_json::from_slice(&body).context("cannot read the node's reply; is it of this release?");
        }
        match serde_json::from_slice::<serde_json::Value>(&body).ok().as_ref().and_then(|body| body["error"].as_str()) {
            Some(cause) => bail!("{cause}"),
            None => bail!("{} answered {}: is that a node's --admin-listen address?", self.endpoint, response.status()),
        }
    }

    /// Calls the operation, and shows its reply.
    pub fn run<O: Operation, T: Display>(&self, operation: &O, for_people: impl FnOnce(&O::Reply) -> T) -> Result<()> {
        self.show(&self.call(operation)?, for_people)
    }

    /// Prints the reply as JSON under `--json`, and otherwise as `for_people` words it.
    pub fn show<R: Serialize, T: Display>(&self, reply: &R, for_people: impl FnOnce(&R) -> T) -> Result<()> {
        let text = if self.json { serde_json::to_string_pretty(reply)? } else { for_people(reply).to_string() };
        Ok(output::print(&text)?)
    }

    /// Goes on only if the operator agrees to `consequence`, a sentence, or has passed `--yes`.
    pub fn confirm(&self, consequence: &str) -> Result<()> {
        if self.yes {
            return Ok(());
        }
        if !io::stdin().is_terminal() {
            bail!("{consequence} Pass --yes to go ahead.");
        }
        eprint!("{}\nType yes to go ahead: ", output::printable(consequence));
        let mut answer = String::new();
        io::stdin().read_line(&mut answer)?;
        if !answer.trim().eq_ignore_ascii_case("yes") {
            bail!("nothing was changed");
        }
        Ok(())
    }
}

/// It uses no proxy and follows no redirect, so the token goes only where the operator said.
fn agent(roots: RootCerts) -> Agent {
    let tls =
        TlsConfig::builder().root_certs(roots).unversioned_rustls_crypto_provider(ballast_io::net::tls_provider());
    let config = Agent::config_builder().proxy(None).max_redirects(0).http_status_as_error(false);
    config.timeout_connect(Some(CONNECT_TIMEOUT)).tls_config(tls.build()).build().new_agent()
}

/// Whether the URL is of plain HTTP to another machine.
pub fn is_in_the_clear(url: &Uri) -> bool {
    let is_loopback = |host: &str| {
        host == "localhost" || host.trim_matches(['[', ']']).parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
    };
    url.scheme_str() == Some("http") && !url.host().is_some_and(is_loopback)
}

fn checked(endpoint: &str) -> Result<String> {
    match endpoint.parse::<Uri>().ok().filter(|url| matches!(url.scheme_str(), Some("http" | "https"))) {
        Some(url) if is_in_the_clear(&url) => {
            bail!("the admin token would cross the network in the clear: use https:// in --endpoint")
        }
        Some(_) => Ok(endpoint.trim_end_matches('/').into()),
        None => bail!("--endpoint {endpoint:?} is not a URL, such as https://node-1:9001"),
    }
}

fn read_token(path: &Path) -> Result<String> {
    let text = fs::read_to_string(path).with_context(|| format!("cannot read the admin token {}", path.display()))?;
    Ok(text.trim_start_matches('\u{feff}').trim().into())
}

fn read_roots(path: &Path) -> Result<RootCerts> {
    let pem = fs::read(path).with_context(|| format!("cannot read --ca-cert {}", path.display()))?;
    ballast_remote::authorities_from_pem(&pem)
        .with_context(|| format!("--ca-cert {} holds no certificate in PEM", path.display()))
}
