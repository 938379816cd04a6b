//! One machine of the mesh.

use std::ffi::OsStr;
use std::fs;
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Output};
use std::sync::Arc;

use nix::net::if_::if_nametoindex;
use nix::sys::signal::Signal;

use crate::curl::{Download, PROXY, Reply};
use crate::daemon::{Daemon, MeshKey};
use crate::error::{Context, Result, must};
use crate::host::namespace::Namespace;
use crate::layers::Layers;
use crate::routing::{self, Routing};
use crate::{addresses, uplink};

/// A network namespace with `lo`, a mesh interface and `uplink0`, and the daemon that runs in it.
pub struct Node {
    index: usize,
    name: String,
    namespace: Namespace,
    layers: Layers,
    dir: PathBuf,
    key: Arc<MeshKey>,
    babeld: Option<Child>,
    pub(crate) daemon: Daemon,
}

impl Node {
    pub(crate) fn new(
        index: usize,
        namespace: Namespace,
        layers: Layers,
        scratch: &Path,
        key: Arc<MeshKey>,
    ) -> Result<Self> {
        let name = format!("n{index}");
        let dir = scratch.join(&name);
        fs::create_dir(&dir).while_trying_to(format!("make {}", dir.display()))?;
        let babeld = (layers.routing == Routing::Babeld)
            .then(|| routing::start_babeld(&namespace, index, &dir))
            .transpose()?;
        let daemon = Daemon::new(&name, namespace.clone(), &dir);
        Ok(Self { index, name, namespace, layers, dir, key, babeld, daemon })
    }

    /// Its number in the topology.
    pub fn index(&self) -> usize {
        self.index
    }

    /// `n0`, `n1` and so on.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// A scratch folder of its own.
    pub fn dir(&self) -> &Path {
        &self.dir
    }

    /// A command that runs in this node, with no proxy variables and no standard input.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        self.namespace.command(program)
    }

    /// Runs `work` on a thread in this node. Sockets that it returns still belong to the node.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        self.namespace.enter(work)
    }

    /// What `nsenter --net=` takes to enter this node.
    pub fn namespace_path(&self) -> String {
        self.namespace.path()
    }
}

/// The network.
impl Node {
    /// The interface that the daemon should use.
    pub fn mesh_interface(&self) -> &'static str {
        self.layers.mesh_interface()
    }

    /// The index of [`Self::mesh_interface`], which is the scope of link-local addresses here.
    #[track_caller]
    pub fn mesh_interface_index(&self) -> u32 {
        let index = self.enter(|| if_nametoindex(self.mesh_interface()));
        must(index.while_trying_to("find the mesh interface"))
    }

    /// Its link-local address, or its IPv4 address in an IPv4-only testbed.
    pub fn mesh_address(&self) -> IpAddr {
        if self.layers.ipv4_only {
            addresses::mesh_ipv4(self.index).into()
        } else {
            addresses::link_local(self.index).into()
        }
    }

    /// The mesh address of `other`, with the scope that this node needs to use it.
    pub fn address_of(&self, other: &Node, port: u16) -> SocketAddr {
        match other.mesh_address() {
            IpAddr::V4(address) => (address, port).into(),
            IpAddr::V6(address) => {
                SocketAddrV6::new(address, port, 0, self.mesh_interface_index()).into()
            }
        }
    }

    /// The host address that babeld announces for it.
    #[track_caller]
    pub fn routed_address(&self) -> IpAddr {
        assert!(self.babeld.is_some(), "only `Routing::Babeld` gives nodes a routed address");
        addresses::routed(self.index).into()
    }

    /// The address from which the origin sees its requests.
    pub fn uplink_address(&self) -> IpAddr {
        addresses::uplink(self.index).into()
    }

    /// Plugs or unplugs `uplink0`.
    #[track_caller]
    pub fn set_uplink(&self, up: bool) {
        must(uplink::set(&self.namespace, up, self.layers));
    }

    /// The bytes that it has sent on its mesh interface, headers included.
    #[track_caller]
    pub fn mesh_tx_bytes(&self) -> u64 {
        const RECEIVE_COLUMNS: usize = 8;
        let table = self.enter(|| fs::read_to_string("/proc/thread-self/net/dev"));
        let table = must(table.while_trying_to("read the interface counters"));
        let label = format!("{}:", self.mesh_interface());
        table
            .lines()
            .find_map(|line| line.trim_start().strip_prefix(&label))
            .and_then(|counters| counters.split_whitespace().nth(RECEIVE_COLUMNS)?.parse().ok())
            .expect("the mesh interface has counters")
    }
}

/// The daemon.
impl Node {
    /// Starts `coopcached` as a member of the testbed's mesh, and waits until it answers.
    ///
    /// An `--interface` or `--mesh-key-file` in `args` replaces the testbed's own.
    #[track_caller]
    pub fn start(&self, args: &[&str]) {
        must(self.launch_as_member(args).and_then(|()| self.daemon.wait_ready()));
    }

    /// Starts `coopcached` with only `--state-dir` and `args`, and waits until it answers.
    #[track_caller]
    pub fn start_with(&self, args: &[&str]) {
        must(self.daemon.launch(args).and_then(|()| self.daemon.wait_ready()));
    }

    pub(crate) fn launch_as_member(&self, args: &[&str]) -> Result<()> {
        let key_file = self.key.file()?.to_string_lossy();
        let name = format!("node.name={}", self.name);
        let mut all = Vec::new();
        for (flag, value) in
            [("--interface", self.mesh_interface()), ("--mesh-key-file", &key_file)]
        {
            if !args.iter().any(|arg| arg.starts_with(flag)) {
                all.extend([flag, value]);
            }
        }
        all.extend(["--set", &name]);
        all.extend(args);
        self.daemon.launch(&all)
    }

    /// Sets a variable for the daemon's next starts, such as `SSL_CERT_FILE`.
    pub fn set_env(&self, name: &str, value: impl AsRef<OsStr>) {
        self.daemon.environment.lock().unwrap().push((name.into(), value.as_ref().into()));
    }

    /// Has the daemon's next starts run another build of `coopcached`.
    pub fn set_program(&self, program: impl Into<PathBuf>) {
        *self.daemon.program.lock().unwrap() = Some(program.into());
    }

    /// Sends `SIGTERM` and waits for the daemon to exit.
    #[track_caller]
    pub fn stop(&self) -> ExitStatus {
        must(self.daemon.end(Signal::SIGTERM))
    }

    /// Sends `SIGKILL` and waits for the daemon to be gone.
    #[track_caller]
    pub fn kill(&self) {
        must(self.daemon.end(Signal::SIGKILL));
    }

    /// Sends the daemon a signal, and does not wait.
    #[track_caller]
    pub fn signal(&self, signal: Signal) {
        must(self.daemon.signal(signal));
    }

    /// The daemon's process id.
    #[track_caller]
    pub fn pid(&self) -> u32 {
        self.daemon.pid()
    }

    /// The daemon's `--state-dir`, which is kept across restarts.
    pub fn state_dir(&self) -> &Path {
        self.daemon.state_dir()
    }

    /// All that the daemon has printed, over all its runs.
    pub fn log(&self) -> String {
        self.daemon.log()
    }

    /// Runs `coopctl` on this node's daemon, whether it succeeds or not.
    #[track_caller]
    pub fn ctl(&self, args: &[&str]) -> Output {
        must(
            self.daemon
                .ctl()
                .and_then(|mut ctl| ctl.args(args).output().while_trying_to("run coopctl")),
        )
    }

    /// Runs `coopctl --json`, which must succeed.
    #[track_caller]
    pub fn json(&self, args: &[&str]) -> serde_json::Value {
        must(self.daemon.json(args))
    }
}

/// Clients.
impl Node {
    /// Fetches `url` with curl, through this node's daemon.
    #[track_caller]
    pub fn curl(&self, url: &str, args: &[&str]) -> Reply {
        self.spawn_curl(url, args).wait()
    }

    /// Like [`Self::curl`], in the background.
    #[track_caller]
    pub fn spawn_curl(&self, url: &str, args: &[&str]) -> Download {
        must(Download::start(
            self.command("curl"),
            self.dir(),
            url,
            &[&["--proxy", PROXY], args].concat(),
        ))
    }

    /// Fetches `url` with curl and no proxy: from the origin, or from a daemon's mirror.
    #[track_caller]
    pub fn curl_direct(&self, url: &str, args: &[&str]) -> Reply {
        must(Download::start(self.command("curl"), self.dir(), url, args)).wait()
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if let Some(babeld) = &mut self.babeld {
            let _ = babeld.kill();
            let _ = babeld.wait();
        }
    }
}
