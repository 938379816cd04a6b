//! Starting the daemon: with nothing, with files as editors save them, and twice.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use netns_testbed::{Testbed, Topology, binary, wait_until};

use crate::support::*;

#[test]
fn a_second_daemon_on_one_state_directory_refuses_to_start() {
    let bed = lone(&[]);
    let mut second = bed.node(0).command(binary("coopcached").unwrap());
    second.arg("--state-dir").arg(bed.node(0).state_dir()).args(["--listen", "127.0.0.1:3200"]);
    assert_fails(&second.output().unwrap(), "already running");
    assert!(bed.node(0).ctl(&["status"]).status.success());
}

#[test]
fn files_with_a_byte_order_mark_crlf_and_blanks_read_as_clean_ones() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    let (key, config) = (bed.dir().join("edited.key"), bed.dir().join("edited.toml"));
    fs::write(
        &key,
        format!("\u{feff}{}  \r\n\r\n", fs::read_to_string(bed.key_file()).unwrap().trim()),
    )
    .unwrap();
    fs::write(
        &config,
        format!("\u{feff}[cache] \r\nsize = \"5MiB\"\t\r\n[mesh]\r\nkey_file = {key:?} \r\n"),
    )
    .unwrap();
    bed.node(0).start(&[]);
    bed.node(1).start_with(&["--config", config.to_str().unwrap()]);
    wait_for_neighbours(bed.node(0), 1);
    assert_eq!(figure(bed.node(1), "/cache/size"), 5 * MIB as u64);
}

#[test]
fn an_ordinary_user_runs_it_with_no_flag_and_joins_a_mesh() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    // The build directory may be out of that user's reach.
    let home = tempfile::tempdir().unwrap();
    fs::set_permissions(home.path(), PermissionsExt::from_mode(0o777)).unwrap();
    let as_nobody = |program: &str| {
        let copy = home.path().join(program);
        if !copy.exists() {
            run(std::process::Command::new("cp").arg(binary(program).unwrap()).arg(&copy));
        }
        let mut command = bed.node(1).command("setpriv");
        command.args(["--reuid=65534", "--regid=65534", "--clear-groups"]).arg(copy);
        command.env("HOME", home.path()).env_remove("XDG_STATE_HOME").env_remove("XDG_CONFIG_HOME");
        command
    };
    let log = home.path().join("log");
    let mut daemon =
        as_nobody("coopcached").stderr(fs::File::create(&log).unwrap()).spawn().unwrap();
    wait_until("it has started", || {
        fs::read_to_string(&log).unwrap().contains("proxy on 127.0.0.1:3142")
    });
    bed.node(0).start(&[]);
    run(as_nobody("coopctl").arg("join").arg(fs::read_to_string(bed.key_file()).unwrap()));
    wait_until("they have met", || run(as_nobody("coopctl").arg("peers")).contains("n0"));
    let file = File::at(&bed, "/file", MIB);
    file.comes_to(bed.node(0), "origin");
    file.comes_to(bed.node(1), "peer");
    assert_eq!(fs::read_to_string(&log).unwrap().matches("without overhearing").count(), 1);
    daemon.kill().unwrap();
    daemon.wait().unwrap();
}
