//! Running other programs. A failure names the program and quotes its last words.

use anyhow::{Context, Result, bail};
use std::{
    io::Write,
    process::{Command, Stdio},
};

const LAST_LINES: usize = 6;

/// A [`Command`] from a program and arguments of mixed types.
macro_rules! command {
    ($program:expr $(, $argument:expr)* $(,)?) => {{
        let mut command = std::process::Command::new($program);
        command.env("LC_ALL", "C") $(.arg(&$argument))*;
        command
    }};
}
pub(crate) use command;

pub trait Run {
    /// Waits for the program, and returns what it printed, trimmed.
    fn run(&mut self) -> Result<String>;

    /// The same, with `input` as standard input.
    fn feed(&mut self, input: &str) -> Result<String> {
        let mut file = tempfile::tempfile().context("cannot make a temporary file")?;
        file.write_all(input.as_bytes())?;
        std::io::Seek::rewind(&mut file)?;
        self.run_from(file.into())
    }

    fn run_from(&mut self, input: Stdio) -> Result<String>;
}

impl Run for Command {
    fn run(&mut self) -> Result<String> {
        self.run_from(Stdio::null())
    }

    fn run_from(&mut self, input: Stdio) -> Result<String> {
        let program = self.get_program().to_string_lossy().into_owned();
        let output = self.stdin(input).output().with_context(|| format!("cannot run {program}"))?;
        if !output.status.success() {
            let complaint = String::from_utf8_lossy(&output.stderr);
            let lines: Vec<_> = complaint.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
            match lines[lines.len().saturating_sub(LAST_LINES)..].join("; ") {
                words if words.is_empty() => bail!("{program} failed ({})", output.status),
                words => bail!("{program} failed: {words}"),
            }
        }
        Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned())
    }
}
