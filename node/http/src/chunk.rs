//! The lines of chunked framing, without their CRLF. S3's `aws-chunked` encoding has the same grammar.

/// A chunk's size, and its extensions without the first `;`.
pub fn parse_chunk_line(line: &[u8]) -> Option<(u64, &str)> {
    let line = printable(line)?;
    let (size, extensions) = line.split_once(';').map_or((line, ""), |(size, rest)| (size.trim_ascii_end(), rest));
    // The number parser would take a sign too.
    let size = Some(size).filter(|size| size.bytes().all(|byte| byte.is_ascii_hexdigit()))?;
    Some((u64::from_str_radix(size, 16).ok()?, extensions))
}

/// A trailer's name, in lower case, and its value.
pub fn parse_trailer_line(line: &[u8]) -> Option<(String, String)> {
    let (name, value) = printable(line)?.split_once(':')?;
    is_header_name(name).then(|| (name.to_ascii_lowercase(), value.trim_ascii().to_owned()))
}

pub fn is_header_name(name: &str) -> bool {
    !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte))
}

fn printable(line: &[u8]) -> Option<&str> {
    str::from_utf8(line).ok().filter(|line| line.bytes().all(|byte| byte == b'\t' || !byte.is_ascii_control()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_size_is_hexadecimal_digits_and_nothing_else() {
        assert_eq!(parse_chunk_line(b"1aF"), Some((0x1af, "")));
        assert_eq!(parse_chunk_line(b"0 ;a=b;c"), Some((0, "a=b;c")));
        for line in ["", ";a", "+1", "-1", "0x1", " 1", "1 ", "1 2", "1;a\rb", "1;a\nb", "10000000000000000"] {
            assert_eq!(parse_chunk_line(line.as_bytes()), None, "{line:?}");
        }
    }

    #[test]
    fn a_trailer_is_a_token_and_a_value() {
        assert_eq!(parse_trailer_line(b"X-Sum: a:b "), Some(("x-sum".into(), "a:b".into())));
        for line in ["", "name", ":value", "name :value", " name:value", "name:a\0"] {
            assert_eq!(parse_trailer_line(line.as_bytes()), None, "{line:?}");
        }
    }
}
