//! The first day on whole machines: the package, systemd, and an ordinary user with sudo.

use std::path::PathBuf;
use std::process::{Child, Output, Stdio};
use std::time::{Duration, Instant};

use netns_testbed::{binary, wait_until, with_guest};

use super::first_day::{CERTIFICATES, INSTALLS, before_the_cache, publish};
use super::*;
use crate::uplink::line;

/// Gives a machine this one's files under a layer of its own, a user and her tools, and boots it.
const BOOT: &str = r#"cd "$PLACE"; mount -t tmpfs layer .; cd "$PLACE"; mkdir upper work root
    mount -t overlay -o lowerdir=/,upperdir=upper,workdir=work overlay root; cd root
    mount -t proc proc proc; mount -t sysfs sys sys; mount --rbind /dev dev; mount -t tmpfs run run
    cp "$PACKAGE" coopcache.deb; cp "$AUTHORITY" authority.pem; chmod a+r coopcache.deb authority.pem
    mkdir old; pivot_root . old; umount -l old; hostname "$NAME"; echo "$NAME" >/etc/hostname; echo "127.0.0.1 localhost $NAME" >/etc/hosts
    cat authority.pem >>/etc/ssl/certs/ca-certificates.crt
    rm -f /usr/sbin/policy-rc.d /etc/apt/sources.list.d/* /etc/apt/apt.conf.d/* /etc/pip.conf /usr/bin/containerd /usr/bin/dockerd; rm -rf /var/lib/apt/lists/*
    echo "deb $REPOSITORY ./" >/etc/apt/sources.list; echo "$CERTIFICATE" >/etc/apt/trusted.gpg.d/test.asc
    : >/var/lib/dpkg/triggers/File
    useradd --no-log-init --create-home --shell /bin/bash anna; echo 'anna ALL=NOPASSWD: ALL' >>/etc/sudoers
    mkdir -p ~anna/.local/bin ~anna/.cargo/bin; ln -s "$UV" "${UV%/*}/pip" ~anna/.local/bin; ln -s "$RUST/cargo" "$RUST/rustc" ~anna/.cargo/bin
    chown -hR anna: ~anna
    for folder in "$UV" "$RUST"; do while [ "$folder" != / ]; do folder=$(dirname "$folder"); chmod a+x "$folder"; done; done
    printf '[Unit]\nDefaultDependencies=no\nWants=systemd-journald.service\n' >/etc/systemd/system/bare.target
    exec env --ignore-environment container=test /lib/systemd/systemd --unit=bare.target"#;

struct Machine {
    unshare: Child,
    name: String,
}

impl Machine {
    fn boot(bed: &Testbed, node: &Node, package: &Path, certificate: &str) -> Self {
        let (place, group) =
            (node.dir().join("machine"), bed.dir().join("groups").join(node.name()));
        [&place, &group].into_iter().for_each(|folder| fs::create_dir(folder).unwrap());
        let mut shell = node.command("sh");
        let enter = r#"echo $$ >"$0/cgroup.procs"; exec unshare --mount --pid --uts --cgroup --fork --kill-child sh -ec "$1""#;
        shell.args(["-ec", enter]).arg(group).arg(BOOT).stdout(Stdio::null());
        shell.envs([
            ("PLACE", &*place),
            ("PACKAGE", package),
            ("AUTHORITY", bed.origin().ca_file()),
        ]);
        shell
            .env("UV", installed("python/bin/uv"))
            .env("RUST", Path::new(env!("CARGO")).parent().unwrap());
        shell.envs([
            ("NAME", node.name()),
            ("REPOSITORY", &bed.origin().tls_url("/debian")),
            ("CERTIFICATE", certificate),
        ]);
        let machine = Self { unshare: shell.spawn().unwrap(), name: node.name().into() };
        wait_until("systemd has started", || {
            machine.tries("sudo systemctl is-active bare.target").status.success()
        });
        machine.runs(&before_the_cache(bed));
        machine
    }

    /// Runs a script as the user.
    fn tries(&self, script: &str) -> Output {
        let (mut shell, unshare) = (Command::new("nsenter"), self.unshare.id());
        let first = fs::read_to_string(format!("/proc/{unshare}/task/{unshare}/children"))
            .unwrap_or_default();
        shell.args([
            "--all",
            "--root",
            "--target",
            first.trim(),
            "setpriv",
            "--reuid=anna",
            "--regid=anna",
            "--init-groups",
            "env",
            "-i",
            "-C",
            "/home/anna",
        ]);
        shell.args([
            "HOME=/home/anna",
            "PATH=/home/anna/.local/bin:/home/anna/.cargo/bin:/usr/bin:/bin",
        ]);
        shell
            .args(CERTIFICATES.map(|name| format!("{name}=/authority.pem")))
            .args(["sh", "-ec", script])
            .output()
            .unwrap()
    }

    #[track_caller]
    fn runs(&self, script: &str) -> String {
        let (began, output) = (Instant::now(), self.tries(script));
        let said = text(&output.stdout);
        println!(
            "anna@{}$ {script}\n{}{said}({:.1?})",
            self.name,
            text(&output.stderr),
            began.elapsed()
        );
        assert!(
            output.status.success(),
            "{}",
            text(&self.tries("sudo journalctl --no-pager --lines 40").stdout)
        );
        said
    }

    /// Runs each tool's install, each after `before`.
    fn installs_after(&self, before: &str) {
        for (tool, script) in INSTALLS {
            let script = match tool {
                "apt" => {
                    "sudo rm -rf /var/lib/apt/lists/*; sudo apt-get update; apt-get download tree; test -f tree_*.deb"
                }
                _ => script,
            };
            self.runs(&format!("cd $(mktemp -d); {before}; {script}"));
        }
    }
}

impl Drop for Machine {
    fn drop(&mut self) {
        let _ = (self.unshare.kill(), self.unshare.wait());
    }
}

/// The host builds it, before the guest starts.
fn package() -> PathBuf {
    let built = binary("coopctl").unwrap().with_file_name("");
    if !netns_testbed::in_guest() {
        run(Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../packaging/deb"))
            .env("BUILT", &built));
    }
    let own = concat!("coopcache_", env!("CARGO_PKG_VERSION"));
    files_under(&built.with_file_name("debian"))
        .into_iter()
        .find(|it| it.to_string_lossy().contains(own))
        .unwrap()
}

fn first_day(package: &Path) {
    let bed = Testbed::builder(Topology::full(2)).uplink(line("20Mbit,30ms")).build().unwrap();
    let certificate = publish(&bed);
    fs::create_dir(bed.dir().join("groups")).unwrap();
    run(Command::new("mount").args(["-t", "cgroup2", "groups"]).arg(bed.dir().join("groups")));
    let [first, second] =
        [0, 1].map(|node| Machine::boot(&bed, bed.node(node), package, &certificate));

    first.runs("sudo apt-get install --yes /coopcache.deb");
    let key = first.runs("sudo coopctl invite");
    first.runs("sudo coopctl setup --all --apply");
    second.runs("sudo apt-get install --yes /coopcache.deb");
    assert!(second.runs(&format!("sudo coopctl join {}", key.trim())).contains("trusts its admin"));
    assert_eq!(second.runs("sudo coopctl setup --all --apply").matches("has worked").count(), 5);
    assert_eq!(second.runs("find ~ ! -user anna"), "");

    first.installs_after(":");
    bed.set_line(0, false);
    second.installs_after(":");
    [&first, &second]
        .into_iter()
        .for_each(|machine| drop(machine.runs("coopctl status; coopctl peers")));
    assert!(second.runs("coopctl doctor || true").contains("using the cache: pip, uv, npm, cargo"));
    bed.set_line(0, true);

    let paid = bed.origin().total_body_bytes();
    second.installs_after("sudo systemctl stop coopcached 2>/dev/null");
    second.installs_after(
        "sudo kill -9 $(sudo systemctl show --value --property MainPID coopcached)",
    );
    assert!(bed.origin().total_body_bytes() - paid < paid / 20);
    second.runs("sudo systemctl stop coopcached; sudo find /var/lib/coopcache -type f -exec shred -n 1 {} +");
    second.installs_after(":");
    second.runs("sudo systemctl stop coopcached; sudo rm -r /var/lib/coopcache; sudo ln -s /unplugged/disk /var/lib/coopcache");
    second.installs_after(":");
    assert!(second.runs("coopctl doctor || true").contains("plain proxy"));

    second.runs("sudo apt-get purge --yes coopcache; ! grep -rl 127.0.0.1:3142 ~/.config ~/.npmrc ~/.cargo/config.toml /etc/apt");
    second.installs_after(":");

    // The user units, for programs that `cargo install` has put in her home.
    let units = concat!(env!("CARGO_MANIFEST_DIR"), "/../systemd/user");
    first.runs(&format!("cp /usr/bin/coopcached /usr/bin/coopctl ~/.cargo/bin; install -Dm644 -t ~/.config/systemd/user {units}/*"));
    first.runs("sudo apt-get purge --yes coopcache; sudo install -d -o anna /run/user/$(id -u)");
    first.runs("sudo systemd-run -p User=anna -p Type=notify -p Delegate=yes -E XDG_RUNTIME_DIR=/run/user/$(id -u) /lib/systemd/systemd --user");
    first.runs(&format!(
        "export XDG_RUNTIME_DIR=/run/user/$(id -u); systemctl --user enable --now coopcached.socket coopcached.service; coopctl setup pip --apply
        systemctl --user stop coopcached; cd $(mktemp -d); {}; coopctl ls | grep -i pygments",
        INSTALLS[0].1
    ));
}

mod long {
    use super::*;

    #[test]
    #[ignore = "needs a guest of its own"]
    fn three_commands_on_each_machine_and_no_fault_of_the_daemons_breaks_an_install() {
        let package = package();
        with_guest(Duration::from_mins(60), || first_day(&package));
    }
}
