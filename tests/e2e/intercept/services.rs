//! Requests in the shapes that the shipped rules are for. No vendor's client runs here.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::*;

const GUID: &str = "0a1b2c3d-1111-2222-3333-444455556666";

/// Like a CDN: no two replies have one tag, none may be kept for long, and a token can run out.
fn serve_as_a_cdn(server: &Origin, bytes: &[u8]) {
    let (file, replies) = (Resource::new(bytes), AtomicU32::new(0));
    server.handle("/", move |request| match request.path.contains("expired") {
        true => Resource::new("").status(403),
        false => file
            .clone()
            .header("ETag", format!("W/\"{}\"", replies.fetch_add(1, Relaxed)))
            .header("Cache-Control", "private, max-age=0"),
    });
}

#[test]
fn a_file_is_fetched_once_whatever_the_host_and_the_token() {
    let bytes = seeded_bytes(1, 300 * KIB);
    let sha1 = hash("sha1", &bytes);
    // HOST and TOKEN differ from one request to the next.
    let shapes = [
        (
            ["au.download.windowsupdate.com", "download.windowsupdate.com"],
            format!("/c/msdownload/update/software/secu/2026/11/kb1-x64_{sha1}.cab"),
        ),
        (
            ["tlu.dl.delivery.mp.microsoft.com", "2.tlu.dl.delivery.mp.microsoft.com"],
            format!("/filestreamingservice/files/{GUID}?P1=TOKEN&P2=404&P3=2&P4=TOKEN%3d"),
        ),
        (
            ["dl.delivery.mp.microsoft.com"; 2],
            format!("/filestreamingservice//files/{GUID}/pieceshash"),
        ),
        (
            ["cache1-fra1.steamcontent.com", "steampipe.akamaized.net"],
            format!("/depot/731/chunk/{}?t=TOKEN", "ab".repeat(20)),
        ),
        (
            ["cache1-fra1.steamcontent.com"; 2],
            "/depot/731/manifest/7617088375292372759/5/TOKEN".into(),
        ),
        (
            ["download.epicgames.com", "epicgames-download1.akamaized.net"],
            "/Builds/Org/o-1/2/default/ChunksV4/07/0A1B_2C3D.chunk".into(),
        ),
        (["swcdn.apple.com"; 2], "/content/downloads/12/34/042-1/abc/InstallAssistant.pkg".into()),
        (
            ["iosapps.itunes.apple.com"; 2],
            "/itunes-assets/Purple1/v4/a/b/app.signed.dpkg.ipa?accessKey=TOKEN".into(),
        ),
        (
            ["assets1.xboxlive.com", "d2.xboxlive.com"],
            format!("/14/{GUID}/{GUID}/1.0.3.0.{GUID}/Game_x64.msixvc"),
        ),
        (
            ["gs2.ww.prod.dl.playstation.net"; 2],
            "/gs2/ppkgo/prod/CUSA1_00/3/f_1/f/A_0.pkg?downloadId=TOKEN&du=TOKEN".into(),
        ),
        (["ccs.cdn.wup.shop.nintendo.net"; 2], "/ccs/download/0005000010101a00/00000004".into()),
    ];
    let village = Village::new(2, &Vec::from_iter(shapes.iter().flat_map(|(hosts, _)| *hosts)));
    let server = village.server_at(WEB);
    serve_as_a_cdn(&server, &bytes);
    village.start(&[]);
    for (hosts, path) in &shapes {
        let url = |n: usize, token| format!("http://{}{}", hosts[n], path.replace("TOKEN", token));
        if path.contains("TOKEN") {
            assert_eq!(village.get(0, &url(0, "expired"), &[]).status, 403);
        }
        for (n, token, source) in [(0, "secret1", "origin"), (1, "secret2", "peer")] {
            let reply = village.get(n, &url(n, token), &["-H", "Cache-Control: no-cache"]);
            assert!(reply.body == bytes, "{path}");
            assert_source(&reply, source);
        }
    }
    assert_eq!(server.total_body_bytes(), (shapes.len() * bytes.len()) as u64);
    assert!(!format!("{:?}", listed(village.router(1))).contains("secret"));

    for url in [
        "http://download.windowsupdate.com/msdownload/update/v3/static/trustedr/en/authrootstl.cab",
        "http://cache1-fra1.steamcontent.com/server-status",
        "http://ccs.cdn.wup.shop.nintendo.net/ccs/download/0005000010101a00/tmd",
    ] {
        (0..2).for_each(|_| assert_source(&village.get(0, url, &[]), "origin"));
    }
    let misnamed = format!("http://download.windowsupdate.com/d/a_{}.cab", "0".repeat(40));
    village.phone(0).curl_direct(&misnamed, &[]);
    wait_until("what is not as its name says is gone", || {
        !format!("{:?}", listed(village.router(0))).contains("/d/a_0")
    });
}

#[test]
fn ranges_of_a_huge_file_are_shared_and_a_bare_address_is_never_believed() {
    const HOST: &str = "2.tlu.dl.delivery.mp.microsoft.com";
    let village = Village::new(2, &[HOST, "download.windowsupdate.com"]);
    let [server, bare] = [WEB, ELSEWHERE].map(|it| village.server_at(it));
    let bytes = seeded_bytes(1, 40 * MIB);
    serve_as_a_cdn(&server, &bytes);
    bare.handle("/", |_| Resource::new("from the bare address"));
    village.start(&[]);
    let by_guid = format!("/filestreamingservice/files/{GUID}?P1=");
    let by_digest = format!("/d/msdownload/update/kb2_{}.psf", hash("sha1", &bytes));
    for urls in [
        [
            format!("http://{ELSEWHERE}{by_guid}a&cacheHostOrigin={HOST}"),
            format!("http://{HOST}{by_guid}b"),
        ],
        [0, 1].map(|_| format!("http://download.windowsupdate.com{by_digest}")),
    ] {
        let before = server.total_body_bytes();
        for (phone, url) in urls.iter().enumerate() {
            for start in [17 * MIB, 3 * MIB, 39 * MIB] {
                let range = format!("{start}-{}", start + MIB - 1);
                let reply = village.get(phone, url, &["--range", &range]);
                assert!(reply.status == 206 && reply.body == bytes[start..][..MIB], "{reply:?}");
            }
        }
        let asked = server.all_requests();
        let asked = Vec::from_iter(asked.iter().map(|it| (it.client, it.header("range"))));
        assert_eq!(server.total_body_bytes() - before, 3 * MIB as u64, "{asked:?}");
    }
    assert!(bare.all_requests().is_empty());

    // What only the bare address has is not kept as the host's.
    let other = "/filestreamingservice/files/other?P1=";
    let url = format!("http://{ELSEWHERE}{other}expired&cacheHostOrigin={HOST}");
    assert_eq!(text(&village.get(0, &url, &[]).body), "from the bare address");
    let reply = village.get(0, &format!("http://{HOST}{other}a"), &["--range", "0-99"]);
    assert!(reply.body == bytes[..100]);
}
