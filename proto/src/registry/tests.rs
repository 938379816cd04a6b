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
                let _ = (pypi::link(entry), pypi::relink(entry, |url| Some(url.into())), pypi::base(entry), npm::link(entry));
            }
        }
        let _ = (npm::route(&text), oci::route(&text), apt::class(&text), cargo::Download::at(&text), Carried::in_path(&text));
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
        let link = pypi::link(entry).unwrap();
        assert_eq!((&*link.url, &link.digest), ("../f/x%2B1.whl?k=1&l=2", &Some(sha256("a"))));
        let metadata = link.beside(".metadata");
        assert_eq!(
            (&*metadata.url, metadata.digest),
            ("../f/x%2B1.whl.metadata?k=1&l=2", Some(sha256("b")))
        );
        assert_eq!(link.beside(".asc").digest, None);
        let replaced = pypi::relink(entry, |_| Some("/\"><b>/x.whl".into())).unwrap();
        assert_eq!(pypi::link(&replaced).unwrap().digest, Some(sha256("a")));
    }
    let [json, html] = pypi::ACCEPTS;
    assert_eq!(pypi::forms("application/vnd.pypi.simple.v1+json, text/html; q=0.01"), [json, html]);
    assert_eq!(pypi::forms("application/vnd.pypi.simple.v1+json;q=0.1, text/html"), [html, json]);
    assert_eq!(
        (pypi::forms("*/*"), pypi::forms("application/vnd.pypi.simple.v1+json")),
        (&[html][..], &[json][..])
    );
}

#[test]
fn a_mirrors_link_gives_back_the_place_and_the_hash() {
    let link = |url: &str, digest, label: Option<&str>| FileLink {
        url: url.into(),
        digest,
        label: label.map(Into::into),
        metadata: None,
    };
    let all = [
        link("https://h:8/-/a/x.whl", Some(sha256("a")), None),
        link("https://h:8/-/a/x.whl", None, Some("md5-00")),
        link("http://h/b/x.whl?v=1", None, None),
        link("http://h/b/x.whl?v=2", None, None),
    ];
    for (number, one) in all.iter().enumerate() {
        let path = format!("group/-/simple/x/-/{}", one.carried().replace(":8", "%3A8"));
        let (page, carried) = Carried::in_path(&path).unwrap();
        assert_eq!(
            (page, carried.link.hash(), &*carried.link.url),
            ("group/-/simple/x/", one.hash(), one.url.split('?').next().unwrap())
        );
        let likeness = Vec::from_iter(all.iter().map(|other| carried.likeness(other)));
        assert!(
            likeness.iter().enumerate().all(|(at, it)| (*it == Some(3)) == (at == number)),
            "{likeness:?}"
        );
    }
    assert_eq!(Carried::in_path("x/-/x.whl"), None);
    assert_eq!(Carried::in_path("x/-/file/ftp/h/x.whl"), None);
}

#[test]
fn a_digest_is_of_the_decoded_bytes_unless_the_coding_is_the_files_own() {
    let tar = [&[0; 257][..], b"ustar"].concat();
    for (path, decoded, is_of_coded) in [
        ("a.whl.metadata", &b"Metadata"[..], false),
        ("a.whl", b"PK", false),
        ("a.tar.gz", &tar, true),
        ("a.tgz", b"", true),
        ("a.tar.gz", b"\x1f\x8b", false),
        ("blobs/sha256:0", &tar, true),
        ("blobs/sha256:0", b"{}", false),
        ("by-hash/SHA256/0", b"Package:", true),
    ] {
        assert_eq!(
            digest_is_of_coded(&format!("http://h/{path}"), Packing::Gzip, decoded),
            is_of_coded,
            "{path}"
        );
    }
}

#[test]
fn a_package_is_looked_for_in_the_list_of_its_component_and_machine() {
    let lists = [
        "contrib/binary-arm64/Packages.xz",
        "main/binary-all/Packages.xz",
        "main/binary-arm64/Packages.gz",
        "main/binary-arm64/Packages.xz",
        "main/debian-installer/binary-arm64/Packages.xz",
    ];
    for (package, at) in [
        ("/pool/contrib/a_1_arm64.deb", 0),
        ("/pool/main/a_1_all.deb", 1),
        ("/pool/main/a_1_arm64.deb", 3),
        ("/a_1_arm64.deb", 3),
    ] {
        assert_eq!(apt::list_for(package, &lists), Some(lists[at]), "{package}");
    }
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
    for package in [
        "/a_1_i386.deb",
        "/a-1.rpm",
        "/a-v1.0.apk",
        "/a_64.0.1_all.ipk",
        "/a-1-1-x86_64.pkg.tar.zst",
        "/a-1.pkg.tar.xz.sig",
    ] {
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
        "/core/os/x86_64/core.files.tar.gz.sig",
    ] {
        assert_eq!(apt::class(index), ResourceClass::Index, "{index}");
    }
    assert_eq!(
        apt::class(&format!("/by-hash/SHA256/{}", "A".repeat(64))),
        ResourceClass::Content(sha256("a"))
    );
    for mutable in [
        "/a.deb",
        "/7z_amd64.deb",
        "/a-x86_64.rpm",
        "/a-linux-64bit.deb",
        "/a-arm64-v8a.apk",
        "/a_1_current.deb",
        "/aarch64/core/core.files",
        "/repodata/primary.xml.gz",
        "/SHA256SUMS",
    ] {
        assert_eq!(apt::class(mutable), ResourceClass::Mutable, "{mutable}");
    }
    for ordinary in ["/by-hash/MD5Sum/00", "/deb", "/Contents-page"] {
        assert_eq!(apt::class(ordinary), ResourceClass::Ordinary, "{ordinary}");
    }
}

#[test]
fn only_a_digest_overrides_private_and_nothing_overrides_no_store() {
    for class in [
        ResourceClass::Index,
        ResourceClass::Listing,
        ResourceClass::Package,
        ResourceClass::Content(sha256("a")),
    ] {
        for (fields, storable) in [
            (&[("cache-control", "private")][..], class.digest().is_some()),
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
        oci::token_url(&challenge, "https://h/v2/a/b/tags/list").unwrap(),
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

#[test]
fn a_path_spells_its_upstream_out_and_back() {
    let address = MirrorAddress::new(MirrorKind::Pypi, "https://h.test:8443/a%20b/~me");
    let path = address.path().unwrap();
    assert_eq!(path, "/pypi/~/https/h.test:8443/a%20b/~me/~/");
    assert_eq!(
        MirrorAddress::in_path(&format!("{path}x/~/y?z")),
        Some((address.clone(), "x/~/y?z"))
    );
    assert_eq!(MirrorAddress::in_path(path.trim_end_matches('/')), Some((address, "")));
    for (kind, upstream) in [
        (MirrorKind::Plain, "https://h.test"),
        (MirrorKind::Npm, "https://h.test/~/a"),
        (MirrorKind::Npm, "ftp://h.test"),
    ] {
        assert_eq!(MirrorAddress::new(kind, upstream).path(), None, "{upstream}");
    }
}

#[test]
fn a_member_may_ask_only_for_indexes() {
    let (page, document) = (Some(pypi::ACCEPTS[0]), Some(npm::ACCEPTS[0]));
    for (kind, path, accept, is_index) in [
        (MirrorKind::Pypi, "six/", page, true),
        (MirrorKind::Pypi, "six/", Some("text/x-odd"), false),
        (MirrorKind::Pypi, "", page, false),
        (MirrorKind::Pypi, "six/six-1.whl", page, false),
        (MirrorKind::Npm, "@s%2fa", document, true),
        (MirrorKind::Npm, "a/-/a-1.tgz", document, false),
        (MirrorKind::Npm, "a?write=true", document, false),
        (MirrorKind::Cargo, "li/bc/libc", None, true),
        (MirrorKind::Cargo, "api/v1/crates/libc/1/download", None, false),
        (MirrorKind::Apt, "dists/s/InRelease", None, true),
        (MirrorKind::Apt, "pool/a_1_all.deb", None, false),
        (MirrorKind::Plain, "index.html", None, false),
    ] {
        assert_eq!(kind.is_index(path, accept), is_index, "{path}");
    }
}

#[test]
fn a_files_name_tells_its_project() {
    for (file, projects) in [
        ("Zope.Interface-5.0-1-cp311-none-any.whl", &["zope-interface"][..]),
        ("python-dateutil-2.9.0.tar.gz", &["python-dateutil"]),
        ("py-3to2-1.1.zip", &["py", "py-3to2"]),
    ] {
        assert_eq!(Vec::from_iter(pypi::projects_of(file)), projects);
    }
}
