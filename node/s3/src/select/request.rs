//! The XML of a SelectObjectContent request.

use crate::{error::Result, xml::Element};
use ballast_select::{Code, Compression, CsvInput, CsvMarks, Header, Input, Output, Request, ScanRange, excerpt};

const MARKS: [&str; 4] = ["FieldDelimiter", "RecordDelimiter", "QuoteCharacter", "QuoteEscapeCharacter"];
const FLAGS: [(&str, bool); 2] = [("TRUE", true), ("FALSE", false)];

pub struct Options {
    pub request: Request,
    pub wants_progress: bool,
}

pub fn parse(document: &[u8]) -> Result<Options> {
    // Clients write the CR of a delimiter as it is.
    let root = Element::parse_keeping_line_ends(document)?;
    if !matches!(root.name(), "SelectObjectContentRequest" | "SelectRequest") {
        return Err(Code::MalformedXML.because("The XML's root must be SelectObjectContentRequest.").into());
    }
    let parts = ["Expression", "ExpressionType", "InputSerialization", "OutputSerialization"];
    root.allow_only(&[&parts[..], &["RequestProgress", "ScanRange"]].concat())?;
    let [sql, language, input, output] = parts.map(|name| required(&root, name));
    choice(Some(language?), &[("SQL", ())], Code::InvalidExpressionType)?;
    let input = input?.allow_only(&["CSV", "JSON", "Parquet", "CompressionType"])?;
    let compressions = [("NONE", Compression::None), ("GZIP", Compression::Gzip), ("BZIP2", Compression::Bzip2)];
    let request = Request {
        sql: sql?.text().into(),
        input: input_format(format(input)?)?,
        compression: choice(input.child("CompressionType")?, &compressions, Code::InvalidCompressionFormat)?
            .unwrap_or(Compression::None),
        output: output_format(format(output?.allow_only(&["CSV", "JSON"])?)?)?,
        scan_range: root.child("ScanRange")?.map(scan_range).transpose()?,
    };
    let progress = root.child("RequestProgress")?.map(|progress| progress.child("Enabled")).transpose()?.flatten();
    Ok(Options { request, wants_progress: choice(progress, &FLAGS, Code::InvalidRequestParameter)? == Some(true) })
}

fn required<'e>(parent: &'e Element, name: &str) -> Result<&'e Element> {
    Ok(parent
        .child(name)?
        .ok_or_else(|| Code::MissingRequiredParameter.because(format!("The request needs {name}.")))?)
}

/// One of a few words, in any letter case. Some clients send an empty element for an option that is not set.
fn choice<T: Copy>(element: Option<&Element>, words: &[(&str, T)], code: Code) -> Result<Option<T>> {
    let Some(element) = element.filter(|element| !element.text().is_empty()) else { return Ok(None) };
    let found = words.iter().find(|(word, _)| word.eq_ignore_ascii_case(element.text().trim()));
    let (_, meaning) = found.ok_or_else(|| {
        let words = words.iter().map(|(word, _)| *word).collect::<Vec<_>>().join(" or ");
        code.because(format!("{} must be {words}, not {}.", element.name(), excerpt(element.text())))
    })?;
    Ok(Some(*meaning))
}

fn format(serialization: &Element) -> Result<&Element> {
    let mut formats = serialization.all_children().iter().filter(|child| child.name() != "CompressionType");
    let code = match (formats.next(), formats.next()) {
        (Some(format), None) => return Ok(format),
        (None, _) => Code::MissingRequiredParameter,
        _ => Code::ObjectSerializationConflict,
    };
    Err(code.because(format!("{} must name exactly one format.", serialization.name())).into())
}

fn input_format(format: &Element) -> Result<Input> {
    match format.name() {
        "CSV" => csv_input(format).map(Input::Csv),
        "JSON" => {
            let kind = format.allow_only(&["Type"])?.child("Type")?;
            let is_lines = choice(kind, &[("LINES", true), ("DOCUMENT", false)], Code::InvalidJsonType)?;
            Ok(if is_lines == Some(true) { Input::JsonLines } else { Input::JsonDocument })
        }
        _ => format.allow_only(&[]).map(|_| Input::Parquet),
    }
}

fn csv_input(csv: &Element) -> Result<CsvInput> {
    csv.allow_only(&[&MARKS[..], &["FileHeaderInfo", "Comments", "AllowQuotedRecordDelimiter"]].concat())?;
    let headers = [("NONE", Header::None), ("USE", Header::Use), ("IGNORE", Header::Ignore)];
    let (usual, allows_quoted) = (CsvInput::default(), csv.child("AllowQuotedRecordDelimiter")?);
    Ok(CsvInput {
        marks: marks(csv)?,
        header: choice(csv.child("FileHeaderInfo")?, &headers, Code::InvalidFileHeaderInfo)?.unwrap_or(usual.header),
        comment: csv.child_text("Comments")?.map_or(usual.comment, String::from),
        allow_quoted_record_delimiter: choice(allows_quoted, &FLAGS, Code::InvalidRequestParameter)?,
    })
}

fn output_format(format: &Element) -> Result<Output> {
    if format.name() == "JSON" {
        format.allow_only(&["RecordDelimiter"])?;
        return Ok(Output::Json { record_delimiter: marks(format)?.record_delimiter });
    }
    format.allow_only(&[&MARKS[..], &["QuoteFields"]].concat())?;
    let always =
        choice(format.child("QuoteFields")?, &[("ALWAYS", true), ("ASNEEDED", false)], Code::InvalidQuoteFields)?;
    Ok(Output::Csv { marks: marks(format)?, always_quote: always == Some(true) })
}

/// An empty delimiter means the usual one, and an empty quote means none.
fn marks(format: &Element) -> Result<CsvMarks> {
    let usual = CsvMarks::default();
    let [field, record, quote, escape] = MARKS.map(|name| format.child_text(name));
    Ok(CsvMarks {
        field_delimiter: field?.filter(|mark| !mark.is_empty()).map_or(usual.field_delimiter, String::from),
        record_delimiter: record?.filter(|mark| !mark.is_empty()).map_or(usual.record_delimiter, String::from),
        quote: quote?.map_or(usual.quote, String::from),
        quote_escape: escape?.map_or(usual.quote_escape, String::from),
    })
}

fn scan_range(range: &Element) -> Result<ScanRange> {
    range.allow_only(&["Start", "End"])?;
    let offset = |name| {
        range.child_value(name).map_err(|_| Code::InvalidScanRange.because(format!("{name} must be a byte offset.")))
    };
    Ok(ScanRange { start: offset("Start")?, end: offset("End")? })
}
