//! What a node prints once it serves.

use super::{
    Plan,
    secrets::{ROOT_KEYS, SECRET_KEY_VARIABLE},
    tls::AUTHORITY_CERTIFICATE,
};
use crate::data_dir::ADMIN_TOKEN;
use ballast_cluster::Core;

/// How the newcomer's shell gets the first tenant's keys.
pub enum RootKeys {
    /// Made at this start, and shown this once.
    New {
        access_key: String,
        secret_key: String,
    },
    FromEnvironment {
        access_key: String,
    },
    /// In the data directory, if this node founded the cluster with random keys.
    Earlier,
}

pub fn greeting(plan: &Plan, core: &Core) -> String {
    let (addresses, data_dir) = (&plan.addresses, plan.data_dir.path());
    let in_data_dir = |name| quoted(&data_dir.join(name).display().to_string());
    let mut lines = vec![format!("Ballast {} is serving, as node {}.", env!("CARGO_PKG_VERSION"), core.peers.local())];
    lines.push(format!("  S3     {}", addresses.s3));
    if let Some(url) = &addresses.s3_tls {
        let trust = format!("  (trust it with AWS_CA_BUNDLE={})", in_data_dir(AUTHORITY_CERTIFICATE));
        lines.push(format!("  S3     {url}{}", if plan.config.tls_cert.is_none() { &trust } else { "" }));
    }
    lines.push(format!(
        "  Admin  {}  (ballast admin --data-dir {} status)",
        addresses.admin,
        quoted(&data_dir.display().to_string())
    ));
    if core.catalog.last_known().logins().next().is_none() {
        lines.push(format!(
            "         Open it in a browser, and make the first login with {}.",
            in_data_dir(ADMIN_TOKEN)
        ));
    }

    let keys = match &plan.root_keys {
        RootKeys::New { access_key, secret_key } => {
            format!("export AWS_ACCESS_KEY_ID={} AWS_SECRET_ACCESS_KEY={}", quoted(access_key), quoted(secret_key))
        }
        RootKeys::FromEnvironment { access_key } => {
            format!("export AWS_ACCESS_KEY_ID={} AWS_SECRET_ACCESS_KEY=\"${SECRET_KEY_VARIABLE}\"", quoted(access_key))
        }
        RootKeys::Earlier if plan.has_root_keys_file => format!(". {}; export", in_data_dir(ROOT_KEYS)),
        RootKeys::Earlier => return lines.join("\n"),
    };
    lines.push("\nTo use the AWS CLI, paste this line into a shell, and then try `aws s3 mb s3://hello`:\n".into());
    lines.push(format!("{keys} {}", aws_settings(&core.catalog.last_known().settings().region, &addresses.s3)));
    if matches!(plan.root_keys, RootKeys::New { .. }) {
        lines.push(format!("\nThe keys are shown only now. They stay in {}.", in_data_dir(ROOT_KEYS)));
    }
    lines.join("\n")
}

pub fn aws_settings(region: &str, endpoint: &str) -> String {
    format!("AWS_DEFAULT_REGION={} AWS_ENDPOINT_URL={}", quoted(region), quoted(endpoint))
}

/// As one word of a shell.
pub fn quoted(text: &str) -> String {
    if !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./:@+".contains(c)) {
        return text.into();
    }
    format!("'{}'", text.replace('\'', r"'\''"))
}
