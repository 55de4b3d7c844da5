//! The screen and the serial port. What is said here is not logged, as it may hold credentials.

use crate::files;
use std::{
    fs::File,
    io::{BufRead, BufReader, Write},
    os::unix::fs::OpenOptionsExt,
    sync::mpsc,
    thread,
};

/// A server need not have both, so one that fails is passed over.
fn terminals() -> impl Iterator<Item = File> {
    let names = files::read("/sys/class/tty/console/active").unwrap_or_default();
    let open =
        |name| File::options().read(true).write(true).custom_flags(libc::O_NOCTTY).open(format!("/dev/{name}")).ok();
    names.split(' ').filter_map(open).collect::<Vec<_>>().into_iter()
}

pub fn say(text: &str) {
    // A disk's model or a line of configuration must not be able to steer the terminal.
    let text = text.replace(|c: char| c.is_control() && c != '\n', "?") + "\n";
    for mut terminal in terminals() {
        _ = terminal.write_all(text.as_bytes());
    }
}

/// On the console and in the journal.
pub fn announce(text: &str) {
    eprintln!("{text}");
    say(text);
}

pub fn complain(error: &anyhow::Error) {
    say(&format!("\nBallast has stopped: {error:#}"));
}

/// The lines typed at any terminal.
pub fn typed_lines() -> mpsc::Receiver<String> {
    let (sender, lines) = mpsc::sync_channel(0);
    for (terminal, sender) in terminals().zip(std::iter::repeat(sender)) {
        let typed = BufReader::new(terminal).split(b'\n').map_while(Result::ok);
        let mut typed = typed.map(|line| String::from_utf8_lossy(&line).into_owned());
        thread::spawn(move || typed.try_for_each(|line| sender.send(line)));
    }
    lines
}
