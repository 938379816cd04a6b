//! The daemon behind a socket that systemd holds.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use netns_testbed::{Signal, Testbed, Topology, binary, wait_until};

use crate::doctor::finds;
use crate::support::*;

/// Node 0's daemon starts at the first request, which this makes, and with this configuration.
fn activated(config: &str) -> Testbed {
    let bed = Testbed::builder(Topology::full(2)).ipv4_only().build().unwrap();
    let (node, file) = (bed.node(0), File::at(&bed, "/first", KIB));
    let (script, config_file) = (node.dir().join("activate"), node.dir().join("config.toml"));
    let daemon = binary("coopcached").unwrap();
    let line = format!(
        "exec systemd-socket-activate -l 127.0.0.1:3142 {daemon:?} --config {config_file:?} \"$@\""
    );
    fs::write(&script, format!("#!/bin/sh\n{line}\n")).unwrap();
    fs::set_permissions(&script, PermissionsExt::from_mode(0o755)).unwrap();
    fs::write(config_file, config).unwrap();
    node.set_program(script);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            wait_until("a request is answered", || node.curl(&file.url, &[]).body == file.bytes)
        });
        node.start_with(&[]);
    });
    bed
}

#[test]
fn a_lan_is_served_beside_the_socket_on_addresses_that_come_later_too() {
    for wildcard in ["0.0.0.0", "[::]"] {
        let bed = activated(&format!(
            "[http]\nlisten = \"{wildcard}:3142\"\nallow = [\"10.77.0.0/16\"]\n"
        ));
        let (router, file) = (bed.node(0), File::at(&bed, "/file", KIB));
        run(router.command("ip").args(["address", "add", "10.77.9.9/16", "dev", "mesh0"]));
        for address in ["10.77.0.1:3142", "10.77.9.9:3142"] {
            wait_until("it is served", || {
                bed.node(1).curl_direct(&file.url, &["-x", address]).body == file.bytes
            });
        }
        let id = router.json(&["new-identity"])["id"].clone();
        wait_until("it has started anew", || {
            text(&router.ctl(&["status"]).stdout).contains(id.as_str().unwrap())
        });
        file.comes_to(router, "hit");
    }
}

#[test]
fn a_wrong_configuration_leaves_a_plain_proxy_until_it_is_mended() {
    let bed = activated("[cache]\nsise = 1\n");
    let (node, file) = (bed.node(0), File::at(&bed, "/file", KIB));
    finds(node, "state", "problem", "config.toml:2");
    file.is_in(&node.curl_direct(
        &format!("http://127.0.0.1:3142/npm/~/{}~/file", bed.origin().url("/").replace("://", "/")),
        &[],
    ));
    fs::write(node.dir().join("config.toml"), "").unwrap();
    node.signal(Signal::SIGHUP);
    wait_until("it caches", || node.curl(&file.url, &[]).cache_status() == "coopcached; hit");
}
