//! The text of a file that a person wrote, however their editor saved it.

#[derive(Debug, thiserror::Error)]
#[error("this is not UTF-8 text: save the file as UTF-8")]
pub struct NotText {
    pub line: usize,
}

/// Reads UTF-8, or UTF-16 with a byte-order mark. The result has plain line ends and no mark.
pub fn plain_text(bytes: &[u8]) -> Result<String, NotText> {
    let text = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map_err(|error| NotText { line: line_at(bytes, error.valid_up_to()) })?.into(),
    };
    match text.find('\0') {
        Some(at) => Err(NotText { line: line_at(text.as_bytes(), at) }),
        None => Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n")),
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, NotText> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let text = char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>();
    text.ok().filter(|_| odd_byte.is_empty()).ok_or(NotText { line: 1 })
}

/// Counted from 1.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|byte| **byte == b'\n').count()
}

/// Names a space or a quote on the line at `offset` that a word processor or a web page may have put there.
pub fn look_alike(text: &str, offset: usize) -> Option<String> {
    let line = text.lines().nth(line_at(text.as_bytes(), offset) - 1)?;
    let found = line.chars().find(|c| !c.is_ascii() && (c.is_whitespace() || "\u{200b}‘’“”".contains(*c)))?;
    Some(format!("; the line holds U+{:04X}: type its spaces and quotes anew", u32::from(found)))
}
