//! conda, pixi, Go, Flatpak, Nix, Ollama, dnf and pacman: the real clients, in the differential test
//! and set up by `coopctl`.

use netns_testbed::{Resource, binary};
use serde_json::Value;

use super::differential::{self, Tool, command, installed_in};
use super::origins::{Habits, Site};
use super::*;
use crate::trust::gather;

struct System {
    /// What `publish` calls its repository.
    repository: &'static str,
    /// The arguments of `coopctl setup`. With `--all`, it finds only this system's program.
    setup: &'static str,
    program: &'static str,
    /// Has the tool use `$URL`.
    configure: &'static str,
    tool: Tool,
}

const CONDA: System = System {
    repository: "conda-shards",
    setup: "--all",
    program: "conda",
    configure: r#"printf 'channel_alias: %s\nchannels: [conda-forge]\n' "${URL%/}" >.condarc"#,
    tool: Tool {
        kind: "conda",
        install: r#"export CONDA_PKGS_DIRS=$HOME/pkgs; conda create --yes --quiet --prefix ./env font-ttf-dejavu-sans-mono font-ttf-inconsolata tzdata
            conda list --prefix ./env --explicit >lock/explicit; cp -r env/fonts env/share/zoneinfo/Europe out"#,
        from_lock: "export CONDA_PKGS_DIRS=$HOME/pkgs; conda create --yes --quiet --prefix ./env --file lock/explicit; cp -r env/fonts env/share/zoneinfo/Europe out",
    },
};

const PIXI: System = System {
    repository: "conda-shards",
    setup: r#"pixi --upstream "$ORIGIN""#,
    program: "pixi",
    configure: r#"mkdir -p .pixi; echo 'tls-root-certs = "native"' >.pixi/config.toml
        test "$URL" = "$ORIGIN" || printf '[mirrors]\n"%s" = ["%s"]\n' "$ORIGIN" "$URL" >>.pixi/config.toml"#,
    tool: Tool {
        kind: "conda",
        install: r#"cd lock; test -e pixi.toml || pixi init --channel "${ORIGIN}conda-forge"
            pixi add font-ttf-dejavu-sans-mono font-ttf-inconsolata tzdata; ! grep 3142 pixi.lock || exit 1
            cp -r .pixi/envs/default/fonts .pixi/envs/default/share/zoneinfo/Europe ../out; rm -r .pixi"#,
        from_lock: "cd lock; pixi install --frozen; cp -r .pixi/envs/default/fonts .pixi/envs/default/share/zoneinfo/Europe ../out",
    },
};

const GO: System = System {
    repository: "go",
    setup: "--all",
    program: "go",
    configure: r#"go env -w GOPROXY="$URL" GOSUMDB="$(cat "$KEYS/public") ${URL%/}" GOFLAGS=-modcacherw"#,
    tool: Tool {
        kind: "go",
        install: "cd lock; echo 'module p' >go.mod; go mod download example.test/text@v1.0.0; go get example.test/text@v1.0.0; cp -r ~/go/pkg/mod/example.test ../out",
        from_lock: "cd lock; go mod download; cp -r ~/go/pkg/mod/example.test ../out",
    },
};

const FLATPAK: System = System {
    repository: "flatpak",
    setup: "--all",
    program: "flatpak",
    configure: r#"flatpak --user remote-add --if-not-exists --gpg-import "$KEYS/public" apps "$URL"
        test "$URL" != "$ORIGIN" || ostree --repo=.local/share/flatpak/repo config set 'remote "apps".tls-ca-path' "$SSL_CERT_FILE""#,
    tool: Tool {
        kind: "flatpak",
        install: "flatpak --user install --noninteractive apps test.example.Files; cp .local/share/flatpak/runtime/*/*/stable/active/files/* out",
        from_lock: "flatpak --user install --noninteractive apps runtime/test.example.Files//stable; cp .local/share/flatpak/runtime/*/*/stable/active/files/* out",
    },
};

const NIX: System = System {
    repository: "nix",
    setup: "--all",
    program: "nix",
    configure: r#"mkdir -p /etc/nix; printf 'substituters = %s\ntrusted-public-keys = %s\nbuild-users-group =\n' "${URL%/}" "$(cat "$KEYS/public")" >/etc/nix/nix.conf"#,
    tool: Tool {
        kind: "nix",
        install: r#"nix-store --store "$HOME/store" --realise "$(cat "$KEYS/path")"; cp store/nix/store/*-files/* out"#,
        from_lock: r#"nix --extra-experimental-features nix-command build --no-link --store "$HOME/store" "$(cat "$KEYS/path")"; cp store/nix/store/*-files/* out"#,
    },
};

const OLLAMA: System = System {
    repository: "ollama",
    setup: r#"ollama --upstream "$ORIGIN""#,
    program: "ollama",
    configure: "",
    tool: Tool {
        kind: "ollama",
        install: r#"with_ollama; if command -v ollama-pull; then ollama-pull all-minilm; ollama list | grep -c ^all-minilm:latest
            else ollama pull --insecure=$insecure "${URL%m/}library/all-minilm"; fi; cp .ollama/models/blobs/* out"#,
        from_lock: r#"with_ollama; ollama pull --insecure "${URL%m/}library/all-minilm:latest"; cp .ollama/models/blobs/* out"#,
    },
};

const DNF: System = System {
    repository: "dnf",
    setup: "--all",
    program: "dnf",
    configure: r#"mkdir -p /etc/yum.repos.d; printf '[os]\nname=os\nbaseurl=%sos/\ngpgcheck=0\n' "$URL" >/etc/yum.repos.d/os.repo"#,
    tool: Tool {
        kind: "dnf",
        install: "with_dnf install files; cp -r root/var/cache/dnf lock; cp root/files/* out",
        from_lock: "with_dnf install files-1.0-1; cp root/files/* out",
    },
};

const PACMAN: System = System {
    repository: "pacman",
    setup: "--all",
    program: "pacman",
    configure: r#"mkdir -p /etc/pacman.d; printf '# Ours\nServer = %s$repo/os/$arch\n' "$URL" >/etc/pacman.d/mirrorlist
        printf '[options]\nArchitecture = auto\nSigLevel = PackageRequired PackageTrustAll DatabaseOptional\n[core]\nInclude = /etc/pacman.d/mirrorlist\n' >/etc/pacman.conf
        mkdir -p -m 700 keyring; gpg --quiet --no-autostart --homedir keyring --import "$KEYS/public""#,
    tool: Tool {
        kind: "pacman",
        install: "with_pacman -Sy files; cp -r db/sync lock; cp root/files/* out",
        from_lock: "mkdir db; cp -a lock/sync db; with_pacman -S files; cp root/files/* out",
    },
};

impl Site<'_> {
    fn system(&mut self, repository: &str) {
        let (folder, script) = (self.bed.dir().join("publisher"), "/e2e/clients/publish");
        fs::create_dir(&folder).unwrap();
        let mut publish = Command::new([env!("CARGO_MANIFEST_DIR"), script].concat());
        publish.arg(repository).arg(installed("systems").parent().unwrap());
        run(publish.current_dir(&folder).env("HOME", &folder).env("PATH", path_with_clients()));
        for file in files_under(&folder.join("site")) {
            let (bytes, path) = (fs::read(&file).unwrap(), file.to_str().unwrap());
            let path = path.split_once("/publisher/site").unwrap().1;
            if repository == "ollama" && path.contains("/blobs/") {
                // Ollama's registry always tells where a blob is.
                let place = self.bed.origin().tls_url(path);
                self.shaped_file(path, &bytes, |it| it.header("Location", place));
            } else if bytes.len() > 32 * KIB {
                self.file(path, &bytes);
            } else {
                let small = Resource::new(bytes).without_header("Cache-Control");
                self.bed.origin().put(path, small);
            }
        }
    }
}

impl System {
    fn compare(&self) {
        // From a server without ranges, Ollama itself cannot pull, and pacman cannot resume.
        let needs_ranges = ["ollama", "pacman"].contains(&self.program);
        let habits = [Habits::Plain, Habits::Bucket, Habits::Balancer].into_iter();
        for habits in habits.filter(|it| !needs_ranges || *it != Habits::Balancer) {
            let publish = |site: &mut Site| site.system(self.repository);
            differential::compare_with(&self.tool, habits, publish, self.configure);
        }
    }

    /// The admin pays. The second member hardly does, and the third has no uplink.
    fn is_shared_once_set_up(&self) {
        let bed = Testbed::builder(Topology::full(3)).build().unwrap();
        Site { bed: &bed, habits: Habits::Plain, root: "", files: Vec::new() }
            .system(self.repository);
        for node in bed.nodes() {
            node.set_env("SSL_CERT_FILE", bed.origin().ca_file());
            let name = format!("--set=node.name={}", node.name());
            node.start_with(&[&["--interface=mesh0", &name], &PATIENT[..]].concat());
        }
        gather(bed.nodes());
        let home = |node: usize| bed.dir().join(format!("user{node}"));
        let runs = |node: usize, script: &str| {
            let setup = format!(
                r#"setup() {{ PATH=$HOME/only {:?} --state-dir {:?} --json setup {} "$@"; }}
                mkdir -p only none; test ! -d /usr/share/python-wheels || mount --bind none /usr/share/python-wheels
                ln -sf "$(command -v {})" only; "#,
                binary("coopctl").unwrap(),
                bed.node(node).state_dir(),
                self.setup,
                self.program,
            );
            let url = bed.origin().tls_url("/");
            run(&mut command(&bed, bed.node(node), &home(node), &url, &(setup + script)))
        };
        for node in 0..3 {
            runs(node, self.configure);
            let reports: Value = serde_json::from_str(&runs(node, "setup --apply")).unwrap();
            let report = if reports.is_array() { &reports[0] } else { &reports };
            let proof = &report["proofs"][0];
            assert!(proof["upstream"].is_string() && proof["doubt"].is_null(), "{reports:#}");
            assert!(
                runs(node, "setup --apply").replace([' ', '\n'], "").contains(r#""changes":[]"#)
            );
        }
        let paid = || bed.origin().total_body_bytes();
        let at_first = paid();
        runs(0, self.tool.install);
        let once = paid() - at_first;
        runs(1, self.tool.install);
        let again = paid() - at_first - once;
        println!("{}: {once} bytes, and then {again}", self.repository);
        assert!(once > 100 * KIB as u64 && again < once / 50);
        bed.origin().stop();
        runs(2, self.tool.install);
        assert!([1, 2].iter().all(|&node| installed_in(&home(node)) == installed_in(&home(0))));

        if self.program == "go" {
            runs(
                2,
                "go env -w GOPROXY=https://mine.test; setup --undo; grep mine.test .config/go/env",
            );
        }
        runs(2, "setup --undo");
        let places = ".etc .bin .condarc .pixi .config .local/share/flatpak/repo/config";
        assert_eq!(
            runs(2, &format!("grep -rs --exclude-dir=telemetry :3142 {places} || true")),
            ""
        );
        assert_eq!(bed.node(2).json(&["status"])["mirrors"], serde_json::json!([]));
    }
}

mod long {
    use super::*;

    macro_rules! systems {
        ($($name:ident: $system:expr;)*) => {$(
            mod $name {
                use super::*;

                #[test]
                #[ignore = "needs every client"]
                fn differential() {
                    $system.compare();
                }

                #[test]
                #[ignore = "needs every client"]
                fn is_shared_once_set_up() {
                    $system.is_shared_once_set_up();
                }
            }
        )*};
    }

    systems! {
        conda: CONDA;
        conda_without_shards: System { repository: "conda", ..CONDA };
        pixi: PIXI;
        go: GO;
        flatpak: FLATPAK;
        flatpak_with_deltas: System { repository: "flatpak-deltas", ..FLATPAK };
        nix: NIX;
        ollama: OLLAMA;
        dnf: DNF;
        pacman: PACMAN;
    }

    #[test]
    #[ignore = "needs every client"]
    fn dnf_follows_a_metalink_through_the_cache() {
        let configure = r#"mkdir -p /etc/yum.repos.d
            printf '[os]\nname=os\nmetalink=%smetalink?repo=os&arch=$basearch\ngpgcheck=0\n' "$URL" >/etc/yum.repos.d/os.repo"#;
        let publish = |site: &mut Site| {
            site.system("dnf");
            let url = site.bed.origin().tls_url("/os/repodata/repomd.xml");
            let metalink = format!(
                "<metalink version=\"3.0\"><files><file name=\"repomd.xml\"><resources>\n \
                 <url protocol=\"https\" type=\"https\" preference=\"100\">{url}</url>\n\
                 </resources></file></files></metalink>"
            );
            site.bed.origin().put("/metalink", Resource::new(metalink));
        };
        differential::compare_with(&DNF.tool, Habits::Plain, publish, configure);
    }
}
