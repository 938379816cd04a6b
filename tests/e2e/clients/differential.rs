//! Each client installs straight from an origin, and then through mirrors in five ways. It must end
//! with the same files every time.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use netns_testbed::{Node, Testbed};

use super::origins::{COMMIT, Habits, Site};
use crate::support::*;

/// Scripts have the registry in `$URL`. They install into `out`, and `install` leaves `lock`.
pub(super) struct Tool {
    pub kind: &'static str,
    pub install: &'static str,
    pub from_lock: &'static str,
}

const PRELUDE: &str = r#"mkdir -p lock out
    wheels='pygments==2.18.0 python-dateutil==2.9.0.post0'
    modules() { rm -rf lock/node_modules; echo '{"dependencies": {"lodash": "4.17.21", "debug": "2.6.9"}}' >lock/package.json; }
    copy_modules() { cp -rL lock/node_modules/lodash lock/node_modules/debug out; rm -r lock/node_modules out/*/node_modules 2>/dev/null || true; }
    place=${URL#*://}; image=${place}app
    insecure=$(test "$URL" = "${URL#http:}" && echo false || echo true); verify=$(test $insecure = true && echo false || echo true)
    source_for_cargo() { mkdir -p .cargo; printf '[source.crates-io]\nreplace-with="m"\n[source.m]\nregistry="sparse+%s"\n' "$URL" >.cargo/config.toml; }
    apt_get() {
        mkdir -p lock/partial; echo "deb [trusted=yes] $URL ./" >sources.list
        apt-get -o Dir::Etc="$HOME" -o Dir::State::Lists="$HOME/lock" -o Dir::Cache="$HOME" -o APT::Sandbox::User=root \
            -o APT::Update::Error-Mode=any -o Acquire::https::CaInfo="$SSL_CERT_FILE" "$@"
    }
    debs() { apt_get update; apt_get download jq libjq1 libonig5 tree; mv ./*.deb out; }
    podman_pull() {
        podman="podman --root $HOME/storage --runroot $HOME/run --tmpdir $HOME/tmp --storage-driver vfs --events-backend none --cgroup-manager cgroupfs"
        $podman pull --tls-verify=$verify "$1"; $podman images --format '{{.Digest}}' >lock/digest; cp storage/vfs/dir/*/*.deb out
    }
    ctr_pull() {
        printf 'version = 2\ndisabled_plugins = ["io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt"]\n' >containerd.toml
        rm -f sock; containerd --config containerd.toml --root "$HOME/root" --state "$HOME/state" --address "$HOME/sock" >containerd.log 2>&1 &
        trap "kill $!; wait" EXIT
        until ctr --address "$HOME/sock" version >/dev/null 2>&1; do kill -0 $!; sleep 0.1; done
        ctr --address "$HOME/sock" images pull --snapshotter native --plain-http=$insecure "$1" >/dev/null
        ctr --address "$HOME/sock" images list | grep -o 'sha256:[0-9a-f]*' | head -n 1 >lock/digest; cp root/*.native/snapshots/*/*.deb out
    }
    snapshot() {
        HF_ENDPOINT=${URL%/} HF_HUB_DISABLE_XET=$verify HF_HUB_DISABLE_TELEMETRY=1 python -c "import huggingface_hub as hub; hub.snapshot_download('o/r', revision='$1', local_dir='out')"
    }
    with_ollama() {
        ollama serve >ollama.log 2>&1 &
        trap "kill $!; wait" EXIT
        until ollama list >/dev/null 2>&1; do kill -0 $!; sleep 0.1; done
    }
    with_dnf() { dnf --assumeyes --quiet --noplugins --installroot "$HOME/root" --releasever 1 --setopt sslcacert="$SSL_CERT_FILE" "$@"; }
    with_pacman() { mkdir -p root db pkg; rm -f db/db.lck; pacman --noconfirm --root root --dbpath db --cachedir pkg --gpgdir keyring --logfile log "$@"; }
    # What a script changes of the machine stays in its home.
    if [ -d "$KEYS" ]; then
        mkdir -p .etc .work .bin; mount -t overlay -o lowerdir=/etc,upperdir=.etc,workdir=.work etc /etc
        cp "$SSL_CERT_FILE" /etc/ssl/certs/ca-certificates.crt; mount --bind .bin /usr/local/bin
    fi
"#;

const UV: Tool = Tool {
    kind: "pypi",
    install: r#"cd lock; printf '[project]\nname="p"\nversion="1"\nrequires-python=">=3.9"\n' >pyproject.toml
        uv add --no-config --default-index "$URL" $wheels; mv .venv/lib/*/site-packages/[dps]* ../out; rm -r .venv"#,
    from_lock: "cd lock; uv sync --frozen; mv .venv/lib/*/site-packages/[dps]* ../out",
};

pub(super) fn command(bed: &Testbed, node: &Node, home: &Path, url: &str, script: &str) -> Command {
    fs::create_dir_all(home).unwrap();
    let mut shell = as_new_user(node, "unshare");
    shell
        .args(["--mount", "sh", "-ec", &[PRELUDE, script].concat()])
        .current_dir(home)
        .env("HOME", home)
        .env("PATH", super::path_with_clients())
        .env("YARN_CACHE_FOLDER", home.join(".cache/yarn"))
        .env("URL", url)
        .env("ORIGIN", bed.origin().tls_url("/"))
        .env("KEYS", bed.dir().join("publisher/keys"))
        .env("COMMIT", COMMIT);
    for name in [
        "SSL_CERT_FILE",
        "PIP_CERT",
        "REQUESTS_CA_BUNDLE",
        "npm_config_cafile",
        "CARGO_HTTP_CAINFO",
    ] {
        shell.env(name, bed.origin().ca_file());
    }
    shell.envs([
        ("PIP_DISABLE_PIP_VERSION_CHECK", "1"),
        ("npm_config_update_notifier", "false"),
        ("npm_config_audit", "false"),
        ("npm_config_registry", url),
        ("YARN_DISABLE_SELF_UPDATE_CHECK", "true"),
    ]);
    shell
}

/// The hashes of what is in `out`, but for what tells when and from where it came.
pub(super) fn installed_in(home: &Path) -> String {
    let script = r"find . \( -name __pycache__ -o -name '*.dist-info' -o -name .cache -o -name bin \) -prune -o -type f -print | sort | xargs sha256sum";
    run(Command::new("sh").args(["-ec", script]).current_dir(home.join("out")))
}

fn compare(tool: &Tool, habits: Habits) {
    let publish = |site: &mut Site| match tool.kind {
        "pypi" => site.pypi(),
        "npm" => site.npm(),
        "cargo" => site.cargo(),
        "apt" => site.apt(),
        "oci" => site.oci(),
        _ => site.huggingface(),
    };
    compare_with(tool, habits, publish, "");
}

/// A tool that is configured, by a script that runs before each other, gets a spelt-out address.
pub(super) fn compare_with(
    tool: &Tool,
    habits: Habits,
    publish: impl FnOnce(&mut Site),
    configure: &str,
) {
    let bed = mirrored(2, tool.kind);
    let mut site = Site { bed: &bed, habits, root: "", files: Vec::new() };
    publish(&mut site);
    let mirror = match configure {
        "" => format!("{MIRROR}/"),
        _ => format!(
            "http://127.0.0.1:3142/{}/~/https/{}/~/",
            tool.kind,
            bed.origin().address().ip()
        ),
    };
    let home = |name: &str| bed.dir().join(name);
    let command = |bed, node, home: &Path, url: &str, script: &str| {
        command(bed, node, home, url, &format!("{configure}\n{script}"))
    };
    run(&mut command(&bed, bed.node(0), &home("direct"), &bed.origin().tls_url("/"), tool.install));
    let expected = installed_in(&home("direct"));
    assert!(expected.lines().count() >= 3, "{expected}");
    let ends_the_same = |node: usize, name: &str, script: &str| {
        println!("{habits:?}: {name}");
        if script == tool.from_lock {
            fs::create_dir(home(name)).unwrap();
            run(Command::new("cp").arg("-a").arg(home("cold/lock")).arg(home(name)));
        }
        run(&mut command(&bed, bed.node(node), &home(name), &mirror, script));
        assert!(installed_in(&home(name)) == expected, "{name}");
    };

    // The daemon and the client are killed in the middle of the largest file.
    let (largest, length) = site.files.iter().max_by_key(|(_, length)| *length).unwrap();
    let gate = bed.origin().hold(largest, *length as u64 * 9 / 10);
    let mut client = command(&bed, bed.node(0), &home("resumed"), &mirror, tool.install);
    let mut client =
        client.process_group(0).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    gate.wait_reached();
    bed.node(0).kill();
    run(Command::new("sh").args(["-c", &format!("kill -9 -{}", client.id())]));
    client.wait().unwrap();
    gate.cut();
    start_with_mirror(&bed, 0, tool.kind, &[]);
    ends_the_same(0, "resumed", tool.install);

    bed.nodes().iter().for_each(|node| drop(node.json(&["purge"])));
    let paid = || site.files.iter().map(|(path, _)| bed.origin().body_bytes(path)).sum::<u64>();
    ends_the_same(0, "cold", tool.install);
    wait_for_neighbours(bed.node(1), 1);
    let once = paid();
    ends_the_same(1, "locked", tool.from_lock);
    bed.node(1).json(&["purge"]);
    ends_the_same(1, "from-a-peer", tool.install);
    assert_eq!(paid(), once);
    bed.origin().stop();
    ends_the_same(1, "offline", tool.install);
    ends_the_same(1, "locked-offline", tool.from_lock);
}

#[test]
fn uv_with_files_in_a_bucket() {
    compare(&UV, Habits::Bucket);
}

mod long {
    use super::*;

    macro_rules! clients {
        ($($name:ident: $tool:expr;)*) => {$(
            #[test]
            #[ignore = "needs every client"]
            fn $name() {
                [Habits::Plain, Habits::Bucket, Habits::Balancer].into_iter().for_each(|habits| compare(&$tool, habits));
            }
        )*};
    }

    clients! {
        uv: UV;
        pip: Tool {
            kind: "pypi",
            install: r#"pip install --index-url "$URL" --target out --upgrade --no-compile --report report.json $wheels
                python -c 'import json
for it in json.load(open("report.json"))["install"]: print(it["download_info"]["url"] + "\x23" + it["download_info"]["archive_info"]["hash"])' >lock/requirements.txt"#,
            from_lock: "pip install --no-index --no-deps --target out --no-compile --requirement lock/requirements.txt",
        };
        poetry: Tool {
            kind: "pypi",
            install: r#"cd lock; printf '[project]\nname="p"\nversion="1"\nrequires-python=">=3.9"\n[tool.poetry]\npackage-mode=false\n' >pyproject.toml
                poetry source add m "$URL"; python -m venv --without-pip ../venv; VIRTUAL_ENV=$HOME/venv poetry add $wheels; cp -r ../venv/lib/*/site-packages/* ../out"#,
            from_lock: "python -m venv --without-pip venv; cd lock; VIRTUAL_ENV=$HOME/venv poetry install; cp -r ../venv/lib/*/site-packages/* ../out",
        };
        npm: Tool { kind: "npm", install: "modules; npm install --prefix lock; copy_modules", from_lock: "npm ci --prefix lock; copy_modules" };
        pnpm: Tool { kind: "npm", install: "modules; pnpm install --dir lock; copy_modules", from_lock: "pnpm install --frozen-lockfile --dir lock; copy_modules" };
        yarn: Tool {
            kind: "npm",
            install: r#"modules; yarn install --registry "$URL" --cwd lock; copy_modules"#,
            from_lock: r#"yarn install --registry "$URL" --frozen-lockfile --cwd lock; copy_modules"#,
        };
        cargo: Tool {
            kind: "cargo",
            install: r#"source_for_cargo; cd lock; printf '[package]\nname="p"\nedition="2021"\n[lib]\npath="l.rs"\n[dependencies]\nlibc="=0.2.170"\n' >Cargo.toml
                cargo vendor --respect-source-config ../out"#,
            from_lock: "source_for_cargo; cd lock; cargo vendor --locked --respect-source-config ../out",
        };
        apt: Tool { kind: "apt", install: "debs", from_lock: "debs # with the lists of the first run" };
        skopeo: Tool {
            kind: "oci",
            install: r#"skopeo --insecure-policy copy --src-tls-verify=$verify "docker://$image:v1" dir:out; skopeo manifest-digest out/manifest.json >lock/digest"#,
            from_lock: r#"skopeo --insecure-policy copy --src-tls-verify=$verify "docker://$image@$(cat lock/digest)" dir:out"#,
        };
        podman: Tool { kind: "oci", install: r#"podman_pull "$image:v1""#, from_lock: r#"podman_pull "$image@$(cat lock/digest)""# };
        containerd: Tool { kind: "oci", install: r#"ctr_pull "$image:v1""#, from_lock: r#"ctr_pull "$image@$(cat lock/digest)""# };
        huggingface_hub: Tool { kind: "huggingface", install: "snapshot main", from_lock: "snapshot $COMMIT" };
    }
}
