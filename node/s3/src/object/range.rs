//! Byte ranges, as `Range` and `x-amz-copy-source-range` write them.

use crate::error::{Code, Error, Result};
use std::ops::Range;

/// The bytes that a `Range` header selects. `None` means the whole object: HTTP has a server ignore a range that it
/// does not understand, and S3 understands no list of ranges.
pub fn for_read(header: &str, size: u64) -> Result<Option<Range<u64>>> {
    let range = match bounds(header) {
        Some((Some(first), Some(last))) if first <= last => first..last.saturating_add(1).min(size),
        Some((Some(first), None)) => first..size,
        Some((None, Some(1..))) if size == 0 => return Ok(None),
        Some((None, Some(count))) => size.saturating_sub(count)..size,
        _ => return Ok(None),
    };
    if range.is_empty() {
        return Err(unsatisfiable(Code::InvalidRange.into(), header, size));
    }
    Ok(Some(range))
}

/// A copy names both ends, and they must lie within the source.
pub fn for_copy(name: &str, header: &str, size: u64) -> Result<Range<u64>> {
    match bounds(header) {
        Some((Some(first), Some(last))) if first <= last && last < size => Ok(first..last + 1),
        Some((Some(first), Some(last))) if first <= last => {
            Err(unsatisfiable(Code::InvalidRange.because("The range reaches past the source's end."), header, size))
        }
        _ => Err(Error::invalid_argument(name, header, "bytes=FIRST-LAST, counted from zero")),
    }
}

fn unsatisfiable(error: Error, header: &str, size: u64) -> Error {
    let error = error.with_detail("RangeRequested", header).with_detail("ActualObjectSize", size);
    error.with_header("Content-Range", format_args!("bytes */{size}"))
}

fn bounds(header: &str) -> Option<(Option<u64>, Option<u64>)> {
    let (unit, range) = header.split_once('=')?;
    let (first, last) = range.trim_ascii().split_once('-')?;
    let is_valid = unit.eq_ignore_ascii_case("bytes") && first.bytes().chain(last.bytes()).all(|b| b.is_ascii_digit());
    let number = |digits: &str| (!digits.is_empty()).then(|| digits.parse().unwrap_or(u64::MAX));
    is_valid.then(|| (number(first), number(last)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_read_selects_the_bytes_that_a_model_does() {
        for size in 0..6 {
            let read = |header: String| for_read(&header, size).map_err(|error| error.code());
            let model = |selected: &dyn Fn(u64) -> bool| {
                let bytes: Vec<_> = (0..size).filter(|offset| selected(*offset)).collect();
                Some(*bytes.first()?..bytes.last()? + 1)
            };
            let answer = |range: Option<Range<u64>>| range.map(Some).ok_or(Code::InvalidRange);
            for first in 0..8 {
                assert_eq!(read(format!("bytes={first}-")), answer(model(&|offset| offset >= first)));
                if size > 0 {
                    assert_eq!(read(format!("bytes=-{first}")), answer(model(&|offset| offset + first >= size)));
                }
                for last in first..8 {
                    let selected = model(&|offset| (first..=last).contains(&offset));
                    assert_eq!(read(format!("bytes={first}-{last}")), answer(selected));
                }
            }
        }
    }

    #[test]
    fn a_read_ignores_what_it_does_not_understand_and_survives_huge_numbers() {
        for header in ["", "bytes", "bytes=-", "bytes=3-2", "bytes=0-1,3-4", "bytes=+1-2", "bytes=a-b", "lines=0-1"] {
            assert_eq!(for_read(header, 10).unwrap(), None, "{header}");
        }
        assert_eq!(for_read("bytes=1-99999999999999999999999", 10).unwrap(), Some(1..10));
        assert_eq!(for_read("bytes=-99999999999999999999999", 10).unwrap(), Some(0..10));
        assert!(for_read("bytes=99999999999999999999999-", 10).is_err());
    }

    #[test]
    fn a_copy_needs_both_ends_inside_the_source() {
        let copy = |header| for_copy("range", header, 10).map_err(|error| error.code());
        assert_eq!(copy("bytes=0-9"), Ok(0..10));
        assert_eq!(copy("bytes=0-10"), Err(Code::InvalidRange));
        for header in ["0-2", "bytes=0", "bytes=0-", "bytes=-2", "bytes=2-1", "bytes=0-2,3-5"] {
            assert_eq!(copy(header), Err(Code::InvalidArgument), "{header}");
        }
    }
}
