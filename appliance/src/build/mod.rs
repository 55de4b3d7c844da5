//! `ballast-appliance build`: from image/ and the `ballast` binary to a bootable disk and an upgrade bundle.
//!
//! The Debian part is slow to make and is cached. All else is put together anew for each image.

mod base;
mod disk;
mod host;
mod kernel;
mod outputs;
mod root;

use crate::{
    bundle::{Release, SigningKey},
    config::Config,
    files,
};
use anyhow::{Context, Result};
use std::{fmt::Display, path::PathBuf};

#[derive(clap::Args)]
pub struct Options {
    /// The raw image. FILE.zst, FILE.packages and FILE.sha256 are written beside it
    #[arg(long, value_name = "FILE")]
    output: PathBuf,
    /// Also write FILE.qcow2
    #[arg(long)]
    qcow2: bool,
    /// An Ed25519 key in PEM. The image trusts it for upgrades, and FILE.bundle is signed with it
    #[arg(long, value_name = "FILE")]
    signing_key: Option<PathBuf>,
    /// Bake this configuration into the image. It stays out of the bundle
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Sign the boot loader and the kernel for Secure Boot with this key, in PEM
    #[arg(long, value_name = "FILE", requires = "secure_boot_cert")]
    secure_boot_key: Option<PathBuf>,
    /// That key's certificate, in PEM
    #[arg(long, value_name = "FILE", requires = "secure_boot_key")]
    secure_boot_cert: Option<PathBuf>,
    /// Use this `ballast` binary [default: build one with cargo]
    #[arg(long, value_name = "FILE")]
    node_binary: Option<PathBuf>,
    /// Use this `ballast-appliance` binary [default: the one that is running]
    #[arg(long, value_name = "FILE")]
    appliance_binary: Option<PathBuf>,
    /// Where the Debian part is kept between builds
    #[arg(long, value_name = "DIR", default_value = "/var/cache/ballast-appliance")]
    cache: PathBuf,
    /// Fetch the Debian packages again, even if the cached ones are less than a week old
    #[arg(long)]
    refresh: bool,
    /// Ballast's source tree [default: the one that this program was built from]
    #[arg(long, value_name = "DIR", default_value = concat!(env!("CARGO_MANIFEST_DIR"), "/.."), hide_default_value = true)]
    source: PathBuf,
}

impl Options {
    fn ingredient(&self, name: &str) -> PathBuf {
        self.source.join("image").join(name)
    }
}

pub fn run(options: &Options) -> Result<()> {
    host::check(options)?;
    let signing_key = options.signing_key.as_deref().map(SigningKey::load).transpose()?;
    let outputs = outputs::Outputs::beside(&options.output)?;
    let node = options.node_binary.clone().map_or_else(|| host::compile_node(&options.source), Ok)?;
    if let Some(path) = &options.config
        && Config::read_checked(path, &node)?.holds_secrets()
    {
        progress("warning: the configuration holds secrets, which every machine made from this image will share");
    }

    let base = base::Base::get(options)?;
    let release = Release { version: env!("CARGO_PKG_VERSION").into(), image: files::random_uuid() };
    progress(format!("Putting release {release} together"));
    let work = outputs.work_directory();
    let upgrade_key = signing_key.as_ref().map(SigningKey::public);
    let root =
        root::make(options, &base, &node, &release, upgrade_key.as_ref(), work).context("cannot make the root")?;
    let boot = kernel::make(options, &base, &root, &release, work).context("cannot make the kernel image")?;
    disk::make(options, &root, &boot, &outputs.draft(""), work).context("cannot make the disk")?;

    if let Some(key) = &signing_key {
        let bundle = std::fs::File::create(outputs.draft(".bundle"))?;
        crate::bundle::write(bundle, release, &boot.kernel, &root.path, key).context("cannot write the bundle")?;
        progress(format!("The upgrade key is {}", key.public()));
    }
    outputs.finish(&base.part("packages"), options.qcow2)
}

fn progress(news: impl Display) {
    eprintln!("{news}");
}
