//! The admin token and the first tenant's keys. Neither has a default.

use crate::data_dir::{ADMIN_TOKEN, DataDir};
use anyhow::{Context, Result, bail};
use ballast_catalog::Credentials;
use std::env;

/// Two lines that a shell can source.
pub const ROOT_KEYS: &str = "root-keys.env";
pub const ACCESS_KEY_VARIABLE: &str = "BALLAST_ROOT_ACCESS_KEY";
pub const SECRET_KEY_VARIABLE: &str = "BALLAST_ROOT_SECRET_KEY";
const MIN_TOKEN_CHARS: usize = 32;

pub fn admin_token(data_dir: &DataDir) -> Result<String> {
    let token = data_dir.read_or_make(ADMIN_TOKEN, || {
        let mut bytes = [0; 32];
        ballast_io::fill_random(&mut bytes);
        Ok(hex::encode(bytes) + "\n")
    })?;
    let token = token.trim_start_matches('\u{feff}').trim();
    if token.len() < MIN_TOKEN_CHARS || !token.bytes().all(|byte| byte.is_ascii_graphic()) {
        let path = data_dir.path().join(ADMIN_TOKEN);
        bail!("{} must hold at least {MIN_TOKEN_CHARS} ASCII characters: delete it to get a new token", path.display());
    }
    Ok(token.into())
}

pub fn root_keys_from_environment() -> Result<Option<Credentials>> {
    let variable = |name| match env::var(name) {
        Err(env::VarError::NotPresent) => Ok(None),
        value => value
            .map(|value| Some(value).filter(|value| !value.is_empty()))
            .ok()
            .with_context(|| format!("{name} is not UTF-8")),
    };
    match (variable(ACCESS_KEY_VARIABLE)?, variable(SECRET_KEY_VARIABLE)?) {
        (None, None) => Ok(None),
        (Some(access_key), Some(secret_key)) => Ok(Some(Credentials { access_key, secret_key: secret_key.into() })),
        _ => bail!("set both {ACCESS_KEY_VARIABLE} and {SECRET_KEY_VARIABLE}, or neither for random keys"),
    }
}

/// Random keys. They are stored before the cluster takes them, so that no crash leaves it with keys that nobody has.
pub fn stored_root_keys(data_dir: &DataDir) -> Result<Credentials> {
    let text = data_dir.read_or_make(ROOT_KEYS, || {
        let Credentials { access_key, secret_key } = Credentials::random();
        Ok(format!("export AWS_ACCESS_KEY_ID={access_key}\nexport AWS_SECRET_ACCESS_KEY={}\n", *secret_key))
    })?;
    let value = |name: &str| {
        let value = text.lines().find_map(|line| line.strip_prefix("export ")?.strip_prefix(name)?.strip_prefix('='));
        let path = data_dir.path().join(ROOT_KEYS);
        value.map(str::to_owned).with_context(|| format!("{} has no {name}: delete it to get new keys", path.display()))
    };
    Ok(Credentials { access_key: value("AWS_ACCESS_KEY_ID")?, secret_key: value("AWS_SECRET_ACCESS_KEY")?.into() })
}

/// A start on a lost data directory makes random keys before it refuses the disks. No cluster has taken those.
pub fn set_aside_unknown_root_keys(data_dir: &DataDir, known: &[String]) -> Result<()> {
    let path = data_dir.path().join(ROOT_KEYS);
    if path.exists() && stored_root_keys(data_dir).is_ok_and(|keys| !known.contains(&keys.access_key)) {
        let renamed = std::fs::rename(&path, path.with_added_extension("unused"));
        renamed.with_context(|| format!("cannot rename {}", path.display()))?;
    }
    Ok(())
}
