use http::{HeaderMap, StatusCode};
use proptest::prelude::*;

use super::*;

fn headers(fields: &[(&'static str, &str)]) -> HeaderMap {
    fields.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
}

fn sha256(digit: &str) -> Digest {
    Digest::named("sha256", &digit.repeat(64)).unwrap()
}

/// The entries, and all pieces joined again.
fn split(syntax: Syntax, text: &[u8], step: usize) -> (Vec<String>, Vec<u8>) {
    let (mut splitter, mut entries, mut all) = (Splitter::new(syntax), Vec::new(), Vec::new());
    let mut take = |piece: Token| match piece {
        Token::Entry(entry) => {
            entries.push(String::from_utf8_lossy(entry).into_owned());
            all.extend_from_slice(entry);
        }
        Token::Between(bytes) => all.extend_from_slice(bytes),
    };
    text.chunks(step).for_each(|part| splitter.feed(part, &mut take).unwrap());
    splitter.finish(take);
    (entries, all)
}

#[test]
fn entries_are_found_wherever_the_stream_is_cut() {
    let json = br#"{"readme":"\"dist\":{\\","x":{"dist":{}},"versions":{"1":{"dist":{"a":{"b":"}"}},"c":[{}]}}}"#;
    let html = b"<!-- it's --><a href='x' data-requires-python=\">=3\">a>b</a>";
    for step in 1..20 {
        assert_eq!(split(npm::SYNTAX, json, step).0, [r#"{"a":{"b":"}"}}"#]);
        assert_eq!(
            split(Syntax::Html, html, step).0,
            ["<!-- it's -->", "<a href='x' data-requires-python=\">=3\">", "</a>"]
        );
    }
    assert_eq!(Splitter::new(Syntax::Lines).feed(&vec![b'x'; 2 << 20], |_| {}), Err(EntryTooLong));
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    #[test]
    fn no_index_loses_a_byte_or_causes_a_panic(text in r#"([{}\[\]":\\<>='&;#/ \né]|dist|files|a href|base|url|x2){0,60}"#, step in 1..9usize) {
        for syntax in [Syntax::Html, Syntax::Lines, npm::SYNTAX, cargo::CONFIG_SYNTAX] {
            let (entries, all) = split(syntax, text.as_bytes(), step);
            prop_assert_eq!(&all, text.as_bytes());
            for entry in entries.iter().map(String::as_bytes) {
                let _ = (pypi::find(entry, "x"), pypi::relink(entry, |url| Some(url.into())), pypi::base(entry), npm::find(entry, "x"));
            }
        }
        let _ = (npm::route(&text), oci::route(&text), apt::class(&text), cargo::Download::at(&text));
    }
}

#[test]
fn a_python_link_is_read_and_replaced_in_both_forms() {
    let (file, metadata) = ("a".repeat(64), "b".repeat(64));
    let html = format!(
        "<A data-core-metadata=sha256={metadata} HREF = '../f/x%2B1.whl?k=1&amp;l=&#50;#sha256={file}'>"
    );
    let json = format!(
        r#"{{"core-metadata":{{"sha256":"{metadata}"}},"hashes":{{"md5":"00","sha256":"{file}"}},"url":"../f/x%2B1.whl?k=1&l=2"}}"#
    );
    for entry in [html.as_bytes(), json.as_bytes()] {
        let link =
            |url: &str, digit| Some(FileLink { url: url.into(), digest: Some(sha256(digit)) });
        assert_eq!(pypi::find(entry, "x+1.whl"), link("../f/x%2B1.whl?k=1&l=2", "a"));
        assert_eq!(
            pypi::find(entry, "x+1.whl.metadata"),
            link("../f/x%2B1.whl.metadata?k=1&l=2", "b")
        );
        assert_eq!(pypi::find(entry, "x+1.whl.asc"), None);
        let replaced = pypi::relink(entry, |_| Some("/\"><b>/x.whl".into())).unwrap();
        assert_eq!(pypi::find(&replaced, "x.whl").unwrap().digest, Some(sha256("a")));
    }
    assert_eq!(
        pypi::accept("application/vnd.pypi.simple.v1+json, text/html; q=0.01"),
        pypi::ACCEPTS[0]
    );
    assert_eq!(
        pypi::accept("application/vnd.pypi.simple.v1+json;q=0.1, text/html"),
        pypi::ACCEPTS[1]
    );
    assert_eq!(pypi::accept("*/*"), pypi::ACCEPTS[1]);
}

#[test]
fn paths_that_could_climb_are_known() {
    for bad in
        ["..", "a/../b", "%2e%2E/b", "a%2f..%2fb", "%252e%252e/b", "a\\..\\b", "..;x/b", "..%00/b"]
    {
        assert!(path::climbs(bad), "{bad}");
    }
    assert!(!["./Packages", "a..b/c..", "@scope%2fname", "..."].into_iter().any(path::climbs));
}

#[test]
fn files_of_distributions_are_told_by_their_names() {
    for package in ["/a.deb", "/a.rpm", "/a.apk", "/a.ipk", "/a.pkg.tar.zst", "/a.pkg.tar.xz.sig"] {
        assert_eq!(apt::class(package), ResourceClass::Package, "{package}");
    }
    for index in [
        "/InRelease",
        "/Release.gpg",
        "/Packages.xz",
        "/dists/x/i18n/Translation-en.xz",
        "/repomd.xml",
        "/APKINDEX.tar.gz",
        "/core/os/x86_64/core.db",
    ] {
        assert_eq!(apt::class(index), ResourceClass::Index, "{index}");
    }
    assert_eq!(
        apt::class(&format!("/by-hash/SHA256/{}", "A".repeat(64))),
        ResourceClass::Content(sha256("a"))
    );
    for ordinary in
        ["/by-hash/MD5Sum/00", "/notes.db", "/tool_current_amd64.deb", "/deb", "/Contents-page"]
    {
        assert_eq!(apt::class(ordinary), ResourceClass::Ordinary, "{ordinary}");
    }
}

#[test]
fn knowing_a_file_never_overrides_a_ban_on_storing_it() {
    for class in [
        ResourceClass::Index,
        ResourceClass::Listing,
        ResourceClass::Package,
        ResourceClass::Content(sha256("a")),
    ] {
        for (fields, storable) in [
            (&[("cache-control", "private")][..], false),
            (&[("cache-control", "no-store")], false),
            (&[], true),
        ] {
            let mut reply = headers(fields);
            class.adapt(StatusCode::OK, &mut reply);
            assert_eq!(
                crate::http::caching::may_store(&HeaderMap::new(), StatusCode::OK, &reply),
                storable,
                "{class:?} {fields:?}"
            );
        }
    }
}

#[test]
fn routes_and_templates_of_the_other_registries() {
    let tarball = npm::Route::Tarball { package: "@a/b".into(), file: "b-1.tgz".into() };
    assert_eq!(
        (npm::route("@a%2fb/-/b-1.tgz"), npm::route("-/ping")),
        (tarball, npm::Route::Other)
    );

    let path = format!("-/crates/Serde/1.0.0+x/{}", "a".repeat(64));
    let url = |config: &str| cargo::Download::at(&path).unwrap().url(config.as_bytes()).unwrap();
    assert_eq!(url(r#"{"dl":"http://h/d"}"#), "http://h/d/Serde/1.0.0+x/download");
    assert_eq!(
        url(r#"{"dl":"http://h/{prefix}/{lowerprefix}/{crate}"}"#),
        "http://h/Se/rd/se/rd/Serde"
    );

    let challenge = headers(&[(
        "www-authenticate",
        r#"Bearer realm="https://h/t",service="r",scope="repository:a/b:pull,push""#,
    )]);
    assert_eq!(
        oci::token_url(&challenge).unwrap(),
        "https://h/t?service=r&scope=repository%3Aa%2Fb%3Apull%2Cpush"
    );

    let pointer = huggingface::pointer(
        &headers(&[("etag", &format!("W/\"{}\"", "c".repeat(40))), ("content-length", "7")]),
        false,
    )
    .unwrap();
    let digest = huggingface::digest(&pointer).unwrap();
    assert_eq!(
        (digest.algorithm(), digest.to_string().parse()),
        (Algorithm::GitBlob(7), Ok(digest))
    );
}

#[test]
fn only_what_is_plainly_something_else_is_ruled_out() {
    let rules_out = |name: &str, kind: &str, start: &[u8]| {
        let reply =
            http::HeaderMap::from_iter([(http::header::CONTENT_TYPE, kind.parse().unwrap())]);
        Format::of(&format!("http://a.zip/{name}")).is_some_and(|it| it.rules_out(&reply, start))
    };
    let page = b"\xef\xbb\xbf\r\n<!-- hi --><HTML><body>Log in";
    for name in [
        "a_1_all.deb",
        "a.rpm?b=c",
        "a.whl",
        "dists/x/InRelease",
        "x/Packages.xz",
        "repodata/repomd.xml",
    ] {
        assert!(rules_out(name, "application/octet-stream", page), "{name}");
    }
    assert!(
        rules_out("a.deb", "text/plain", b"Please log in")
            && rules_out("a.deb", "image/gif", b"GIF89a")
    );
    for (name, start) in [
        ("a.deb", &b"!<arch>\ndebian-binary"[..]),
        ("a.tar.gz", b"a-1.0/\0\0\0"),
        ("repodata/repomd.xml", b"<?xml version=\"1.0\"?><repomd>"),
        ("x/Packages", b"Package: a\nDescription: strips <html> tags"),
        ("a.zip#pointer", b""),
        ("", page),
    ] {
        assert!(!rules_out(name, "text/html", start), "{name}");
    }
}
