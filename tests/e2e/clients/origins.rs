//! Registries of real packages and real index pages, each with the habits of some real servers.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use netns_testbed::{Origin, Resource, Testbed};
use serde_json::{Value, json};

use super::{pack, write};
use crate::apt::Repository;
use crate::registries::packed;
use crate::support::*;

pub(super) const COMMIT: &str = "cccccccccccccccccccccccccccccccccccccccc";

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Habits {
    Plain,
    /// Files are behind signed redirects, in storage that calls them private and gives no tags.
    Bucket,
    /// Every reply sets a cookie, indexes are compressed, and files come chunked and only whole.
    Balancer,
}

pub(super) struct Site<'a> {
    pub bed: &'a Testbed,
    pub habits: Habits,
    /// The folder that the registry is in, without a final slash.
    pub root: &'static str,
    /// Where the bytes of each file come from, and how many they are.
    pub files: Vec<(String, usize)>,
}

fn real(folder: &str) -> impl Iterator<Item = (String, Vec<u8>, PathBuf)> {
    let files = files_under(&installed(&format!("packages/{folder}"))).into_iter();
    files.map(|path| {
        (path.file_name().unwrap().to_str().unwrap().to_owned(), fs::read(&path).unwrap(), path)
    })
}

impl Site<'_> {
    fn origin(&self) -> &Origin {
        self.bed.origin()
    }

    fn index(&self, path: &str, kind: &str, text: impl AsRef<[u8]>) {
        let index = match self.habits {
            Habits::Balancer => Resource::new(packed("gzip", text.as_ref()))
                .header("Content-Encoding", "gzip")
                .header("Set-Cookie", "balancer=1; Path=/"),
            _ => Resource::new(text),
        };
        self.origin().put(
            &[self.root, path].concat(),
            index.header("Content-Type", kind).header("Cache-Control", "no-cache"),
        );
    }

    pub(super) fn file(&mut self, path: &str, bytes: &[u8]) {
        self.shaped_file(path, bytes, |file| file);
    }

    pub(super) fn shaped_file(
        &mut self,
        path: &str,
        bytes: &[u8],
        shape: impl FnOnce(Resource) -> Resource,
    ) {
        let path = &[self.root, path].concat();
        let (file, mut place) = (shape(Resource::new(bytes)), path.to_owned());
        let file = match self.habits {
            Habits::Plain => file,
            Habits::Balancer => {
                file.chunked().ignore_ranges().header("Set-Cookie", "balancer=2; Path=/")
            }
            Habits::Bucket => {
                place = format!("/bucket/{}", self.files.len());
                let to = self.origin().tls_url(&format!("{place}?signature=1"));
                self.origin().put(
                    path,
                    Resource::new("")
                        .status(307)
                        .header("Location", to)
                        .header("Cache-Control", "no-store"),
                );
                file.header("Cache-Control", "private").without_header("ETag")
            }
        };
        self.origin().put(&place, file);
        self.files.push((place, bytes.len()));
    }

    pub(super) fn pypi(&mut self) {
        for (name, bytes, path) in real("registries/wheels") {
            self.file(&format!("/files/{name}"), &bytes);
            let metadata = Command::new("unzip")
                .arg("-p")
                .arg(path)
                .arg("*.dist-info/METADATA")
                .output()
                .unwrap()
                .stdout;
            self.origin()
                .put(&format!("{}/files/{name}.metadata", self.root), Resource::new(metadata));
        }
        let link = |(project, ..): (String, _, _)| format!("<a href=\"{project}/\">{project}</a>");
        self.index("/", "text/html", String::from_iter(real("registries/pages").map(link)));
        for (project, html, _) in real("registries/pages") {
            let html = text(&html);
            let mut parts = html.split("href=\"");
            let moved = |part: &str| {
                let (link, rest) = part.split_at(part.find(['#', '"']).unwrap());
                format!("href=\"{}/files/{}{rest}", self.root, link.rsplit('/').next().unwrap())
            };
            let page = parts.next().unwrap().to_owned() + &String::from_iter(parts.map(moved));
            self.index(&format!("/{project}/"), "text/html", page);
        }
    }

    pub(super) fn npm(&mut self) {
        for (name, bytes, _) in real("registries/tarballs") {
            self.file(&format!("/{}/-/{name}", name.rsplit_once('-').unwrap().0), &bytes);
        }
        for (package, json, _) in real("registries/documents") {
            let mut document: Value = serde_json::from_slice(&json).unwrap();
            for (version, manifest) in document["versions"].as_object_mut().unwrap() {
                manifest["dist"]["tarball"] = self
                    .origin()
                    .tls_url(&format!("{}/{package}/-/{package}-{version}.tgz", self.root))
                    .into();
                self.origin().put(
                    &format!("{}/{package}/{version}", self.root),
                    Resource::new(manifest.to_string()),
                );
            }
            self.index(&format!("/{package}"), "application/json", document.to_string());
        }
    }

    pub(super) fn cargo(&mut self) {
        self.index(
            "/config.json",
            "application/json",
            json!({"dl": self.origin().tls_url(&[self.root, "/files/{crate}-{version}.crate"].concat())}).to_string(),
        );
        for (name, bytes, _) in real("registries/crates") {
            match name.ends_with(".crate") {
                true => self.file(&format!("/files/{name}"), &bytes),
                false => self.index(
                    &format!("/{}/{}/{name}", &name[..2], &name[2..4]),
                    "text/plain",
                    bytes,
                ),
            }
        }
    }

    pub(super) fn apt(&mut self) {
        let repository = Repository(self.bed.dir().join("repository"));
        for (name, bytes, _) in real("apt") {
            let path = format!("pool/{}", name.replace(['+', '~', '%'], "."));
            write(&repository.0.join(&path), &bytes);
            self.file(&format!("/{path}"), &bytes);
        }
        repository.publish("last week");
        self.origin().serve_dir(&format!("{}/", self.root), &repository.0);
    }

    /// One image, whose layer has the Debian packages in it.
    pub(super) fn oci(&mut self) {
        let debs = Vec::from_iter(real("apt"));
        let archive = pack(
            &Vec::from_iter(debs.iter().map(|(name, bytes, _)| (name.as_str(), &bytes[..]))),
            "tar cf ../archive *",
        );
        let digest = |bytes: &[u8]| format!("sha256:{}", hash("sha256", bytes));
        let architecture = run(Command::new("dpkg").arg("--print-architecture"));
        let config = json!({"architecture": architecture.trim(), "os": "linux", "rootfs": {"type": "layers", "diff_ids": [digest(&archive)]}});
        let [config, layer] = [("config.v1+json", config.to_string().into()), ("layer.v1.tar+gzip", packed("gzip", &archive))].map(|(kind, bytes): (_, Vec<u8>)| {
            self.file(&format!("/v2/app/blobs/{}", digest(&bytes)), &bytes);
            json!({"mediaType": format!("application/vnd.oci.image.{kind}"), "digest": digest(&bytes), "size": bytes.len()})
        });
        let kind = "application/vnd.oci.image.manifest.v1+json";
        let manifest =
            json!({"schemaVersion": 2, "mediaType": kind, "config": config, "layers": [layer]})
                .to_string();
        let granted = Resource::new(&manifest)
            .header("Content-Type", kind)
            .header("Docker-Content-Digest", digest(manifest.as_bytes()));
        let challenge =
            format!("Bearer realm=\"{}\",service=\"test\"", self.origin().tls_url("/token"));
        self.origin().put("/token", Resource::new(r#"{"token": "anonymous"}"#));
        self.origin().handle("/v2/", move |request| match request.header("authorization") {
            Some(_) => granted.clone().without_header("Cache-Control"),
            None => Resource::new("").status(401).header("WWW-Authenticate", &challenge),
        });
    }

    /// One repository, whose files are the wheels.
    pub(super) fn huggingface(&mut self) {
        let mut tree = Vec::new();
        for (name, bytes, _) in real("registries/wheels") {
            let (sha256, size) = (hash("sha256", &bytes), bytes.len());
            self.file(&format!("/files/{name}"), &bytes);
            // The hub's own storage is on another server, which the client does not ask for a head.
            let pointer = Resource::new("").status(302).header(
                "Location",
                self.origin().url(&format!("/files/{name}")).replace(".1/", ".1:80/"),
            );
            let pointer = pointer
                .header("X-Repo-Commit", COMMIT)
                .header("X-Linked-Etag", format!("\"{sha256}\""))
                .header("X-Linked-Size", size.to_string());
            self.origin().put(
                &format!("/o/r/resolve/{COMMIT}/{name}"),
                pointer.header("X-Xet-Hash", &sha256).header("Cache-Control", "no-store"),
            );
            tree.push(json!({"type": "file", "path": name, "oid": &sha256[..40], "size": size, "xetHash": sha256, "lfs": {"oid": sha256, "size": size, "pointerSize": 131}}));
        }
        let siblings = Vec::from_iter(tree.iter().map(|file| json!({"rfilename": file["path"]})));
        for path in ["", "/revision/main", &format!("/revision/{COMMIT}")] {
            self.index(
                &format!("/api/models/o/r{path}"),
                "application/json",
                json!({"id": "o/r", "sha": COMMIT, "siblings": siblings}).to_string(),
            );
        }
        self.index(
            &format!("/api/models/o/r/tree/{COMMIT}"),
            "application/json",
            json!(tree).to_string(),
        );
    }
}
