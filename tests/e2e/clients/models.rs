//! huggingface_hub, against a hub with one small file in git and one large file in storage.

use netns_testbed::Resource;
use serde_json::json;

use super::*;

#[test]
fn huggingface_hub_downloads_a_snapshot() {
    let bed = three_nodes();
    let (origin, commit, config) = (bed.origin(), "c".repeat(40), br#"{"layers": 1}"#);
    let in_git = hash("sha1", &[format!("blob {}\0", config.len()).as_bytes(), config].concat());
    let sha256 = hash("sha256", &payload());
    let api = |body: serde_json::Value| {
        Resource::new(body.to_string()).header("Cache-Control", "no-cache")
    };
    let info = api(
        json!({"id": "org/a-tokenizer", "sha": commit, "siblings": [{"rfilename": "config.json"}, {"rfilename": "weights.bin"}]}),
    );
    let tree = api(json!([
        {"type": "file", "path": "config.json", "oid": in_git, "size": config.len()},
        {"type": "file", "path": "weights.bin", "oid": "d".repeat(40), "size": payload().len(), "lfs": {"oid": sha256, "size": payload().len(), "pointerSize": 131}},
    ]));
    origin.handle("/api/models/org/a-tokenizer", move |request| {
        if request.path.contains("/tree/") { tree.clone() } else { info.clone() }
    });
    let redirect = |status, to: &str| {
        Resource::new("")
            .status(status)
            .header("Location", to)
            .header("X-Repo-Commit", &commit)
            .header("Cache-Control", "no-store")
    };
    origin.put(
        &format!("/org/a-tokenizer/resolve/{commit}/config.json"),
        redirect(307, "/files/config.json?etag=1"),
    );
    origin.put("/files/config.json", Resource::new(config).header("ETag", format!("\"{in_git}\"")));
    let large = redirect(302, &origin.tls_url("/files/weights?signature=1"))
        .header("X-Linked-Etag", format!("\"{sha256}\""));
    origin.put(
        &format!("/org/a-tokenizer/resolve/{commit}/weights.bin"),
        large
            .header("X-Linked-Size", payload().len().to_string())
            .header("X-Xet-Hash", "e".repeat(64)),
    );
    origin.put("/files/weights", Resource::new(payload()));

    installs_three_ways(&bed, |node| {
        run(&mut setup(node, &["huggingface", "--apply", "--upstream", &origin.tls_url("/")]));
        let script = ". ./.profile; \"$0\" -c 'import huggingface_hub; huggingface_hub.snapshot_download(\"org/a-tokenizer\", local_dir=\"model\")'";
        run(as_new_user(node, "sh")
            .args(["-ec", script])
            .arg(installed("python/bin/python"))
            .env("HF_HUB_DISABLE_TELEMETRY", "1"));
        assert_installed(node, "model/weights.bin");
        assert_eq!(fs::read(node.dir().join("home/model/config.json")).unwrap(), config);
    });
}
