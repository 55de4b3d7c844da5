use super::*;
use crate::error::Code;
use ballast_types::Timestamp;
use fastrand::Rng;

fn awkward_text(rng: &mut Rng) -> String {
    let pieces =
        ["a", " ", "\t", "\n", "\r", "\r\n", "<", ">", "&", "\"", "'", "]]>", "&amp;", "\x01", "é", "\u{10ffff}"];
    (0..rng.usize(..8)).filter_map(|_| rng.choice(pieces)).collect()
}

#[test]
fn any_text_is_read_back_as_it_was_written() {
    let mut rng = Rng::with_seed(1);
    for _ in 0..2000 {
        let (first, second) = (awkward_text(&mut rng), awkward_text(&mut rng));
        let mut xml = Xml::new("Root");
        xml.text("A", &first).nest("B", |xml| _ = xml.value("C", &second));
        let root = Element::parse(xml.finish().as_bytes(), "Root").unwrap();
        assert_eq!(root.required("A").unwrap().text(), first);
        assert_eq!(root.required("B").unwrap().required("C").unwrap().text(), second);
    }
}

#[test]
fn a_time_is_written_as_the_calendar_library_writes_it() {
    let mut rng = Rng::with_seed(2);
    for millis in (0..2000).map(|_| rng.u64(..1 << 47)).chain([0, u64::MAX]) {
        let (time, mut xml) = (Timestamp::from_millis(millis), Xml::new("Root"));
        xml.time("T", time);
        assert!(xml.finish().contains(&format!("<T>{time}</T>")), "{time}");
    }
}

#[test]
fn namespaces_prefixes_comments_and_cdata_make_no_difference() {
    for document in [
        "<R><A type='x&amp;'>1&lt;</A></R>",
        "\u{feff}<?xml version='1.0'?>\n<R xmlns='any'><!-- c --><A xmlns:i='b' i:type='x&amp;'>&#49;&#x3c;</A></R>\n",
        "<s:R xmlns:s='any'> <s:A type='x&#38;'>1<![CDATA[<]]></s:A> </s:R>",
    ] {
        let root = Element::parse(document.as_bytes(), "R").unwrap();
        let child = root.required("A").unwrap();
        assert_eq!((child.text(), child.attribute("type")), ("1<", Some("x&")), "{document}");
    }
}

#[test]
fn what_is_not_one_bounded_document_is_malformed() {
    let deep = format!("<R>{}{}</R>", "<A>".repeat(16), "</A>".repeat(16));
    let wide = format!("<R>{}</R>", "<A/>".repeat(140_000));
    let cases = ["", "text", "<R>", "<R></A>", "<R/><R/>", "<R/>text", "<Other/>", "<R>&unknown;</R>", "<R>&</R>"];
    for document in cases.into_iter().chain(["<!DOCTYPE R><R/>", &deep, &wide]) {
        let outcome = Element::parse(document.as_bytes(), "R").map(drop).map_err(|error| error.code());
        assert_eq!(outcome, Err(Code::MalformedXML), "{document:.40}");
    }
    let root = Element::parse(b"<R><A/><A/><B>x</B></R>", "R").unwrap();
    assert!(root.child("A").is_err() && root.required("C").is_err() && root.allow_only(&["A"]).is_err());
    assert!(root.child_value::<u8>("B").is_err());
}

#[test]
fn a_document_that_is_cut_is_refused_and_one_that_is_damaged_does_not_panic() {
    let document = "<?xml version='1.0'?><R a='&lt;'><A>é&#x41;<![CDATA[b]]></A><!--c--><B/></R>".as_bytes();
    assert!((0..document.len()).all(|cut| Element::parse(&document[..cut], "R").is_err()));
    let mut rng = Rng::with_seed(3);
    let survivors = (0..5000).filter(|_| {
        let mut damaged = document.to_vec();
        for _ in 0..=rng.usize(..3) {
            damaged[rng.usize(..document.len())] = rng.choice(*b"<>/&;#'=![]-?\0\xff a").unwrap();
        }
        Element::parse(&damaged, "R").is_ok()
    });
    assert!((1..2500).contains(&survivors.count()));
}
