//! `coopctl setup --all`, and a newcomer with no uplink. All settings are the defaults.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixListener;
use std::process::Output;
use std::time::Instant;

use netns_testbed::binary;
use serde_json::{Value, json};

use super::origins::{Habits, Site};
use super::*;
use crate::apt::Repository;
use crate::trust::gather;
use crate::uplink::line;

/// Each installs into a new folder, with nothing in the tool's own cache.
pub(super) const INSTALLS: [(&str, &str); 5] = [
    (
        "pip",
        "pip install --no-cache-dir --no-compile --target site pygments==2.18.0; test -d site/pygments",
    ),
    (
        "uv",
        r#"printf '[project]\nname="p"\nversion="1"\nrequires-python=">=3.9"\n' >pyproject.toml
        uv add --no-cache python-dateutil==2.9.0.post0; test -f .venv/lib/*/site-packages/six.py"#,
    ),
    (
        "npm",
        "echo {} >package.json; npm install --cache cache lodash@4.17.21 debug@2.6.9; test -d node_modules/ms",
    ),
    (
        "cargo",
        r#"printf '[package]\nname="p"\nedition="2021"\n[lib]\npath="l.rs"\n[dependencies]\nlibc="=0.2.170"\n' >Cargo.toml
        rm -rf ~/.cargo/registry; cargo fetch; test -f ~/.cargo/registry/cache/*/libc-0.2.170.crate"#,
    ),
    ("apt", "apt-get update; apt-get download tree; test -f tree_*.deb"),
];

/// Puts four registries at the origin. Returns the certificate that apt needs.
pub(super) fn publish(bed: &Testbed) -> String {
    let site = |root| Site { bed, habits: Habits::Plain, root, files: Vec::new() };
    site("/simple").pypi();
    site("/npm").npm();
    site("/cargo").cargo();
    site("/debian").apt();
    Repository(bed.dir().join("repository")).sign()
}

/// A script that has the user's tools use the origin, as they would their own registries.
pub(super) fn before_the_cache(bed: &Testbed) -> String {
    let url = bed.origin().tls_url("");
    format!(
        r#"mkdir -p ~/.config/pip ~/.config/uv ~/.cargo
        printf '[global]\nindex-url = {url}/simple\n' >~/.config/pip/pip.conf
        printf '[[index]]\nurl = "{url}/simple"\ndefault = true\n' >~/.config/uv/uv.toml
        printf 'registry={url}/npm/\n' >~/.npmrc
        printf '[source.crates-io]\nreplace-with = "own"\n[source.own]\nregistry = "sparse+{url}/cargo/"\n' >~/.cargo/config.toml"#
    )
}

pub(super) const CERTIFICATES: [&str; 6] = [
    "npm_config_cafile",
    "SSL_CERT_FILE",
    "PIP_CERT",
    "REQUESTS_CA_BUNDLE",
    "NODE_EXTRA_CA_CERTS",
    "CARGO_HTTP_CAINFO",
];

/// A user of one node, who has only the tools that are named, and an apt of their own.
pub(super) struct Person<'a> {
    bed: &'a Testbed,
    node: &'a Node,
}

impl<'a> Person<'a> {
    pub(super) fn at(bed: &'a Testbed, node: usize, tools: &[&str]) -> Self {
        let (node, ctl) = (bed.node(node), binary("coopctl").unwrap());
        let script = format!(
            r#"mkdir bin; for tool in sh cat cp mv rm mkdir mktemp grep sed cmp env dpkg gpgv apt-config node python3 rustc {}; do
                printf '#!/bin/sh\nexec %s "$@"\n' "$(command -v $tool)" >bin/$tool
            done
            test ! -e bin/poetry || ln -sf "$(command -v poetry)" bin/poetry; ln -sf /usr/bin/python3 bin/python3
            printf '#!/bin/sh\nexec {ctl:?} --state-dir {:?} "$@"\n' >bin/coopctl; find bin -type f -exec chmod +x {{}} +
            {}"#,
            tools.join(" "),
            node.state_dir(),
            before_the_cache(bed),
        );
        run(as_new_user(node, "sh").args(["-ec", &script]).env("PATH", path_with_clients()));
        Self { bed, node }
    }

    fn with_apt(self, certificate: &str) -> Self {
        let apt = crate::apt::Apt::new(self.node, "", None).trusting(certificate);
        write(
            &apt.root().join("etc/apt/sources.list"),
            format!("deb {} ./\n", self.bed.origin().tls_url("/debian")),
        );
        write(
            &apt.root().join("etc/apt/apt.conf.d/ca"),
            format!("Acquire::https::CaInfo {:?};", self.bed.origin().ca_file()),
        );
        self
    }

    pub(super) fn tries(&self, script: &str) -> Output {
        let (mut shell, home) = (as_new_user(self.node, "/bin/sh"), self.node.dir().join("home"));
        // apt's own helpers need the rest of the system.
        let path = format!(
            "{}{}",
            home.join("bin").display(),
            if script.contains("apt-get") { ":/usr/bin:/bin" } else { "" }
        );
        shell
            .args(["-ec", script])
            .env("PATH", path)
            .env("APT_CONFIG", self.node.dir().join("apt/apt.conf"));
        shell.envs(CERTIFICATES.map(|name| (name, self.bed.origin().ca_file()))).output().unwrap()
    }

    #[track_caller]
    pub(super) fn runs(&self, script: &str) -> String {
        let output = self.tries(script);
        assert!(
            output.status.success(),
            "{script}\n{}\n{}",
            text(&output.stdout),
            text(&output.stderr)
        );
        text(&output.stdout)
    }

    fn installs(&self, what: &str) {
        let began = Instant::now();
        for (tool, script) in INSTALLS {
            self.runs(&format!("cd $(mktemp -d -p .); {script}"));
            println!("{what}: {tool} at {:.1?}", began.elapsed());
        }
    }
}

const TOOLS: [&str; 5] = ["pip", "uv", "npm", "cargo", "apt-get"];

/// The nodes run with no flag but their name, and are in no mesh yet.
pub(super) fn fresh(builder: netns_testbed::Builder, args: &[&str]) -> (Testbed, String) {
    let bed = builder.build().unwrap();
    let certificate = publish(&bed);
    for node in bed.nodes() {
        node.set_env("SSL_CERT_FILE", bed.origin().ca_file());
        node.start_with(
            &[&["--interface=mesh0", &format!("--set=node.name={}", node.name())], args].concat(),
        );
    }
    (bed, certificate)
}

fn sets_up_all<'a>(bed: &'a Testbed, node: usize, certificate: &str) -> Person<'a> {
    let person = Person::at(bed, node, &TOOLS).with_apt(certificate);
    let reports: Vec<Value> =
        serde_json::from_str(&person.runs("coopctl --json setup --all --apply")).unwrap();
    let proved = reports
        .iter()
        .filter(|it| it["proofs"][0]["upstream"].is_string() && it["proofs"][0]["doubt"].is_null());
    assert_eq!(
        Vec::from_iter(proved.map(|it| &it["tool"])),
        ["pip", "uv", "npm", "cargo", "apt"],
        "{reports:#?}"
    );
    person
}

#[test]
fn a_newcomer_with_a_dead_line_installs_what_the_admin_once_did() {
    let (bed, certificate) =
        fresh(Testbed::builder(Topology::full(3)).uplink(line("20Mbit,30ms")), &[]);
    gather(bed.nodes());
    let people = [0, 1, 2].map(|node| sets_up_all(&bed, node, &certificate));
    people[0].installs("the admin");
    let paid = bed.origin().total_body_bytes();
    people[1].installs("online");
    assert!(bed.origin().total_body_bytes() - paid < paid / 100);

    bed.set_line(0, false);
    people[2].installs("offline");
    let checks = text(&people[2].tries("coopctl doctor").stdout);
    assert!(
        checks.contains("using the cache: pip, uv, npm, cargo") && !checks.contains("bypasses"),
        "{checks}"
    );

    // With its state ruined, a node still gets to the registries.
    bed.set_line(0, true);
    bed.node(1).kill();
    fs::remove_dir_all(bed.node(1).state_dir()).unwrap();
    fs::write(bed.node(1).state_dir(), "").unwrap();
    bed.node(1).start_with(&[]);
    people[1].installs("ruined");
    bed.node(1).kill();
    people[1].runs(
        "coopctl setup --all --undo; ! grep -r 3142 .config .npmrc .cargo/config.toml ../apt/etc",
    );
    people[1].runs("apt-get download tree");
}

#[test]
fn each_tool_prints_the_command_that_would_allow_the_only_copy() {
    let (bed, certificate) =
        fresh(Testbed::builder(Topology::full(2)).uplink(line("20Mbit,30ms")), &PATIENT);
    let people = [0, 1].map(|node| sets_up_all(&bed, node, &certificate));
    people[1].installs("before it has joined");
    bed.node(0).json(&["purge"]);
    gather(bed.nodes());
    bed.set_line(0, false);
    for (tool, script) in &INSTALLS[..4] {
        let output = people[0].tries(&format!("cd $(mktemp -d -p .); {script}"));
        // Some break their lines.
        let said =
            Vec::from_iter(text(&output.stderr).split_whitespace().map(str::to_owned)).join(" ");
        assert!(
            !output.status.success() && said.contains("sudo coopctl trust n1"),
            "{tool}: {said}"
        );
    }
    people[0].runs("coopctl trust n1");
    people[0].installs("once it is trusted");
}

#[test]
fn an_upstream_of_the_wrong_kind_is_refused_and_changes_nothing() {
    let (bed, _) = fresh(Testbed::builder(Topology::full(1)), &[]);
    let (person, url) = (Person::at(&bed, 0, &TOOLS), bed.origin().tls_url(""));
    bed.origin()
        .handle("/site/", |_| netns_testbed::Resource::new("<a href=\"/about\">Welcome</a>"));
    bed.origin().handle("/private/", |_| netns_testbed::Resource::new("").status(401));
    let state = || {
        (
            person.runs("cat .config/pip/pip.conf .npmrc .cargo/config.toml"),
            bed.node(0).json(&["status"])["mirrors"].clone(),
        )
    };
    person.runs("coopctl setup cargo --apply");
    let before = state();
    for (tool, path, words) in [
        ("cargo", "/simple", "not a sparse Cargo index, but a Python package index"),
        ("cargo", "/typo", "not a sparse Cargo index"),
        ("pip", "/npm", "but an npm registry"),
        ("pip", "/site", "not a Python package index"),
        ("npm", "/cargo", "but a sparse Cargo index"),
        ("huggingface", "/simple", "not a Hugging Face hub"),
        ("docker --config daemon.json", "/npm", "not a container registry"),
    ] {
        assert_fails(
            &person.tries(&format!("coopctl setup {tool} --apply --upstream {url}{path}")),
            words,
        );
        assert_eq!(state(), before, "{tool}");
    }
    assert_fails(
        &person.tries(&format!(
            "PIP_CONFIG_FILE=none PIP_INDEX_URL={url}/private coopctl setup pip --apply"
        )),
        "asks for a login",
    );
    assert!(
        person.runs(&format!("coopctl setup pip --upstream {url}/typo")).contains("NOT PROVED")
    );
}

/// No daemon may be pointed at a real registry, so a stand-in answers coopctl here.
#[test]
fn each_default_registry_is_learnt_from_its_tool() {
    let bed = lone(&[]);
    let (node, status) = (bed.node(0), bed.node(0).json(&["status"]));
    node.stop();
    let listener = UnixListener::bind(node.state_dir().join("control.sock")).unwrap();
    std::thread::spawn(move || {
        for mut client in listener.incoming().flatten() {
            let mut request: Value =
                serde_json::from_str(&BufReader::new(&client).lines().next().unwrap().unwrap())
                    .unwrap();
            request["url"] = json!("http://127.0.0.1:3142/m/");
            let reply = match request["command"].as_str() {
                Some("status") => json!({"status": status}),
                Some("add_mirror") => json!({"mirrors": [request]}),
                _ => json!({"mirrors": []}),
            };
            writeln!(client, "{reply}").unwrap();
        }
    });
    let mut upstreams = std::collections::BTreeMap::new();
    let more = installed("python").with_file_name("more").exists().then_some([
        "poetry",
        "containerd --config c",
        "docker --config d",
    ]);
    for tool in
        ["pip", "uv", "npm", "cargo", "huggingface"].into_iter().chain(more.into_iter().flatten())
    {
        let shown =
            run(setup(node, &["--json"]).args(tool.split(' ')).env("PATH", path_with_clients()));
        let upstream = serde_json::from_str::<Value>(&shown).unwrap()["proofs"][0]["upstream"]
            .as_str()
            .unwrap()
            .to_owned();
        assert!(upstream.starts_with("https://") && upstream.contains('.'), "{tool}: {upstream}");
        upstreams.insert(tool, (upstream, shown));
    }
    assert!(upstreams["uv"].1.contains("https://files."), "{}", upstreams["uv"].1);
    assert!(
        ["uv", "poetry"]
            .iter()
            .filter_map(|it| upstreams.get(it))
            .all(|it| it.0 == upstreams["pip"].0)
    );
}
