//! skopeo, against Debian's docker-registry behind a front that asks for tokens and redirects blobs.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use netns_testbed::{Request, Resource, wait_until};

use super::*;

/// It ends with the testbed.
fn start_registry(node: &Node, net: &str, address: &str) {
    let config = node.dir().join(format!("registry-{net}.yml"));
    let storage = node.dir().join("registry");
    write(
        &config,
        format!(
            "version: 0.1\nstorage: {{filesystem: {{rootdirectory: {storage:?}}}}}\nhttp: {{net: {net}, addr: {address:?}}}\n"
        ),
    );
    let mut registry = node
        .command("docker-registry")
        .arg("serve")
        .arg(config)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    std::thread::spawn(move || registry.wait());
}

fn ask_registry(socket: &Path, path: &str, request: &Request) -> Resource {
    let mut registry = UnixStream::connect(socket).unwrap();
    write!(
        registry,
        "GET {path} HTTP/1.0\r\nAccept: {}\r\n\r\n",
        request.header("accept").unwrap_or("*/*")
    )
    .unwrap();
    let mut reply = Vec::new();
    registry.read_to_end(&mut reply).unwrap();
    let (head, body) = reply.split_at(position(&reply, b"\r\n\r\n").unwrap() + 4);
    let head = text(head);
    let resource =
        Resource::new(body).status(head[9..12].parse().unwrap()).without_header("Cache-Control");
    let fields = head
        .lines()
        .filter_map(|line| line.split_once(": "))
        .filter(|(name, _)| *name != "Content-Length");
    fields.fold(resource, |resource, (name, value)| resource.header(name, value))
}

#[test]
fn skopeo_pulls() {
    let bed = three_nodes();
    let (host, socket) = (bed.node(0), bed.dir().join("registry.sock"));
    let skopeo = |node: &Node| {
        let mut command = as_new_user(node, "skopeo");
        command.args([
            "--insecure-policy",
            "copy",
            "--src-tls-verify=false",
            "--dest-tls-verify=false",
        ]);
        command
    };
    start_registry(host, "tcp", "127.0.0.1:5000");
    start_registry(host, "unix", socket.to_str().unwrap());
    wait_until("the registry listens", || {
        socket.exists() && host.curl_direct("http://127.0.0.1:5000/v2/", &[]).status == 200
    });
    let layer = pack(&[("data", &payload())], "tar czf ../archive data");
    write(&host.dir().join("home/layer.tar.gz"), &layer);
    run(skopeo(host).args(["tarball:layer.tar.gz", "docker://127.0.0.1:5000/demo/app:v1"]));

    let (realm, storage) = (bed.origin().tls_url("/token"), bed.origin().url("/files"));
    bed.origin().put("/token", Resource::new(r#"{"token": "anonymous"}"#));
    let registry = socket.clone();
    bed.origin().handle("/v2/", move |request| match request.header("authorization") {
        Some("Bearer anonymous") if request.path.contains("/blobs/") => Resource::new("")
            .status(307)
            .header("Location", format!("{storage}{}?signature=1", request.path)),
        Some("Bearer anonymous") => ask_registry(&registry, &request.path, request),
        _ => Resource::new("").status(401).header(
            "WWW-Authenticate",
            format!("Bearer realm=\"{realm}\",service=\"test\",scope=\"repository:demo/app:pull\""),
        ),
    });
    bed.origin().handle("/files/", move |request| match request.header("authorization") {
        None => ask_registry(&socket, &request.path["/files".len()..], request),
        Some(_) => Resource::new("the token was not meant for the storage").status(400),
    });

    installs_three_ways(&bed, |node| {
        let config = node.dir().join("daemon.json");
        run(setup(
            node,
            &["docker", "--apply", "--upstream", &bed.origin().tls_url("/"), "--config"],
        )
        .arg(config));
        run(skopeo(node).args(["docker://127.0.0.1:3142/docker/demo/app:v1", "dir:image"]));
        let image = node.dir().join("home/image");
        assert!(fs::read(image.join(hash("sha256", &layer))).unwrap() == layer);

        // containerd's way: resolve the tag with HEAD, then fetch by digest.
        let manifest = |reference: &str, args| {
            node.curl_direct(
                &format!(
                    "http://127.0.0.1:3142/docker/v2/demo/app/manifests/{reference}?ns=example"
                ),
                args,
            )
        };
        let tag = manifest("v1", &["--head"]);
        let by_digest = manifest(tag.header("docker-content-digest").unwrap(), &[]);
        assert_eq!(by_digest.body, fs::read(image.join("manifest.json")).unwrap());
        assert_eq!(
            (by_digest.header("content-type"), by_digest.header("content-length")),
            (tag.header("content-type"), tag.header("content-length"))
        );
    });
    assert!(bed.origin().requests("/token").len() <= 2);
}
