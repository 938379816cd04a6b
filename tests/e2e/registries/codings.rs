//! Compression, and servers that bend HTTP.

use std::io::Read;
use std::net::TcpListener;

use netns_testbed::seeded_bytes;

use super::*;
use crate::apt::{Apt, Repository};

#[test]
fn a_coding_is_undone_if_the_digest_is_of_what_it_hides_and_else_is_kept() {
    let bed = mirrored(2, "pypi");
    let (plain, node) = (seeded_bytes(1, MIB), bed.node(0));
    let archive = packed("gzip", &seeded_bytes(2, MIB));
    let twice = packed("gzip", b"twice");
    for (name, file, sent, coding) in [
        ("a-1.whl", &plain, packed("gzip", &plain), "gzip"),
        ("b-1.whl", &b"zstd".to_vec(), packed("zstd", b"zstd"), "zstd"),
        ("c-1.tar.gz", &archive, archive.clone(), "x-gzip"),
        ("d-1.tar.gz", &twice, packed("gzip", &twice), "gzip"),
        ("e-1.whl", &b"text".to_vec(), b"text".to_vec(), "UTF-8"),
    ] {
        bed.origin()
            .put(&format!("/{name}"), Resource::new(sent).header("Content-Encoding", coding));
        bed.origin().put(
            &format!("/{name}.metadata"),
            Resource::new(packed("gzip", name.as_bytes())).header("Content-Encoding", "gzip"),
        );
        let attribute =
            format!("<a data-core-metadata=\"sha256={}\"", hash("sha256", name.as_bytes()));
        bed.origin().put(
            "/a/",
            page(anchor(&format!("/{name}"), file).replace("<a", &attribute))
                .header("Cache-Control", "no-cache"),
        );
        let link = links_of(node, "/a/", &[]).remove(0);
        let part = node.curl_direct(&link, &["-r", "2-3"]);
        assert!(
            part.body == file[2..4] || (part.status == 200 && part.body == *file),
            "{name}: {part:?}"
        );
        for reply in bed.nodes().iter().map(|node| get(node, &link)) {
            assert!(
                reply.body == *file && reply.header("content-encoding").is_none(),
                "{name}: {reply:?}"
            );
        }
        assert_source(&get(bed.node(1), &link), "hit");
        assert_eq!(text(&get(node, &format!("{link}.metadata")).body), name);
    }
    bed.origin().put("/f-1.whl", Resource::new("coded").header("Content-Encoding", "br"));
    bed.origin().put("/f/", page(anchor("/f-1.whl", b"decoded")));
    bed.origin().put("/g/", page("coded").header("Content-Encoding", "br"));
    for url in [links_of(node, "/f/", &[]).remove(0), format!("{MIRROR}/g/")] {
        let reply = get(node, &url);
        assert_eq!(
            (reply.header("content-encoding"), &reply.body[..]),
            (Some("br"), &b"coded"[..])
        );
    }
}

#[test]
fn packages_are_shared_whatever_packs_the_list_and_wherever_apt_got_it() {
    let bed = mirrored(2, "apt");
    for (seed, (program, ending)) in
        [("bzip2", "bz2"), ("zstd", "zst"), ("lz4", "lz4")].into_iter().enumerate()
    {
        let repository = Repository(bed.dir().join(program));
        let package = repository.add("alpha", seed as u64);
        let script = format!(
            "apt-ftparchive packages pool >Packages; {program} -c <Packages >Packages.{ending}; release=$(apt-ftparchive release .); echo \"$release\" >Release; rm Packages"
        );
        run(Command::new("sh").args(["-ec", &script]).current_dir(&repository.0));

        bed.origin().serve_dir(&format!("/{program}/"), &repository.0);
        let apt = Apt::new(bed.node(0), &format!("{MIRROR}/{program}"), None);
        apt.get(&["update"]);
        assert!(apt.download("alpha") == package);

        // This node sees apt confirm its `Release`, and no list.
        let path = format!("/{program}/pool/alpha_1_all.deb");
        from_mirror(
            bed.node(1),
            &format!("/{program}/Release"),
            &["-H", "If-Modified-Since: Fri, 01 Jan 2100 00:00:00 GMT"],
        );
        assert!(from_mirror(bed.node(1), &path, &[]).body == package);
        assert_eq!(bed.origin().body_bytes(&path), package.len() as u64, "{program}");
    }
}

#[test]
fn a_sloppy_head_is_passed_on_mended() {
    let bed = lone(&[]);
    let server = bed.node(0).enter(|| TcpListener::bind("127.0.0.1:81")).unwrap();
    for head in [
        "HTTP/1.1 200 OK\r\nName : a b\r\nContent-Length : 2\r\n\r\n",
        "HTTP/1.1 200 OK\r\nName: a\r\n b\r\nContent-Length: 2\r\n\r\n",
        "HTTP/1.1 200\nName: a b\nno colon\nBad Name: 1\n: 1\nContent-Length: 2\n\n",
        "HTTP/1.1 200 OK\r\nName: a b\r\nContent-Length: 2, 2\r\nContent-Length: 2\r\n\r\n",
        "\r\nHTTP/1.0 200 OK\r\nName:a b\r\n\r\n",
    ] {
        let client = bed.node(0).spawn_curl("http://127.0.0.1:81/", &[]);
        let (mut socket, _) = server.accept().unwrap();
        assert!(socket.read(&mut [0; 4096]).unwrap() > 0);
        socket.write_all(format!("{head}ok").as_bytes()).unwrap();
        drop(socket);
        let reply = client.wait();
        assert_eq!(
            (reply.header("name"), &reply.body[..]),
            (Some("a b"), &b"ok"[..]),
            "{head:?}: {reply:?}"
        );
    }
}

#[test]
fn auto_apt_proxy_finds_the_line_that_it_looks_for() {
    let bed =
        lone(&["--set", "mirrors.m.upstream=http://203.0.113.1/", "--set", "mirrors.m.path=/"]);
    let mut probe = bed.node(0).command("/usr/lib/apt/apt-helper");
    probe
        .args(["-o", "Acquire::http::Proxy=DIRECT", "download-file", "http://127.0.0.1:3142"])
        .arg(bed.dir().join("probe"));
    assert_fails(&probe.output().unwrap(), "406  Usage Information");
}
