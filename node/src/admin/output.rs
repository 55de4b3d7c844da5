//! Tables, sizes and progress, for people.

use std::{
    fmt::{self, Display},
    io::{self, ErrorKind, IsTerminal, Write},
};

/// Columns as wide as their widest cell.
pub struct Table<const COLUMNS: usize>(Vec<[String; COLUMNS]>);

impl<const COLUMNS: usize> Table<COLUMNS> {
    pub fn new(headings: [&str; COLUMNS], rows: impl IntoIterator<Item = [String; COLUMNS]>) -> Self {
        let on_one_line = |row: [String; COLUMNS]| row.map(|cell| cell.replace('\n', " "));
        Self([headings.map(String::from)].into_iter().chain(rows.into_iter().map(on_one_line)).collect())
    }
}

impl<const COLUMNS: usize> Display for Table<COLUMNS> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |column: usize| self.0.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let widths: [usize; COLUMNS] = std::array::from_fn(width);
        for row in &self.0 {
            let pad = |(cell, width): (&String, usize)| cell.clone() + &" ".repeat(width + 2 - cell.chars().count());
            writeln!(f, "{}", row.iter().zip(widths).map(pad).collect::<String>().trim_end())?;
        }
        Ok(())
    }
}

/// As `1.5 GiB`.
pub fn size(bytes: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    match bytes.max(1).ilog(1024) {
        0 => format!("{bytes} B"),
        power => format!("{:.1} {}", bytes as f64 / 1024_f64.powi(power.cast_signed()), UNITS[power as usize]),
    }
}

/// Object keys and names come from users, and must not drive the operator's terminal.
pub fn printable(text: &str) -> String {
    text.chars().map(|c| if c.is_control() && c != '\n' { char::REPLACEMENT_CHARACTER } else { c }).collect()
}

/// Writes whole lines to standard output. A reader that has gone, as `head` does, is no error.
pub fn print(text: &str) -> io::Result<()> {
    match writeln!(io::stdout(), "{}", printable(text.trim_end())) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        written => written,
    }
}

/// One line on standard error: rewritten in place on a terminal, and elsewhere printed when it changes.
#[derive(Default)]
pub struct Progress {
    shown: String,
}

impl Progress {
    pub fn show(&mut self, line: &str) {
        if line != self.shown {
            self.shown = line.into();
            // Wrapping is off meanwhile, since only the last row of a wrapped line could be rewritten.
            let (before, after) =
                if io::stderr().is_terminal() { ("\r\x1b[K\x1b[?7l", "\x1b[?7h") } else { ("", "\n") };
            _ = write!(io::stderr(), "{before}{}{after}", printable(line));
        }
    }

    /// As [`show`](Self::show), after a bar and a percentage.
    pub fn bar(&mut self, done: u64, total: u64, line: &str) {
        self.show(&format!("{} {line}", bar(done, total)));
    }
}

/// Work with nothing to do is done.
fn bar(done: u64, total: u64) -> String {
    const CELLS: usize = 20;
    let percent = (100 * u128::from(done.min(total))).checked_div(total.into()).unwrap_or(100) as usize;
    format!("[{:-<CELLS$}] {percent:3}%", "#".repeat(percent * CELLS / 100))
}

impl Drop for Progress {
    fn drop(&mut self) {
        if io::stderr().is_terminal() && !self.shown.is_empty() {
            _ = writeln!(io::stderr());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bar_is_full_only_when_the_work_is_done() {
        assert_eq!(bar(0, 7), "[--------------------]   0%");
        assert_eq!(bar(u64::MAX - 1, u64::MAX), "[###################-]  99%");
        assert_eq!([bar(0, 0), bar(9, 7)], ["[####################] 100%"; 2]);
    }

    #[test]
    fn a_table_lines_up_and_its_cells_stay_text() {
        let table = Table::new(["NAME", "SIZE"], [["zürich-1".into(), size(1536)], ["a\n\x1b[2J".into(), size(7)]]);
        assert_eq!(printable(&table.to_string()), "NAME      SIZE\nzürich-1  1.5 KiB\na \u{fffd}[2J    7 B\n");
    }
}
