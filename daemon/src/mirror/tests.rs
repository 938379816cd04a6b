use bytes::Bytes;

use super::*;
use crate::cache::tests::{Rig, sha256};
use crate::config::{self, Override};
use crate::types::body;

fn mirrors(kinds: &[(&str, &str)]) -> Mirrors {
    let keys = |(name, kind): &(&str, &str)| {
        [format!("kind={kind}"), format!("upstream=https://{name}.test/")]
            .map(|key| Override::parse(&format!("mirrors.{name}.{key}")).unwrap())
    };
    let mirrors = Mirrors::default();
    mirrors.set_configured(
        &config::load(None, &Vec::from_iter(kinds.iter().flat_map(keys))).unwrap().mirrors,
    );
    mirrors
}

async fn get(rig: &Rig, mirrors: &Mirrors, path: &str) -> Result<Bytes, Failure> {
    let (reply, _) = mirrors.at("here", path)?.unwrap().serve(&rig.context()).await?;
    body::collect(reply.into_body(), usize::MAX).await
}

#[test]
fn a_path_finds_its_mirror_and_cannot_leave_it() {
    let found = |mirrors: &Mirrors, path| {
        let asked = mirrors.at("here", path).map_err(|failure| failure.status().as_u16())?;
        Ok(asked.map(|asked| asked.target().unwrap().name))
    };
    let (one, two) =
        (mirrors(&[("a", "oci"), ("b", "apt")]), mirrors(&[("a", "oci"), ("b", "oci")]));
    for (mirrors, path, expected) in [
        (&one, "/b/x?y", Ok(Some("https://b.test/x?y"))),
        (&one, "/bb/x", Ok(None)),
        (&one, "/b/../a/x", Err(400)),
        (&one, "/HTTPS///c.test/x", Ok(Some("https://c.test/x"))),
        (&one, "/v2/x/tags/list", Ok(Some("https://a.test/v2/x/tags/list"))),
        (&one, "/v2x", Ok(None)),
        (&two, "/v2/b/x/tags/list", Ok(Some("https://b.test/v2/x/tags/list"))),
        (&two, "/v2/x/tags/list", Ok(None)),
        (&two, "/v2", Ok(Some("https://a.test/v2/"))),
    ] {
        assert_eq!(found(mirrors, path), expected.map(|it| it.map(String::from)), "{path}");
    }
}

#[tokio::test]
async fn links_lead_back_and_a_file_is_held_to_the_digest_in_its_index() {
    let digest = sha256(b"right").to_string();
    let hex = digest.trim_start_matches("sha256:");
    let page = format!(r#"<a href="https://files.test/f.zip#sha256={hex}">"#);
    let config = r#"{"dl": "https://files.test/f.zip?{crate}"}"#;
    let (config_url, crate_path) =
        ("https://m.test/config.json", format!("/m/-/crates/p/1.0.0/{hex}"));
    for (kind, (index_url, index), (link, path), file_url) in [
        (
            "pypi",
            ("https://m.test/p/", &*page),
            ("/https/files.test/f.zip#", "/m/p/-/f.zip"),
            "https://files.test/f.zip",
        ),
        (
            "cargo",
            (config_url, config),
            ("http://here/m/", &*crate_path),
            "https://files.test/f.zip?p",
        ),
    ] {
        let (rig, mirrors) = (Rig::new(), mirrors(&[("m", kind)]));
        rig.publish(index_url, index.to_owned());
        let rewritten =
            get(&rig, &mirrors, &index_url.replace("https://m.test", "/m")).await.unwrap();
        assert!(str::from_utf8(&rewritten).unwrap().contains(link), "{rewritten:?}");

        rig.publish(file_url, "wrong");
        assert!(
            matches!(get(&rig, &mirrors, path).await, Err(Failure::WrongBytes { .. })),
            "{kind}"
        );
        rig.publish(file_url, "right");
        let before = rig.origin.requests.lock().clone();
        assert_eq!(
            before.iter().filter(|(url, _)| url == index_url).count(),
            2,
            "{kind}: the failure gets one fresh look"
        );
        for _ in 0..2 {
            assert_eq!(get(&rig, &mirrors, path).await.unwrap(), "right");
        }
        assert_eq!(rig.origin.requests.lock().len(), before.len() + 1, "{kind}");
    }
}
