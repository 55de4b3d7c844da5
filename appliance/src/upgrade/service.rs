//! Does for the node what needs root. The node sends a word on a line, then a bundle if the word needs one, and is
//! answered with a line of JSON. All that a node can gain from it is a boot into a release that a trusted key signed.

use super::{Report, STAGED, stage};
use crate::{
    files,
    machine::node::{self, UPGRADE_SOCKET},
    tool::{Run, command},
};
use anyhow::{Context, Result, bail, ensure};
use serde_json::{Value, json};
use std::{
    io::{BufRead, BufReader, Read, Write},
    os::unix::net::{UnixListener, UnixStream},
    thread,
};

/// The node asks one question at a time, beside one job with a bundle.
const THREADS: usize = 2;
const MAX_WORD_BYTES: u64 = 16;

pub fn serve() -> Result<()> {
    files::remove(UPGRADE_SOCKET)?;
    let listener = UnixListener::bind(UPGRADE_SOCKET).with_context(|| format!("cannot listen on {UPGRADE_SOCKET}"))?;
    node::give_to_node(UPGRADE_SOCKET)?;
    thread::scope(|scope| {
        for _ in 0..THREADS {
            scope.spawn(|| listener.incoming().map_while(Result::ok).for_each(answer));
        }
    });
    bail!("cannot accept on {UPGRADE_SOCKET}")
}

fn answer(link: UnixStream) {
    let outcome = perform(BufReader::new(&link)).map_err(|error| format!("{error:#}"));
    // The node may have gone.
    _ = (&link).write_all(format!("{}\n", json!(outcome)).as_bytes());
}

fn perform(mut request: impl BufRead) -> Result<Value> {
    let mut word = String::new();
    (&mut request).take(MAX_WORD_BYTES).read_line(&mut word)?;
    Ok(match word.trim_end() {
        "report" => json!(Report::gather()?),
        "check" => json!(stage::check(request)?.to_string()),
        "stage" => json!(stage::stage(request)?.to_string()),
        "reboot" => json!(reboot()?),
        word => bail!("{word:?} is not a request"),
    })
}

fn reboot() -> Result<()> {
    ensure!(files::exists(STAGED)?, "no release is staged");
    command!("systemctl", "--no-block", "reboot").run().map(drop)
}
