//! `coopctl setup`: shown, applied and taken back.

use std::fs;

use netns_testbed::Resource;
use serde_json::json;

use crate::apt::{Apt, Repository};
use crate::support::*;

#[test]
fn each_tools_change_is_shown_made_once_and_undone_to_the_byte() {
    let bed = lone(&[]);
    let node = bed.node(0);
    for (tool, file, original, upstream) in [
        (
            "pip",
            ".config/pip/pip.conf",
            "[global]\nindex-url = https://own.test/simple\ntimeout = 9\n",
            "https://own.test/simple/",
        ),
        (
            "npm",
            ".npmrc",
            "registry=https://own.test/npm/\r\n//own.test/:_authToken=secret\r\n",
            "https://own.test/npm/",
        ),
        (
            "cargo",
            ".cargo/config.toml",
            "[source.crates-io]\nreplace-with = 'own'\n[source.own]\nregistry = 'sparse+https://own.test/i/'\n",
            "https://own.test/i/",
        ),
        (
            "docker",
            "daemon.json",
            "{\"registry-mirrors\": [\"https://own.test\"], \"debug\": true}",
            "https://own.test/",
        ),
        (
            "containerd",
            "certs.d/own.test/hosts.toml",
            "server = \"https://own.test\"\n[host.\"https://other.test\"]\nskip_verify = true\n",
            "https://own.test/",
        ),
        ("huggingface", ".profile", "umask 022\n", "https://hub.test/"),
        ("shell", ".profile", "umask 022\n", ""),
    ] {
        let path = node.dir().join("home").join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, original).unwrap();
        let config = if ["docker", "containerd"].contains(&tool) {
            vec!["--config", file.split('/').next().unwrap()]
        } else {
            Vec::new()
        };
        let set_up = |flags: &[&str]| {
            run(setup(node, &[tool])
                .args(&config)
                .args(flags)
                .env("HF_ENDPOINT", "https://hub.test"))
        };
        let content = || fs::read_to_string(&path).unwrap();

        let shown = set_up(&[]);
        assert!(
            shown.contains("127.0.0.1:3142")
                && shown.contains(upstream)
                && !shown.contains("secret"),
            "{shown}"
        );
        assert_eq!(content(), original);
        set_up(&["--apply"]);
        assert!(content().contains("127.0.0.1:3142"), "{tool}");
        node.stop();
        node.start_with(&[]);
        assert!(set_up(&["--apply"]).contains("nothing to change"), "{tool}");
        set_up(&["--undo"]);
        assert_eq!(content(), original);
        assert_eq!(node.json(&["status"])["mirrors"], json!([]), "{tool}");
    }
    assert_fails(
        &setup(node, &["cargo", "--config", "absent"]).env("PATH", "").output().unwrap(),
        "--upstream",
    );
    assert_fails(
        &setup(node, &["npm", "--upstream", "ftp://own.test"]).output().unwrap(),
        "must start with http",
    );
}

#[test]
fn apt_uses_the_daemon_while_it_runs_and_goes_direct_when_it_is_down() {
    for over_tls in [false, true] {
        let bed = mirrored(1, "plain");
        let (node, repository) = (bed.node(0), Repository(bed.dir().join("repository")));
        let package = repository.add("alpha", 1);
        repository.publish("last week");
        bed.origin().serve_dir("/debian/", &repository.0);
        let source =
            if over_tls { bed.origin().tls_url("/debian") } else { bed.origin().url("/debian") };
        let apt = Apt::new(node, &source, None).trusting(&repository.sign());
        let etc = apt.root().join("etc/apt");
        fs::write(
            etc.join("apt.conf.d/ca"),
            format!("Acquire::https::CaInfo {:?};", bed.origin().ca_file()),
        )
        .unwrap();
        let snapshot = || run(std::process::Command::new("grep").args(["-r", ""]).arg(&etc));
        let before = snapshot();
        let set_up = |flag| {
            run(setup(node, &["apt", flag])
                .args(over_tls.then(|| format!("--upstream={source}")))
                .env("APT_CONFIG", apt.root().join("apt.conf")))
        };

        set_up("--apply");
        assert!(set_up("--apply").contains("nothing to change"));
        apt.get(&["update"]);
        assert!(apt.download("alpha") == package);
        assert!(figure(node, "/served/origin") > package.len() as u64);
        node.stop();
        apt.get(&["update"]);
        assert!(apt.download("alpha") == package);
        set_up("--undo");
        assert_eq!(snapshot(), before);
    }
}

#[test]
fn apt_has_its_https_and_listed_sources_mirrored_and_keeps_its_lists() {
    let bed = mirrored(1, "plain");
    let (node, origin) = (bed.node(0), bed.origin());
    let apt = Apt::new(node, "", None);
    let etc = apt.root().join("etc/apt");
    ["sources.list.d", "trusted.gpg.d"].iter().for_each(|it| fs::create_dir(etc.join(it)).unwrap());
    for name in ["plain", "listed"] {
        let repository = Repository(bed.dir().join(name));
        repository.add(name, 1);
        fs::write(
            etc.join(format!("trusted.gpg.d/{name}.asc")),
            repository.publish_as_suite().sign(),
        )
        .unwrap();
        origin.serve_dir(&format!("/{name}/"), &repository.0);
    }
    let stanza = format!(
        "Types: deb\nURIs: mirror+file://{}/own.list\nSuites: stable\nComponents: main\n",
        etc.display()
    );
    for (file, text) in [
        ("sources.list", format!("deb {} stable main\n", origin.tls_url("/plain"))),
        ("sources.list.d/listed.sources", stanza),
        ("own.list", format!("# ours\n{}\n", origin.tls_url("/listed/"))),
        ("apt.conf.d/ca", format!("Acquire::https::CaInfo {:?};", origin.ca_file())),
    ] {
        fs::write(etc.join(file), text).unwrap();
    }
    let snapshot = || run(std::process::Command::new("grep").args(["-r", ""]).arg(&etc));
    let set_up =
        |flag| run(setup(node, &["apt", flag]).env("APT_CONFIG", apt.root().join("apt.conf")));
    let is_cached = |name| {
        let before = figure(node, "/served/origin");
        apt.download(name);
        figure(node, "/served/origin") > before + 500 * KIB as u64
    };
    apt.get(&["update"]);

    // A source whose host is pinned keeps its URI, or apt would choose other packages.
    fs::write(
        etc.join("preferences"),
        "Package: *\nPin: origin \"203.0.113.1\"\nPin-Priority: 900\n",
    )
    .unwrap();
    assert!(set_up("--apply").contains("a pin names its host"));
    assert!(!is_cached("plain") && is_cached("listed"));
    set_up("--undo");
    fs::remove_file(etc.join("preferences")).unwrap();

    let before = snapshot();
    assert_eq!(set_up("--apply").matches("a request through it has worked").count(), 2);
    assert!(set_up("--apply").contains("nothing to change"));
    assert!(is_cached("plain"));
    apt.get(&["update"]);
    set_up("--undo");
    assert_eq!(snapshot(), before);
    assert!(!is_cached("plain"));
}

#[test]
fn a_file_that_its_tool_has_written_anew_is_still_undone() {
    let bed = lone(&[]);
    let (node, home) = (bed.node(0), bed.node(0).dir().join("home"));
    let pip = installed("python/bin/pip").display().to_string();
    for (tool, program, key, file) in
        [("npm", "npm", "fund", ".npmrc"), ("pip", &*pip, "global.quiet", ".config/pip/pip.conf")]
    {
        let upstream = format!("https://{tool}.test/own/");
        run(as_new_user(node, "npm").args(["config", "set", "//npm.test/:_authToken", "secret"]));
        run(&mut setup(node, &[tool, "--apply", "--upstream", &upstream]));
        run(as_new_user(node, program).args(["config", "set", key, "false"]));
        let content = || fs::read_to_string(home.join(file)).unwrap();
        assert!(content().contains("127.0.0.1") && !content().contains('#'), "{}", content());
        run(&mut setup(node, &[tool, "--undo"]));
        let left = content();
        assert!(
            !left.contains("127.0.0.1") && left.contains(&upstream) && left.contains("false"),
            "{left}"
        );
    }
}

#[test]
fn yarns_private_scopes_are_left_as_they_are() {
    let bed = lone(&[]);
    let (node, file) = (bed.node(0), bed.node(0).dir().join("home/.yarnrc.yml"));
    let scopes = "npmScopes:\n  corp:\n    npmRegistryServer: \"https://corp.test\"\n";
    fs::create_dir_all(file.parent().unwrap()).unwrap();
    fs::write(&file, scopes).unwrap();
    run(&mut setup(node, &["yarn", "--apply", "--upstream", "https://public.test"]));
    let added = fs::read_to_string(&file).unwrap().strip_prefix(scopes).unwrap().to_owned();
    assert!(added.contains("/https/public.test/") && !added.contains("corp"), "{added}");
}

#[test]
fn container_runtimes_get_the_hubs_api_and_a_mirror_with_no_path() {
    let bed = lone(&[]);
    let (node, home) = (bed.node(0), bed.node(0).dir().join("home"));
    fs::create_dir_all(home.join("certs.d/docker.zz")).unwrap();
    for hosts in ["server = \"https://docker.zz\"\n", ""] {
        fs::write(home.join("certs.d/docker.zz/hosts.toml"), hosts).unwrap();
        let shown = run(&mut setup(node, &["containerd", "--config", "certs.d"]));
        assert!(shown.contains("mirrors https://registry-1.docker.zz/"), "{shown}");
    }
    bed.origin().put("/v2/", Resource::new("{}"));
    run(&mut setup(
        node,
        &["docker", "--apply", "--config", "daemon.json", "--upstream", &bed.origin().url("/")],
    ));
    let config: serde_json::Value =
        serde_json::from_slice(&fs::read(home.join("daemon.json")).unwrap()).unwrap();
    assert_eq!(config, json!({"registry-mirrors": ["http://127.0.0.1:3142"]}));
    // The second image's name begins as the mirror's does.
    for image in ["library/app", "docker/compose"] {
        let tags = File::at(&bed, &format!("/v2/{image}/tags/list"), 99);
        tags.is_in(&node.curl_direct(&format!("http://127.0.0.1:3142{}", tags.path), &[]));
    }
}

#[test]
fn npm_and_cargo_still_publish() {
    let bed = mirrored(1, "plain");
    let (node, origin, home) = (bed.node(0), bed.origin(), bed.node(0).dir().join("home"));
    for folder in [".cargo", "project/src"] {
        fs::create_dir_all(home.join(folder)).unwrap();
    }
    let registry = origin.tls_url("/npm/");
    fs::write(
        home.join(".npmrc"),
        format!(
            "registry={registry}\n{}:_authToken=secret\n",
            registry.trim_start_matches("https:")
        ),
    )
    .unwrap();
    fs::write(home.join("project/package.json"), r#"{"name": "demo", "version": "1.0.0"}"#)
        .unwrap();
    origin.handle("/npm/", |request| {
        if request.method == "PUT" {
            Resource::new("{}").status(201)
        } else {
            Resource::not_found()
        }
    });
    run(&mut setup(node, &["npm", "--apply"]));
    run(as_new_user(node, "npm").args(["publish", "--no-update-notifier", "./project"]));
    let sent = origin.requests("/npm/demo").pop().unwrap();
    assert_eq!((&*sent.method, sent.header("authorization")), ("PUT", Some("Bearer secret")));

    // Cargo publishes to its own registry only, so this goes no further than its choice of that.
    run(&mut setup(
        node,
        &["cargo", "--apply", "--force", "--upstream", &origin.tls_url("/index/")],
    ));
    fs::write(
        home.join("project/Cargo.toml"),
        "[package]\nname = 'demo'\nversion = '1.0.0'\nedition = '2021'\n",
    )
    .unwrap();
    fs::write(home.join("project/src/lib.rs"), "").unwrap();
    let cargo = std::path::Path::new(env!("CARGO"));
    let mut publish = as_new_user(node, cargo);
    publish.env("RUSTC", cargo.with_file_name("rustc")).args([
        "publish",
        "--offline",
        "--dry-run",
        "--manifest-path=project/Cargo.toml",
    ]);
    assert_fails(&publish.output().unwrap(), "config.json not found");
}
