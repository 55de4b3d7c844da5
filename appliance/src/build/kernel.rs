//! What the firmware loads: the boot loader, and one file with the kernel, its initramfs and its command line.

use super::{Options, base::Base, root::Root};
use crate::{
    bundle::Release,
    files,
    tool::{Run, command},
};
use anyhow::{Context, Result};
use std::{
    fs,
    path::{Path, PathBuf},
};

const SECTION_ALIGNMENT: u64 = 4096;

pub struct BootFiles {
    pub loader: PathBuf,
    pub kernel: PathBuf,
}

pub fn make(options: &Options, base: &Base, root: &Root, release: &Release, work: &Path) -> Result<BootFiles> {
    let mut arguments = files::read_list(options.ingredient("kernel-arguments"))?;
    arguments.push(format!("ballast.image={}", release.image));
    arguments.push(format!("ballast.root_hash={}", root.hash));
    arguments.push(format!("ballast.hash_offset={}", root.hash_offset));
    let (command_line, os_release) = (work.join("cmdline"), work.join("os-release"));
    fs::write(&command_line, arguments.join(" ") + "\0")?;
    // With one version for all, systemd-boot orders entries by file name, and so a downgrade boots too.
    fs::write(&os_release, format!("ID=ballast\nVERSION_ID=1\nPRETTY_NAME=\"Ballast {release}\"\n"))?;

    let sections = [
        (".osrel", os_release),
        (".cmdline", command_line),
        (".initrd", initramfs(options, base, work)?),
        // Last, as the kernel may grow in place.
        (".linux", base.part("kernel")),
    ];
    let unified = work.join("unified");
    let (mut join, mut address) = (command!("objcopy"), end_of_sections(&base.part("stub"))?);
    for (name, file) in sections {
        address = address.next_multiple_of(SECTION_ALIGNMENT);
        join.arg("--add-section").arg(format!("{name}={}", file.display()));
        join.arg("--change-section-vma").arg(format!("{name}={address:#x}"));
        address += fs::metadata(file)?.len();
    }
    join.arg(base.part("stub")).arg(&unified).run()?;
    let loader = sign(options, base.part("boot-loader"), work.join("signed-loader"))?;
    Ok(BootFiles { loader, kernel: sign(options, unified, work.join("signed-kernel"))? })
}

fn initramfs(options: &Options, base: &Base, work: &Path) -> Result<PathBuf> {
    let (tree, archive) = (work.join("initramfs"), work.join("initramfs.cpio"));
    command!("cp", "--archive", base.part("initramfs"), tree).run()?;
    files::write_from(tree.join("init"), files::open(options.ingredient("init"))?, 0o755)?;
    let names = command!("find", ".").current_dir(&tree).run()? + "\n";
    command!("cpio", "--create", "--format=newc", "--directory", tree, "-O", archive).feed(&names)?;
    command!("zstd", "--quiet", "-9", archive).run()?;
    Ok(archive.with_extension("cpio.zst"))
}

fn end_of_sections(executable: &Path) -> Result<u64> {
    let end = |line: &str| {
        let [_, _, size, address, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else { return None };
        u64::from_str_radix(address, 16).ok()?.checked_add(u64::from_str_radix(size, 16).ok()?)
    };
    command!("objdump", "--section-headers", executable).run()?.lines().filter_map(end).max().context("an empty stub")
}

fn sign(options: &Options, unsigned: PathBuf, signed: PathBuf) -> Result<PathBuf> {
    let Some((key, certificate)) = options.secure_boot_key.as_ref().zip(options.secure_boot_cert.as_ref()) else {
        return Ok(unsigned);
    };
    command!("sbsign", "--key", key, "--cert", certificate, "--output", signed, unsigned).run()?;
    Ok(signed)
}
