//! What the tests share.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use netns_testbed::{Builder, Node, Reply, Resource, Testbed, Topology, seeded_bytes, wait_until};
use nix::sys::resource::{Resource as Limit, getrlimit, setrlimit};
use serde_json::Value;

pub(crate) const KIB: usize = 1 << 10;
pub(crate) const MIB: usize = 1 << 20;
pub(crate) const CHUNK: usize = 256 * KIB;

/// Tests share the processor, so those that are not about a search's timing give answers longer.
pub(crate) const PATIENT: [&str; 2] = ["--set", "search.min_wait=300ms"];

pub(crate) fn start(builder: Builder, args: &[&str]) -> Testbed {
    let bed = builder.build().unwrap();
    bed.start_all(&[&PATIENT, args].concat());
    bed
}

pub(crate) fn mesh(topology: Topology, args: &[&str]) -> Testbed {
    start(Testbed::builder(topology), args)
}

/// One daemon that is in no mesh.
pub(crate) fn lone(args: &[&str]) -> Testbed {
    let bed = Testbed::builder(Topology::full(1)).build().unwrap();
    bed.node(0).start_with(args);
    bed
}

pub(crate) fn restart(node: &Node, args: &[&str]) {
    node.stop();
    node.start(&[&PATIENT, args].concat());
}

/// A file at the origin.
pub(crate) struct File {
    pub path: String,
    pub url: String,
    pub bytes: Vec<u8>,
}

impl File {
    pub(crate) fn at(bed: &Testbed, path: &str, length: usize) -> Self {
        Self::shaped(bed, path, length, |resource| resource)
    }

    pub(crate) fn shaped(
        bed: &Testbed,
        path: &str,
        length: usize,
        shape: impl FnOnce(Resource) -> Resource,
    ) -> Self {
        let seed = path
            .bytes()
            .fold(length as u64, |seed, byte| seed.wrapping_mul(31).wrapping_add(byte.into()));
        let bytes = seeded_bytes(seed, length);
        bed.origin().put(path, shape(Resource::new(&bytes)));
        Self { path: path.into(), url: bed.origin().url(path), bytes }
    }

    /// `source` is `hit`, `peer` or `origin`.
    #[track_caller]
    pub(crate) fn comes_to(&self, node: &Node, source: &str) -> Reply {
        let reply = node.curl(&self.url, &[]);
        self.is_in(&reply);
        assert_source(&reply, source);
        reply
    }

    /// Far quicker than curl, for tests of many requests.
    pub(crate) fn goes_to(&self, node: &Node) {
        let reply = raw(node, format!("GET {} HTTP/1.0\r\n\r\n", self.url).as_bytes());
        assert!(reply.ends_with(&self.bytes), "{}", text(&reply[..reply.len().min(500)]));
    }

    #[track_caller]
    pub(crate) fn is_in(&self, reply: &Reply) {
        assert!(
            reply.exit.success() && reply.status == 200 && reply.body == self.bytes,
            "{reply:?}"
        );
    }

    /// How many times over the origin has sent it.
    pub(crate) fn copies_sent(&self, bed: &Testbed) -> f64 {
        bed.origin().body_bytes(&self.path) as f64 / self.bytes.len() as f64
    }
}

#[track_caller]
pub(crate) fn assert_source(reply: &Reply, source: &str) {
    let status = reply.cache_status();
    let holds = match source {
        "hit" => status == "coopcached; hit",
        _ => {
            status.starts_with("coopcached; fwd=")
                && status.ends_with(&format!("; detail={source}"))
        }
    };
    assert!(holds, "expected {source}: {reply:?}");
}

pub(crate) fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

/// A number in `status --json`, named as in `/served/peer`.
pub(crate) fn figure(node: &Node, pointer: &str) -> u64 {
    node.json(&["status"]).pointer(pointer).and_then(Value::as_u64).unwrap()
}

pub(crate) fn id_of(node: &Node) -> String {
    node.json(&["status"])["node"]["id"].as_str().unwrap().to_owned()
}

pub(crate) fn listed(node: &Node) -> Vec<Value> {
    node.json(&["ls"]).as_array().unwrap().clone()
}

pub(crate) fn wait_for_neighbours(node: &Node, count: u64) {
    wait_until("the neighbours are known", || figure(node, "/mesh/neighbours") == count);
}

#[track_caller]
pub(crate) fn run(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?}\n{}\n{}",
        text(&output.stdout),
        text(&output.stderr)
    );
    text(&output.stdout)
}

#[track_caller]
pub(crate) fn assert_fails(output: &Output, naming: &str) {
    assert!(
        !output.status.success() && text(&output.stderr).contains(naming),
        "expected {naming:?}: {output:?}"
    );
}

/// Sends these bytes to a node's proxy, and reads until it closes.
pub(crate) fn raw(node: &Node, request: &[u8]) -> Vec<u8> {
    let mut socket = node.enter(|| TcpStream::connect("127.0.0.1:3142")).unwrap();
    socket.write_all(request).unwrap();
    let mut reply = Vec::new();
    socket.read_to_end(&mut reply).unwrap();
    reply
}

pub(crate) fn position(haystack: &[u8], needle: &[u8]) -> Option<usize> {
    haystack.windows(needle.len()).position(|window| window == needle)
}

/// A connection to a node's proxy that is kept for several requests.
pub(crate) struct Client(pub BufReader<TcpStream>);

impl Client {
    pub(crate) fn of(node: &Node) -> Self {
        Self(BufReader::new(node.enter(|| TcpStream::connect("127.0.0.1:3142")).unwrap()))
    }

    pub(crate) fn send(&mut self, bytes: &str) {
        self.0.get_mut().write_all(bytes.as_bytes()).unwrap();
    }

    pub(crate) fn get(&mut self, url: &str) -> (String, Vec<u8>) {
        self.send(&request_for(url));
        self.reply()
    }

    /// The head and the body.
    pub(crate) fn reply(&mut self) -> (String, Vec<u8>) {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            assert!(self.0.read_line(&mut head).unwrap() > 0, "the connection ended: {head}");
        }
        let length =
            head.lines().find_map(|line| line.strip_prefix("Content-Length: ")?.parse().ok());
        let mut body = vec![0; length.unwrap_or(0)];
        self.0.read_exact(&mut body).unwrap();
        (head, body)
    }
}

pub(crate) fn request_for(url: &str) -> String {
    format!("GET {url} HTTP/1.1\r\nHost: origin\r\n\r\n")
}

pub(crate) fn files_under(folder: &Path) -> Vec<PathBuf> {
    let mut files = Vec::from_iter(
        run(Command::new("find").arg(folder).args(["-type", "f"])).lines().map(PathBuf::from),
    );
    files.sort();
    files
}

/// Has a node's firewall drop what comes in and matches `rule`.
pub(crate) fn drop_incoming(node: &Node, rule: &str) {
    let chain =
        "add table inet test; add chain inet test in { type filter hook input priority 0; }";
    run(node.command("nft").arg(format!("{chain}; add rule inet test in {rule} drop")));
}

/// Gives the daemon's next runs a wall clock that a file sets, as in `+5h` or `@1970-01-02 00:00:00`.
pub(crate) fn with_false_clock(node: &Node, time: &str) -> impl Fn(&str) + use<> {
    let file = node.dir().join("clock");
    node.set_env("LD_PRELOAD", "/usr/$LIB/faketime/libfaketimeMT.so.1");
    node.set_env("FAKETIME_TIMESTAMP_FILE", &file);
    for name in ["FAKETIME_NO_CACHE", "FAKETIME_DONT_FAKE_MONOTONIC", "NO_FAKE_STAT"] {
        node.set_env(name, "1");
    }
    let set = move |time: &str| {
        std::fs::write(file.with_extension("new"), time).unwrap();
        std::fs::rename(file.with_extension("new"), &file).unwrap();
    };
    set(time);
    set
}

/// For a test that opens many sockets.
pub(crate) fn raise_own_descriptors() {
    let (_, most) = getrlimit(Limit::RLIMIT_NOFILE).unwrap();
    setrlimit(Limit::RLIMIT_NOFILE, most, most).unwrap();
}

/// From now on, only this thread and its children see what it mounts.
pub(crate) fn own_the_mounts() {
    nix::sched::unshare(nix::sched::CloneFlags::CLONE_NEWNS).unwrap();
    run(Command::new("mount").args(["--make-rprivate", "/"]));
}

/// Mounts a small disk as a node's state directory.
pub(crate) fn mount_small_disk(node: &Node, size: &str) {
    own_the_mounts();
    std::fs::create_dir_all(node.state_dir()).unwrap();
    run(Command::new("mount")
        .args(["-t", "tmpfs", "-o", &format!("size={size}"), "disk"])
        .arg(node.state_dir()));
}

/// Takes all the room that is left, until the returned file is dropped.
pub(crate) fn fill_disk(node: &Node) -> std::fs::File {
    let mut filler = tempfile::tempfile_in(node.state_dir()).unwrap();
    while filler.write_all(&[0; 4096]).is_ok() {}
    filler
}

/// The file of an object that has these bytes, and their place in it.
pub(crate) fn where_stored(node: &Node, bytes: &[u8]) -> (PathBuf, usize) {
    let holds =
        |path: PathBuf| position(&std::fs::read(&path).ok()?, &bytes[..32]).map(|at| (path, at));
    files_under(&node.state_dir().join("objects"))
        .into_iter()
        .find_map(holds)
        .expect("a file has the bytes")
}

/// Flips a bit of a stored object where these bytes are, behind the daemon's back.
pub(crate) fn corrupt(node: &Node, bytes: &[u8]) {
    let (path, offset) = where_stored(node, bytes);
    let file = std::fs::File::options().write(true).open(path).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, &[bytes[0] ^ 1], offset as u64).unwrap();
}

/// Where the mirror called `m` is, on every node.
pub(crate) const MIRROR: &str = "http://127.0.0.1:3142/m";

/// Starts a daemon that has the origin's TLS port as the upstream of mirror `m`.
pub(crate) fn start_with_mirror(bed: &Testbed, node: usize, kind: &str, args: &[&str]) {
    let (kind, upstream) = (
        format!("mirrors.m.kind={kind}"),
        format!("mirrors.m.upstream={}", bed.origin().tls_url("/")),
    );
    bed.node(node).set_env("SSL_CERT_FILE", bed.origin().ca_file());
    bed.node(node).start(&[&PATIENT[..], &["--set", &kind, "--set", &upstream], args].concat());
}

pub(crate) fn mirrored(nodes: usize, kind: &str) -> Testbed {
    let bed = Testbed::builder(Topology::full(nodes)).build().unwrap();
    (0..nodes).for_each(|node| start_with_mirror(&bed, node, kind, &[]));
    bed.nodes().iter().for_each(|node| wait_for_neighbours(node, nodes as u64 - 1));
    bed
}

pub(crate) fn from_mirror(node: &Node, path: &str, args: &[&str]) -> Reply {
    node.curl_direct(&format!("{MIRROR}{path}"), args)
}

/// `algorithm` is `sha1`, `sha256` or `sha512`.
pub(crate) fn hash(algorithm: &str, bytes: &[u8]) -> String {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, bytes).unwrap();
    run(Command::new(format!("{algorithm}sum")).arg(file.path()))
        .split(' ')
        .next()
        .unwrap()
        .to_owned()
}

/// A file among those that `tests/install-clients` installs.
pub(crate) fn installed(path: &str) -> PathBuf {
    let path = netns_testbed::binary("coopctl")
        .unwrap()
        .parent()
        .unwrap()
        .with_file_name("test-clients")
        .join(path);
    assert!(path.exists(), "{} is missing: run tests/run", path.display());
    path
}

/// A command with a home of its own, and none of this machine's settings.
pub(crate) fn as_new_user(node: &Node, program: impl AsRef<std::ffi::OsStr>) -> Command {
    let (mut command, home) = (node.command(program), node.dir().join("home"));
    std::fs::create_dir_all(&home).unwrap();
    command
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap())
        .env("HOME", &home)
        .current_dir(home);
    command
}

/// `coopctl setup`, for that user.
pub(crate) fn setup(node: &Node, args: &[&str]) -> Command {
    let mut command = as_new_user(node, netns_testbed::binary("coopctl").unwrap());
    command.arg("--state-dir").arg(node.state_dir()).arg("setup").args(args);
    command
}
