//! What members, outsiders and listeners do not get.

use netns_testbed::{Resource, Testbed, Topology, wait_until};

use crate::support::*;

#[test]
fn a_node_with_another_key_gets_nothing() {
    let bed = Testbed::builder(Topology::full(3)).build().unwrap();
    let other_key = bed.dir().join("other.key");
    assert!(bed.node(2).ctl(&["keygen", other_key.to_str().unwrap()]).status.success());
    bed.node(0).start(&PATIENT);
    bed.node(1).start(&PATIENT);
    bed.node(2).start(&["--mesh-key-file", other_key.to_str().unwrap()]);
    wait_for_neighbours(bed.node(1), 1);
    wait_until("the outsider is heard", || figure(bed.node(0), "/datagrams/dropped/forged") > 0);

    let file = File::at(&bed, "/file", MIB);
    file.comes_to(bed.node(0), "origin");
    file.comes_to(bed.node(2), "origin");
    assert_eq!(figure(bed.node(2), "/mesh/neighbours"), 0);
    assert_eq!(figure(bed.node(0), "/traffic/to_peers"), 0);
}

#[test]
fn a_node_without_a_key_sends_nothing_on_the_air() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    bed.node(0).start_with(&[]);
    File::at(&bed, "/file", KIB).comes_to(bed.node(0), "origin");
    assert_eq!(figure(bed.node(0), "/datagrams/sent"), 0);
    let sockets = run(bed.node(0).command("ss").args(["-Htuln"]));
    assert_eq!(sockets.lines().count(), 1, "{sockets}");
}

#[test]
fn private_replies_and_those_to_credentials_reach_no_peer() {
    let bed = mesh(Topology::full(2), &[]);
    for (number, (cache_control, header)) in [
        ("private, max-age=3600", "X-Plain: 1"),
        ("no-store", "X-Plain: 1"),
        ("max-age=3600", "Authorization: Basic dTpw"),
        ("public, max-age=3600", "Authorization: Basic dTpw"),
        ("public, max-age=3600", "Cookie: id=1"),
    ]
    .into_iter()
    .enumerate()
    {
        let file = File::shaped(&bed, &format!("/{number}"), MIB, |it| {
            it.header("Cache-Control", cache_control)
        });
        file.is_in(&bed.node(0).curl(&file.url, &["-H", header]));
        file.comes_to(bed.node(1), "origin");
    }
    assert_eq!(figure(bed.node(0), "/traffic/to_peers"), 0);
}

#[test]
fn what_a_cookie_fetched_stays_personal_though_the_origin_gives_all_one_tag() {
    let bed = mesh(Topology::full(2), &[]);
    bed.origin().handle("/page", |request| {
        let page = Resource::new(request.header("cookie").unwrap_or("anyone"));
        page.header("ETag", "\"same\"").header("Cache-Control", "max-age=0")
    });
    let url = bed.origin().url("/page");
    assert_eq!(text(&bed.node(0).curl(&url, &["-b", "id=007"]).body), "id=007");
    bed.node(0).curl(&url, &[]);
    assert_eq!(text(&bed.node(1).curl(&url, &[]).body), "anyone");
}

#[test]
fn an_import_does_not_make_what_a_cookie_fetched_shareable() {
    let bed = mesh(Topology::full(2), &[]);
    let (url, stick) = (bed.origin().url("/page"), bed.dir().to_str().unwrap());
    // An old copy, so that the imported head counts as the newer one.
    bed.origin()
        .put("/page", Resource::new("id=007").header("ETag", "\"same\"").header("Age", "100"));
    bed.node(0).curl(&url, &["-b", "id=007"]);
    bed.origin().put("/page", Resource::new("anyone").header("ETag", "\"same\""));
    bed.node(1).curl(&url, &[]);
    bed.node(1).json(&["export", stick]);
    bed.node(1).json(&["purge"]);
    bed.node(0).json(&["import", stick]);
    assert_eq!(text(&bed.node(1).curl(&url, &[]).body), "anyone");
}

#[test]
fn a_cookie_goes_only_to_the_client_that_it_was_set_for() {
    let bed = mesh(Topology::full(2), &[]);
    let file = File::shaped(&bed, "/file", KIB, |it| it.header("Set-Cookie", "id=1"));
    assert_eq!(file.comes_to(bed.node(0), "origin").header("set-cookie"), Some("id=1"));
    assert_eq!(file.comes_to(bed.node(0), "hit").header("set-cookie"), None);
    assert_eq!(file.comes_to(bed.node(1), "peer").header("set-cookie"), None);
}

#[test]
fn a_host_in_never_share_is_neither_offered_nor_asked_for() {
    let bed = mesh(Topology::full(2), &[]);
    restart(bed.node(0), &["--set", r#"mesh.never_share=["203.0.113.1"]"#]);
    wait_for_neighbours(bed.node(0), 1);
    for (first, second) in [(0, 1), (1, 0)] {
        let file = File::at(&bed, &format!("/{first}"), KIB);
        file.comes_to(bed.node(first), "origin");
        file.comes_to(bed.node(second), "origin");
    }
}

#[test]
fn the_air_shows_no_url_and_no_content() {
    let bed = Testbed::builder(Topology::chain(3)).build().unwrap();
    let capture = bed.capture();
    bed.start_all(
        &[
            &PATIENT[..],
            &["--set", "uplink.share=true", "--set", r#"uplink.allow=["203.0.113.1"]"#],
        ]
        .concat(),
    );
    let content = "a sentence nobody may read. ".repeat(20_000);
    for path in ["/confidential-a", "/confidential-b"] {
        bed.origin().put(path, Resource::new(&content).header("X-Note", "confidential"));
    }
    bed.node(0).curl(&bed.origin().url("/confidential-a"), &[]);
    assert_source(&bed.node(2).curl(&bed.origin().url("/confidential-a"), &[]), "peer");
    bed.node(2).set_uplink(false);
    assert_eq!(text(&bed.node(2).curl(&bed.origin().url("/confidential-b"), &[]).body), content);

    let air = capture.finish().concat();
    assert!(air.len() > 2 * content.len());
    for secret in ["confidential", "nobody may", "203.0.113.1", "max-age"] {
        assert_eq!(position(&air, secret.as_bytes()), None, "{secret}");
    }
}

#[test]
fn strict_trust_takes_only_what_a_trusted_member_fetched() {
    let bed = mesh(Topology::full(3), &[]);
    let trusted = format!("mesh.trusted=[{:?}]", id_of(bed.node(0)));
    restart(bed.node(2), &["--set", "mesh.trust=strict", "--set", &trusted]);
    wait_for_neighbours(bed.node(2), 2);
    let [good, doubtful] = ["/good", "/doubtful"].map(|path| File::at(&bed, path, MIB));
    good.comes_to(bed.node(0), "origin");
    good.comes_to(bed.node(1), "peer");
    doubtful.comes_to(bed.node(1), "origin");
    bed.node(0).stop();

    good.comes_to(bed.node(2), "peer");
    doubtful.comes_to(bed.node(2), "origin");
    assert!(
        text(&bed.node(2).ctl(&["status"]).stdout).contains("its signer is not in mesh.trusted")
    );
}
