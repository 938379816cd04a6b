//! The daemon's private parsers, for `fuzz/`.

use std::fs::File;
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use coopcache_control::files;
use http::Uri;
use rustix::fs::{MemfdFlags, memfd_create};

use crate::config::{self, Override};
use crate::mirror::Mirrors;
use crate::types::{Target, target};
use crate::{admin, mesh, server, store};

/// The path is good for as long as the file is open.
fn in_memory(bytes: &[u8]) -> (File, PathBuf) {
    let mut file = File::from(memfd_create("fuzz", MemfdFlags::CLOEXEC).expect("a file in memory"));
    file.write_all(bytes).expect("room in memory");
    let path = format!("/proc/self/fd/{}", file.as_raw_fd()).into();
    (file, path)
}

pub fn configuration(bytes: &[u8]) {
    let (_file, path) = in_memory(bytes);
    if let Ok(config) = config::load(Some(&path), &[]) {
        let _ = (config.core(1), config.terms(), config.may_share("http://example.test/"));
    }
    let _ = files::read_mesh_key(&path);
    if let Ok(setting) = Override::parse(&String::from_utf8_lossy(bytes)) {
        let _ = config::load(None, &[setting]);
    }
}

pub fn url(text: &str, reference: &str) {
    if let Ok(target) = Target::parse(text) {
        assert_eq!(Target::parse(&target.name).ok().map(|again| again.name), Some(target.name));
        let _ = (
            Target::referred(&target.url, reference),
            target::root_of(&target.url),
            Mirrors::default().marked_https(&target.url),
        );
    }
    let sections = [
        "mirrors.a.upstream=https://a.test/base",
        "mirrors.b.upstream=http://b.test",
        "mirrors.b.kind=oci",
    ];
    let config = config::load(None, &sections.map(|it| Override::parse(it).expect("it is sound")))
        .expect("they are sound");
    let mirrors = Mirrors::default();
    mirrors.set_configured(&config.mirrors);
    if let Ok(url) = text.parse::<Uri>()
        && let Ok(Some(asked)) =
            mirrors.at("cache", url.path_and_query().map_or("/", |rest| rest.as_str()))
        && let Ok(target) = asked.target()
    {
        assert!(target::same_origin(&target.url, &asked.mirror.upstream));
    }
}

pub fn stored(bytes: &[u8]) {
    let (_file, path) = in_memory(bytes);
    store::fuzz(&path, bytes);
    admin::fuzz(bytes);
}

pub fn from_the_kernel(bytes: &[u8]) {
    mesh::fuzz(bytes);
}

pub fn is_one_head(bytes: &[u8]) -> bool {
    server::is_one_head(bytes)
}
