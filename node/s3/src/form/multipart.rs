//! Reads a `multipart/form-data` body: its fields into memory, and then its file as a stream.

use crate::{
    error::{Code, Error, Result},
    payload::Source,
};
use memchr::memmem::{self, Finder};
use std::{collections::BTreeMap, ops::RangeInclusive};
use zeroize::Zeroizing;

/// Before the file. Twice as much may follow it.
pub const MAX_FIELD_BYTES: usize = 64 << 10;
const READ_BYTES: usize = 64 << 10;
const MAX_BOUNDARY_BYTES: usize = 70;

/// By lower-case name.
pub type Fields = BTreeMap<String, String>;

fn malformed(cause: &str) -> Error {
    Code::MalformedPOSTRequest.because(format!("The form is malformed: {cause}."))
}

pub struct FormReader<S> {
    source: S,
    delimiter: Finder<'static>,
    /// Fields may hold a customer's key.
    buffer: Zeroizing<Vec<u8>>,
    /// The unread part of `buffer`.
    start: usize,
    end: usize,
    field_bytes: usize,
    file_bytes: u64,
    has_ended: bool,
    pub allowed_file_bytes: RangeInclusive<u64>,
}

impl<S: Source> FormReader<S> {
    pub fn new(source: S, content_type: &str) -> Result<Self> {
        let (kind, parameters) = content_type.split_once(';').unwrap_or((content_type, ""));
        if !kind.trim().eq_ignore_ascii_case("multipart/form-data") {
            return Err(Code::PreconditionFailed.because("A POST to a bucket must be multipart/form-data."));
        }
        let boundary = parameter(parameters, "boundary").filter(|text| (1..=MAX_BOUNDARY_BYTES).contains(&text.len()));
        let delimiter = format!("\r\n--{}", boundary.ok_or_else(|| malformed("Content-Type has no usable boundary"))?);
        // The first delimiter has no line break before it, so one is supplied.
        let mut buffer = Zeroizing::new(vec![0; MAX_FIELD_BYTES + READ_BYTES]);
        buffer[..2].copy_from_slice(b"\r\n");
        Ok(Self {
            source,
            delimiter: Finder::new(&delimiter).into_owned(),
            buffer,
            start: 0,
            end: 2,
            field_bytes: 0,
            file_bytes: 0,
            has_ended: false,
            allowed_file_bytes: 0..=u64::MAX,
        })
    }

    /// Reads up to the file's first byte. Returns the fields, and the file's name.
    pub async fn read_fields(&mut self) -> Result<(Fields, String)> {
        let (mut fields, delimiter) = (Fields::new(), self.delimiter.needle().to_vec());
        self.take_until(&delimiter).await?;
        loop {
            if self.next_two().await? == *b"--" {
                return Err(Error::invalid_argument("file", "", "sent, as the form's last field"));
            }
            let (name, file_name) = disposition(&self.take_until(b"\r\n\r\n").await?)?;
            if name == "file" {
                return Ok((fields, file_name));
            }
            let value = String::from_utf8(self.take_until(&delimiter).await?);
            if fields.insert(name.clone(), value.map_err(|_| malformed("a field is not UTF-8"))?).is_some() {
                return Err(Error::invalid_argument(&name, "", "sent once only"));
            }
        }
    }

    fn unread(&self) -> &[u8] {
        &self.buffer[self.start..self.end]
    }

    /// Callers leave at most `MAX_FIELD_BYTES` unread, so there is always room.
    async fn fill(&mut self) -> Result<()> {
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        let count = self.source.read(&mut self.buffer[self.end..]).await?;
        self.end += count;
        if count == 0 { Err(malformed("it ends before its closing boundary")) } else { Ok(()) }
    }

    async fn next_two(&mut self) -> Result<[u8; 2]> {
        loop {
            match self.unread().first_chunk() {
                Some(two) => return Ok(*two),
                None => self.fill().await?,
            }
        }
    }

    async fn take_until(&mut self, end: &[u8]) -> Result<Vec<u8>> {
        let mut searched = 0;
        loop {
            let found = memmem::find(&self.unread()[searched..], end).map(|at| searched + at);
            if self.field_bytes + found.unwrap_or(self.unread().len()) > MAX_FIELD_BYTES {
                return Err(Code::MaxPostPreDataLengthExceededError.into());
            }
            if let Some(length) = found {
                let taken = self.unread()[..length].to_vec();
                self.start += length + end.len();
                self.field_bytes += length + end.len();
                return Ok(taken);
            }
            searched = self.unread().len().saturating_sub(end.len());
            self.fill().await?;
        }
    }

    /// Fields after the file are ignored, but the body is read to its end, which is what verifies it.
    async fn end_file(&mut self) -> Result<()> {
        self.start += self.delimiter.needle().len();
        if !matches!(&self.next_two().await?, b"--" | b"\r\n") {
            return Err(malformed("the file holds the boundary"));
        }
        let mut trailing_bytes = self.unread().len();
        while let count @ 1.. = self.source.read(&mut self.buffer).await? {
            trailing_bytes += count;
            if trailing_bytes > self.buffer.len() {
                return Err(malformed("too much follows the file"));
            }
        }
        if self.file_bytes < *self.allowed_file_bytes.start() {
            let error = Error::from(Code::EntityTooSmall).with_detail("ProposedSize", self.file_bytes);
            return Err(error.with_detail("MinSizeAllowed", self.allowed_file_bytes.start()));
        }
        self.has_ended = true;
        Ok(())
    }
}

impl<S: Source> Source for FormReader<S> {
    fn length(&self) -> Option<u64> {
        None
    }

    async fn read(&mut self, into: &mut [u8]) -> Result<usize> {
        while !self.has_ended {
            // The last few bytes may be the start of the delimiter, so they wait for what follows.
            let reach = self.delimiter.needle().len() - 1;
            let window = &self.unread()[..self.unread().len().min(into.len() + reach)];
            let found = self.delimiter.find(window);
            match (found, found.unwrap_or(window.len().saturating_sub(reach))) {
                (Some(0), _) => self.end_file().await?,
                (_, 0) => self.fill().await?,
                (_, count) => {
                    into[..count].copy_from_slice(&window[..count]);
                    self.start += count;
                    self.file_bytes += count as u64;
                    let most = *self.allowed_file_bytes.end();
                    if self.file_bytes > most {
                        return Err(Error::from(Code::EntityTooLarge).with_detail("MaxSizeAllowed", most));
                    }
                    return Ok(count);
                }
            }
        }
        Ok(0)
    }
}

/// A part's name in lower case, and the last component of its file name.
fn disposition(head: &[u8]) -> Result<(String, String)> {
    let head = str::from_utf8(head).map_err(|_| malformed("a part's header is not UTF-8"))?;
    let mut headers = head.lines().filter_map(|line| line.split_once(':'));
    let found = headers.find(|(name, _)| name.trim().eq_ignore_ascii_case("content-disposition"));
    let parameters = found.and_then(|(_, value)| value.split_once(';')).map_or("", |(_, parameters)| parameters);
    // Names become those of headers.
    let is_token = |name: &&str| {
        !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(&byte))
    };
    let name = parameter(parameters, "name").filter(is_token).ok_or_else(|| malformed("a part has no usable name"))?;
    let file_name = parameter(parameters, "filename").and_then(|path| path.rsplit(['/', '\\']).next());
    Ok((name.to_ascii_lowercase(), file_name.unwrap_or_default().into()))
}

/// From `a=1; b="2"`. Browsers write a quote inside a value as `%22`, so there are no escapes.
fn parameter<'t>(mut text: &'t str, wanted: &str) -> Option<&'t str> {
    loop {
        let (name, rest) = text.split_once('=')?;
        let (value, rest) = match rest.strip_prefix('"') {
            Some(quoted) => quoted.split_once('"')?,
            None => rest.split_once(';').map_or((rest.trim(), ""), |(value, rest)| (value.trim(), rest)),
        };
        if name.trim_matches([';', ' ', '\t']).eq_ignore_ascii_case(wanted) {
            return Some(value);
        }
        text = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fuzz::Trickle;
    use futures::FutureExt;

    const FILE: &[u8] = b"a\r\n--edg\r\n-\r\n--\r\n";

    fn form() -> Vec<u8> {
        let head = "--edge\r\nContent-Disposition: form-data; name=\"Key\"\r\n\r\nk\r\n\
                    --edge\r\ncontent-disposition: form-data; filename=\"c:\\a;name=b\"; name=file\r\n\r\n";
        [head.as_bytes(), FILE, b"\r\n--edge--"].concat()
    }

    fn read(body: &[u8], step: usize, room: usize) -> Result<(Fields, String, Vec<u8>)> {
        let work = async {
            let mut reader =
                FormReader::new(Trickle { rest: body, piece_bytes: step }, "multipart/form-data; boundary=\"edge\"")?;
            let ((fields, name), mut file, mut into) = (reader.read_fields().await?, Vec::new(), vec![0; room]);
            while let count @ 1.. = reader.read(&mut into).await? {
                file.extend(&into[..count]);
            }
            Ok((fields, name, file))
        };
        work.now_or_never().unwrap()
    }

    #[test]
    fn a_form_reads_the_same_however_it_is_cut_up() {
        for (step, room) in (1..12).chain([1000]).flat_map(|step| [(step, 1), (step, 5), (step, 1000)]) {
            let wanted = ([("key".into(), "k".into())].into(), "a;name=b".into(), FILE.into());
            assert_eq!(read(&form(), step, room).unwrap(), wanted);
        }
    }

    #[test]
    fn a_form_that_is_cut_short_never_ends_well() {
        let form = form();
        assert!((0..form.len()).all(|length| read(&form[..length], 7, 5).is_err()));
    }
}
