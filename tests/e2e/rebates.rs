//! Receipts, settlement and the audit, with real daemons.

use std::fs;
use std::path::PathBuf;

use netns_testbed::{Node, Testbed, Topology, wait_until};
use serde_json::{Value, json};

use crate::support::*;

fn ledger(node: &Node, field: &str) -> u64 {
    node.json(&["ledger"])[field].as_u64().unwrap()
}

/// In a chain of three whose last node alone reads.
fn wait_until_balanced(bed: &Testbed) {
    let [a, b, c] = [0, 1, 2].map(|node| bed.node(node));
    wait_until("all three have the same receipts", || {
        let received = ledger(c, "received_bytes");
        (ledger(a, "provided_bytes"), ledger(b, "relayed_bytes")) == (received, received)
    });
    assert_eq!(
        ledger(a, "earned") + ledger(b, "earned"),
        ledger(c, "owed") + ledger(c, "sponsored")
    );
}

fn share(bed: &Testbed, path: &str, length: usize) {
    let file = File::at(bed, path, length);
    file.comes_to(bed.node(0), "origin");
    file.comes_to(bed.nodes().last().unwrap(), "peer");
}

fn export(node: &Node, name: &str) -> String {
    let path: PathBuf = node.dir().join(name);
    node.json(&["ledger", "export", path.to_str().unwrap()]);
    path.to_str().unwrap().into()
}

#[test]
fn what_provider_and_relay_earn_is_what_the_reader_owes() {
    let bed = mesh(Topology::chain(3), &[]);
    share(&bed, "/confidential", 10 * MIB);
    wait_until_balanced(&bed);
    // A tenth of 10,485,760 bytes at a million units a GB, and a fifth of that for the relay.
    let amounts = [(0, "earned"), (1, "earned"), (2, "owed"), (2, "saved")]
        .map(|(node, field)| ledger(bed.node(node), field));
    assert_eq!(amounts, [839, 209, 1048, 9437]);
    assert_eq!(ledger(bed.node(2), "received_bytes"), 10 * MIB as u64);

    for number in 0..20 {
        share(&bed, &format!("/{number}"), KIB);
    }
    wait_until_balanced(&bed);
    let (text, periods) = (
        fs::read_to_string(export(bed.node(0), "export")).unwrap(),
        bed.node(0).json(&["ledger"])["periods"].as_array().unwrap().len(),
    );
    assert_eq!(text.matches("receipt ").count(), periods);
    let records = text.lines().skip(1).map(|line| {
        data_encoding::BASE64.decode(line.split(' ').nth(1).unwrap().as_bytes()).unwrap()
    });
    assert_eq!(position(&records.collect::<Vec<_>>().concat(), b"confidential"), None);
}

#[test]
fn kills_at_random_moments_lose_no_receipt_and_double_none() {
    let args = ["--set", "mesh.upload_limit=8MiB/s"];
    let bed = mesh(Topology::chain(3).with_loss(0.2), &args);
    let (mut random, mut offered) = (fastrand::Rng::with_seed(1), 0);
    for round in 0..12 {
        let (victim, file) = (bed.node(round % 3), File::at(&bed, &format!("/{round}"), 8 * MIB));
        file.is_in(&bed.node(0).curl(&file.url, &[]));
        offered += file.bytes.len() as u64;
        let (download, moment) =
            (bed.node(2).spawn_curl(&file.url, &[]), random.u64(1..8 * MIB as u64));
        wait_until("the moment has come", || download.received_bytes() >= moment);
        // Half of the kills come with no look at the ledger, which would sign what is pending.
        let shown = random.bool().then(|| victim.json(&["ledger"]));
        victim.kill();
        download.wait();
        victim.start(&[&PATIENT[..], &args].concat());
        for field in
            shown.iter().flat_map(|_| ["provided_bytes", "relayed_bytes", "received_bytes"])
        {
            assert!(
                Some(ledger(victim, field)) >= shown.as_ref().unwrap()[field].as_u64(),
                "{field}"
            );
        }
        wait_until("all are members", || {
            bed.nodes().iter().all(|node| figure(node, "/mesh/members") == 3)
        });
    }
    wait_until_balanced(&bed);
    assert!((offered / 4..offered).contains(&ledger(bed.node(2), "received_bytes")));
}

#[test]
fn a_reader_that_does_not_sign_gets_one_window_and_then_a_trickle() {
    let bed = mesh(Topology::full(3), &["--set", "ledger.unsigned_limit=1MiB/s"]);
    restart(bed.node(1), &["--set", "ledger.sign=false", "--cache-size", "0"]);
    wait_for_neighbours(bed.node(1), 2);
    let file = File::at(&bed, "/file", 12 * MIB);
    file.comes_to(bed.node(0), "origin");
    // A lower bound on time holds on any machine.
    assert!(file.comes_to(bed.node(1), "peer").time.as_secs_f64() > 3.5);
    share(&bed, "/signed-for", 32 * MIB);
    wait_until("the other has signed", || ledger(bed.node(0), "provided_bytes") == 32 * MIB as u64);

    let findings = &bed.node(0).json(&["ledger", "audit"])["findings"];
    assert_eq!(findings.as_array().unwrap().len(), 1, "{findings}");
    assert_eq!(
        (&findings[0]["kind"], &findings[0]["members"][0]["id"]),
        (&json!("does_not_sign"), &json!(id_of(bed.node(1))))
    );
}

#[test]
fn settlement_needs_no_daemon_and_pays_for_each_byte_once() {
    let bed = mesh(Topology::chain(3), &[]);
    let exports = |name| {
        share(&bed, &format!("/{name}"), 10 * MIB);
        wait_until_balanced(&bed);
        Vec::from_iter(bed.nodes().iter().map(|node| export(node, name)))
    };
    let (first, second) = (exports("first"), exports("second"));
    let (treasurer, earned) = (bed.node(0), [0, 1].map(|node| ledger(bed.node(node), "earned")));
    bed.nodes().iter().for_each(|node| assert!(node.stop().success()));
    let settle = |files: &[String], flags: &[&str]| {
        treasurer.ctl(
            &[
                &["--json", "ledger", "settle"],
                flags,
                &Vec::from_iter(files.iter().map(String::as_str)),
            ]
            .concat(),
        )
    };
    let payments = |files: &[String], flags: &[&str]| {
        let outcome: Value = serde_json::from_slice(&settle(files, flags).stdout).unwrap();
        let line = |it: &Value| {
            format!(
                "{} {} {}",
                it["from"]["name"].as_str().unwrap(),
                it["to"]["name"].as_str().unwrap(),
                it["amount"]
            )
        };
        Vec::from_iter(outcome["payments"].as_array().unwrap().iter().map(line))
    };

    let (sound, bad) = (
        fs::read_to_string(&second[0]).unwrap(),
        bed.dir().join("bad").to_str().unwrap().to_owned(),
    );
    let altered = format!(
        "{}{}{}",
        &sound[..90],
        if &sound[90..91] == "A" { "B" } else { "A" },
        &sound[91..]
    );
    for (text, complaint) in [
        (&*altered, "bad:2: record 1: it is not signed"),
        (&sound[..sound.rfind("end ").unwrap()], "bad:2: the file is cut short after record 1"),
    ] {
        fs::write(&bad, text).unwrap();
        assert_fails(&settle(&[first[0].clone(), bad.clone()], &[]), complaint);
    }
    for flags in [&["--dry-run"][..], &[]] {
        assert_eq!(payments(&[&first[..], &first].concat(), flags), ["n2 n0 839", "n2 n1 209"]);
    }
    assert_eq!(payments(&first, &[]), [""; 0]);
    assert_eq!(
        payments(&[&second[..], &first].concat(), &[]),
        [format!("n2 n0 {}", earned[0] - 839), format!("n2 n1 {}", earned[1] - 209)]
    );
    assert_eq!(payments(&[first, second].concat(), &[]), [""; 0]);
}

#[test]
fn a_sponsor_pays_instead_and_names_stay_text() {
    let bed = mesh(Topology::full(2), &[]);
    let name = "node.name=\"=1+1\\\";=2\\u001b[2J\"";
    restart(
        bed.node(1),
        &["--set", name, "--set", "ledger.payer=sponsor", "--set", "ledger.sponsor=@town"],
    );
    wait_for_neighbours(bed.node(1), 1);
    share(&bed, "/file", MIB);
    assert_eq!((ledger(bed.node(1), "owed"), ledger(bed.node(1), "sponsored")), (0, 104));

    let csv = fs::read_to_string(export(bed.node(1), "table.csv")).unwrap();
    assert!(
        csv.contains(r#","'=1+1"";'=2\u{1b}[2J","#)
            && csv.ends_with(",provider,\"'@town\",1048576,104\r\n"),
        "{csv}"
    );
    let settled =
        text(&bed.node(1).ctl(&["ledger", "settle", &export(bed.node(1), "export")]).stdout);
    assert!(settled.contains("sponsor @town") && settled.contains("104"), "{settled}");
    wait_until("the provider shows the name", || {
        text(&bed.node(0).ctl(&["ledger"]).stdout).contains(r#"=1+1";=2\u{1b}[2J"#)
    });
}
