use super::*;
use crate::error::Code;
use fastrand::Rng;

fn awkward_text(rng: &mut Rng) -> String {
    (0..rng.usize(1..8))
        .filter_map(|_| rng.choice(["a", "/", ".", "+", " ", "%", "%2F", "&", "=", "?", "é", "\0"]))
        .collect()
}

#[test]
fn any_key_and_any_parameter_survive_the_url() {
    let (mut rng, domains) = (Rng::with_seed(1), ["example.test".to_owned()]);
    for _ in 0..2000 {
        let (key, name, value) = (awkward_text(&mut rng), awkward_text(&mut rng), awkward_text(&mut rng));
        for (host, path) in
            [("h", format!("/b/{}", url::encode_path(&key))), ("b.example.test", format!("/{}", url::encode(&key)))]
        {
            let target = Target::parse(host, &path, &domains).unwrap();
            assert_eq!((&*target.bucket, &*target.key), ("b", &*key));
        }
        let query = format!("{}={}&&flag", url::encode(&name), url::encode(&value));
        assert_eq!(Query::parse(&query).unwrap().iter().collect::<Vec<_>>(), [(&*name, &*value), ("flag", "")]);
    }
}

#[test]
fn a_plus_is_a_space_in_a_query_only() {
    assert_eq!(Query::parse("a=b+%2B").unwrap().get("a"), Some("b +"));
    assert_eq!(Target::parse("h", "/b/a+b", &[]).unwrap().key, "a+b");
}

#[test]
fn the_longest_domain_names_the_bucket() {
    let domains = ["example.test".to_owned(), "s3.example.test".to_owned()];
    for (host, bucket) in [
        ("b.example.test", "b"),
        ("My.B.S3.Example.Test.:9000", "my.b"),
        ("s3.example.test", "path"),
        ("example.test", "path"),
        ("notexample.test", "path"),
        (".example.test", "path"),
        ("[::1]:9000", "path"),
        ("", "path"),
    ] {
        assert_eq!(Target::parse(host, "/path/key", &domains).unwrap().bucket, bucket, "{host}");
    }
}

#[test]
fn a_url_that_could_be_read_in_two_ways_is_refused() {
    let many: String = (0..257).map(|n| format!("{n}&")).collect();
    for (query, code) in [
        ("a=%", Code::InvalidURI),
        ("%c3", Code::InvalidURI),
        (&many, Code::InvalidURI),
        ("a=1&a=2", Code::InvalidArgument),
    ] {
        assert_eq!(Query::parse(query).err().map(|error| error.code()), Some(code), "{query:.20}");
    }
    assert_eq!(Target::parse("h", "//key", &[]).unwrap_err().code(), Code::InvalidBucketName);
}
