//! Routing layers under the daemons, and finding out when paths work.

use std::fs::File;
use std::io;
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::process::Child;
use std::time::Duration;

use crate::addresses::{self, ROUTED_PREFIX};
use crate::air::{INTERFACE, MAX_MTU};
use crate::error::{Context, Result};
use crate::host::kernel::Module;
use crate::host::namespace::Namespace;
use crate::host::tool;

pub(crate) const BATMAN_INTERFACE: &str = "bat0";

const DISCARD_PORT: u16 = 9;
const PROBE_TIMEOUT: Duration = Duration::from_millis(250);

/// What carries packets further than one hop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Routing {
    /// Nothing, unless the medium does.
    #[default]
    None,
    /// batman-adv: the mesh interface is `bat0`, on which every node looks one hop away.
    BatmanAdv,
    /// babeld: every node announces a routable host address.
    Babeld,
}

/// Stacks [`BATMAN_INTERFACE`], still down, on the medium's interface.
pub(crate) fn add_batman(node: &Namespace, index: usize) -> Result<()> {
    Module::BATMAN.load()?;
    node.ip(&format!(
        "link add {BATMAN_INTERFACE} address {mac} type batadv
         link set {INTERFACE} mtu {MAX_MTU} master {BATMAN_INTERFACE}",
        mac = addresses::mac(index),
    ))
}

/// Gives a node its routed address, and starts a babeld that announces it.
pub(crate) fn start_babeld(node: &Namespace, index: usize, dir: &Path) -> Result<Child> {
    node.sysctl(&[("ipv6/conf/all/forwarding", "1")])?;
    node.ip(&format!("address add {}/128 dev {INTERFACE}", addresses::routed(index)))?;
    let log = File::create(dir.join("babeld.log")).while_trying_to("create babeld's log")?;

    let mut babeld = node.command("babeld");
    babeld.current_dir(dir).stderr(log);
    babeld.args(["-c", "/dev/null", "-I", "babeld.pid", "-S", "babeld.state"]);
    for statement in [
        // `wireless` turns split horizon off: routes must leave by the interface they came in on.
        format!("interface {INTERFACE} type wireless hello-interval 0.5"),
        format!("redistribute local ip {ROUTED_PREFIX} allow"),
        "redistribute local deny".to_owned(),
    ] {
        babeld.arg("-C").arg(statement);
    }
    tool::spawn(&mut babeld)
}

/// Whether packets get from the calling thread's namespace to `host` and back.
///
/// The reset from a closed port proves that as well as a ping does, and takes no process.
pub(crate) fn answers(mut host: SocketAddr) -> bool {
    host.set_port(DISCARD_PORT);
    TcpStream::connect_timeout(&host, PROBE_TIMEOUT)
        .err()
        .is_none_or(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}
