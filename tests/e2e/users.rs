//! Ordinary users beside a daemon that is not theirs, with sudo and without.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, Output};

use netns_testbed::{Resource, Testbed, binary};
use serde_json::Value;

use crate::support::*;

/// Makes anna, who may use sudo, and ben. Only this thread and its children know of them.
fn with_users(bed: &Testbed) {
    own_the_mounts();
    let script = r#"mkdir "$0/changes"; mount -t tmpfs changes "$0/changes"; cd "$0/changes"; mkdir etc work bin
        cp "$1" bin/coopctl; printf '#!/bin/sh\nexec %s --state-dir %s "$@"\n' "$PWD/bin/coopctl" "$2" >bin/ctl; chmod 755 bin/ctl "$0"
        mount -t overlay -o lowerdir=/etc,upperdir=etc,workdir=work overlay /etc; mount -t tmpfs -o mode=755 homes /home
        for user in anna ben; do useradd --no-log-init --create-home --shell /bin/sh $user; done
        mkdir /home/root; sed -i 's,^\(root:.*\):/root:,\1:/home/root:,' /etc/passwd
        printf 'Defaults secure_path=/usr/bin:/bin, !fqdn\nanna ALL=NOPASSWD: ALL\n' >/etc/sudoers
        rm -f /etc/pip.conf /etc/apt/sources.list /etc/apt/sources.list.d/*"#;
    run(Command::new("sh")
        .args(["-ec", script])
        .arg(bed.dir())
        .arg(binary("coopctl").unwrap())
        .arg(bed.node(0).state_dir()));
}

/// Runs a script in which `$ctl` is coopctl.
fn by(bed: &Testbed, user: &str, script: &str) -> Output {
    let (mut shell, home) = (bed.node(0).command("setpriv"), Path::new("/home").join(user));
    shell
        .env_clear()
        .env("PATH", "/usr/bin:/bin")
        .env("HOME", &home)
        .env("ctl", bed.dir().join("changes/bin/ctl"));
    shell
        .args(["--reuid", user, "--regid", user, "--init-groups", "sh", "-ec", script])
        .current_dir(home)
        .output()
        .unwrap()
}

#[track_caller]
fn said(bed: &Testbed, user: &str, script: &str) -> String {
    let output = by(bed, user, script);
    assert!(output.status.success(), "{script}: {output:?}");
    text(&output.stdout)
}

fn index_at(bed: &Testbed, path: &str) -> String {
    bed.origin().put(
        &format!("{path}/pip/"),
        Resource::new("<a href=\"/pip-1.whl\">pip-1.whl</a>").header("Content-Type", "text/html"),
    );
    bed.origin().url(path)
}

#[test]
fn a_user_reads_without_root_and_neither_sees_nor_changes_what_is_anothers() {
    let bed = lone(&[]);
    with_users(&bed);
    let (node, file) = (bed.node(0), File::at(&bed, "/roots-secret", KIB));
    node.json(&["pin", &file.url]);
    let [annas, bens] = ["/annas-secret", "/bens"].map(|path| index_at(&bed, path));
    said(&bed, "anna", &format!("$ctl setup pip --apply --upstream {annas}"));
    said(&bed, "ben", &format!("$ctl setup pip --apply --upstream {bens}"));
    node.set_uplink(false);
    node.curl("http://secret.test/", &[]);

    let page = "curl -fsS 127.0.0.1:3142/.coopcache/; curl -fsS -p -x 127.0.0.1:3142 127.0.0.1:3142/.coopcache/";
    let seen = said(
        &bed,
        "ben",
        &format!(
            "$ctl status; $ctl --json status; $ctl peers; $ctl trust; $ctl doctor || true; {page}"
        ),
    );
    assert!(
        seen.contains("/bens") && seen.contains("no uplink") && !seen.contains("secret"),
        "{seen}"
    );
    for command in
        ["ls", "invite", "purge", "watch", "trust --all", "queue", "export x", "new-identity"]
    {
        assert_fails(&by(&bed, "ben", &format!("$ctl {command}")), "sudo");
    }
    assert_fails(
        &by(&bed, "ben", &format!("$ctl setup docker --config d.json --upstream {bens}")),
        "sudo",
    );
    assert_fails(&by(&bed, "ben", "$ctl setup apt --apply"), "sudo coopctl setup apt --apply");

    let upstreams = || {
        Vec::from_iter(
            node.json(&["status"])["mirrors"]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| it["upstream"].clone()),
        )
    };
    let only_annas = [Value::from(format!("{annas}/"))];
    said(&bed, "ben", "$ctl setup pip --undo");
    assert_eq!(upstreams(), only_annas);
    said(&bed, "ben", &format!("$ctl setup pip --apply --upstream {annas}; $ctl setup pip --undo"));
    assert_eq!(upstreams(), only_annas);
}

#[test]
fn under_sudo_the_callers_files_are_edited_as_the_callers_and_root_can_undo_all() {
    let bed = lone(&[]);
    with_users(&bed);
    let index = index_at(&bed, "/simple");
    let config = format!(
        "mkdir -p own/pip; printf '[global]\\nindex-url = {index}\\n' >own/pip/pip.conf; export XDG_CONFIG_HOME=$HOME/own"
    );
    let download = "mkdir -p .cache/pip; head -c 3000000 /dev/zero >.cache/pip/body";
    let before = said(&bed, "anna", &format!("{config}; {download}; sudo $ctl doctor"));
    assert!(
        before.contains("pip bypasses the cache: it has stored 2.9 MiB")
            && before.contains("apt bypasses"),
        "{before}"
    );

    let after = said(
        &bed,
        "anna",
        &format!("{config}; sudo $ctl setup pip --apply; sudo $ctl setup apt --apply; $ctl doctor"),
    );
    assert!(
        after.contains("a request through it has worked")
            && !after.contains("pip bypasses")
            && !after.contains("apt bypasses"),
        "{after}"
    );
    let file = Path::new("/home/anna/own/pip/pip.conf");
    assert!(fs::read_to_string(file).unwrap().contains("127.0.0.1:3142"));
    let anna = fs::metadata("/home/anna").unwrap().uid();
    assert!(
        files_under(Path::new("/home/anna"))
            .iter()
            .all(|it| fs::metadata(it).unwrap().uid() == anna)
    );
    assert!(!Path::new("/home/root/.config/pip").exists());
    // Root follows no link of hers, wherever her folder is.
    said(
        &bed,
        "root",
        "mkdir /home/lent; chown anna /home/lent; echo http://127.0.0.1:3142/npm/~/https/h/~/ >/home/root/own",
    );
    said(&bed, "anna", "ln -s /home/root/own /home/lent/link");
    for command in ["relink", &format!("setup pip --apply --upstream {index} --config")] {
        assert_fails(&by(&bed, "anna", &format!("sudo $ctl {command} /home/lent/link")), "denied");
    }
    said(&bed, "root", "rm -r /home/lent /home/root/own");

    let overridden = said(
        &bed,
        "anna",
        &format!("export XDG_CONFIG_HOME=$HOME/own PIP_INDEX_URL={index}; $ctl doctor"),
    );
    assert!(overridden.contains("Unset PIP_INDEX_URL"), "{overridden}");

    said(
        &bed,
        "ben",
        &format!(
            "$ctl setup shell --apply; $ctl setup npm --apply --upstream {}",
            bed.origin().url("/npm")
        ),
    );
    bed.node(0).kill();
    assert_fails(&by(&bed, "ben", "$ctl setup --all --undo --every-user"), "only root");
    said(&bed, "root", "$ctl setup --all --undo --every-user");
    assert_eq!(
        said(&bed, "root", "grep -rl -e 127.0.0.1:3142 -e coopc /home /etc/apt || true"),
        ""
    );
    assert_eq!(fs::read_to_string(file).unwrap(), format!("[global]\nindex-url = {index}\n"));
}

#[test]
fn nobody_can_pass_for_the_daemon_while_it_is_down() {
    let bed = lone(&[]);
    with_users(&bed);
    let node = bed.node(0);
    node.stop();
    let state = node.state_dir().display();
    let mut impostor = node.command("setpriv");
    let daemon = bed.dir().join("changes/bin/coopcached");
    fs::copy(binary("coopcached").unwrap(), &daemon).unwrap();
    impostor
        .args(["--reuid=ben", "--regid=ben", "--clear-groups"])
        .arg(daemon)
        .arg(format!("--state-dir={state}"));
    let mut impostor = impostor.env_clear().stderr(std::process::Stdio::null()).spawn().unwrap();
    netns_testbed::wait_until("ben reaches his own", || {
        by(&bed, "ben", "$ctl status").status.success()
    });
    assert_fails(&by(&bed, "anna", "$ctl status"), "no coopcached is running");
    impostor.kill().unwrap();
    impostor.wait().unwrap();
}
