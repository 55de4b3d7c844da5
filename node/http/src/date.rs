//! Dates as HTTP writes them (RFC 9110, section 5.6.7).

use ballast_types::Timestamp;
use jiff::{
    civil::DateTime,
    fmt::{StdFmtWrite, rfc2822},
    tz::Offset,
};
use std::{cell::RefCell, fmt};

/// Shows a time as `Sun, 06 Nov 1994 08:49:37 GMT`.
pub struct HttpDate(pub Timestamp);

impl fmt::Display for HttpDate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let printer = rfc2822::DateTimePrinter::new();
        printer.print_timestamp_rfc9110(&self.0.to_jiff(), StdFmtWrite(f)).map_err(|_| fmt::Error)
    }
}

/// Reads the current form, with any zone, and the two obsolete ones. Times before 1970 are clamped.
pub fn parse_http_date(text: &str) -> Option<Timestamp> {
    let obsolete = |format| Offset::UTC.to_timestamp(DateTime::strptime(format, text).ok()?).ok();
    let current = rfc2822::DateTimeParser::new().relaxed_weekday(true).parse_timestamp(text).ok();
    let time = current.or_else(|| obsolete("%A, %d-%b-%y %H:%M:%S GMT")).or_else(|| obsolete("%a %b %e %H:%M:%S %Y"));
    time.map(Timestamp::from_jiff)
}

/// Appends the `Date` header, which is formatted once a second.
pub(crate) fn append_date_header(head: &mut String) {
    thread_local! {
        static LATEST: RefCell<(Option<u64>, String)> = RefCell::default();
    }
    let now = ballast_io::wall_clock();
    LATEST.with_borrow_mut(|(second, line)| {
        if second.replace(now.as_secs()) != Some(now.as_secs()) {
            *line = format!("Date: {}\r\n", HttpDate(now));
        }
        head.push_str(line);
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_the_three_forms_and_writes_the_first() {
        let time = Timestamp::from_secs(784_111_777);
        for text in ["Sun, 06 Nov 1994 08:49:37 GMT", "Sunday, 06-Nov-94 08:49:37 GMT", "Sun Nov  6 08:49:37 1994"] {
            assert_eq!(parse_http_date(text), Some(time), "{text}");
        }
        assert_eq!(HttpDate(time).to_string(), "Sun, 06 Nov 1994 08:49:37 GMT");
        assert_eq!(parse_http_date("yesterday"), None);
    }
}
