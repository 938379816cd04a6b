//! New versions of zip files, rebuilt from old ones.

use std::fs;
use std::time::Instant;

use netns_testbed::{Topology, seeded_bytes, wait_until};

use super::*;

/// Packs a member of 32 KiB for each seed, as Python does.
fn zip(seeds: impl Iterator<Item = u64>) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("app")).unwrap();
    for (number, seed) in seeds.enumerate() {
        fs::write(folder.path().join(format!("app/{number:03}")), seeded_bytes(seed, 32 * KIB))
            .unwrap();
    }
    run(Command::new("python3").args(["-m", "zipfile", "-c", "out", "app"]).current_dir(&folder));
    fs::read(folder.path().join("out")).unwrap()
}

/// A hundred members, of which every tenth is of this version.
fn version(number: u64) -> Vec<u8> {
    zip((0..100).map(|seed| if seed % 10 == 5 { 1000 * number + seed } else { seed }))
}

/// Lists the files on their project's page, and returns them with the mirror's links.
fn publish<const N: usize>(bed: &Testbed, files: [(&str, Vec<u8>); N]) -> [File; N] {
    let project = format!("/{}/", files[0].0.split('-').next().unwrap().to_lowercase());
    let anchors = files.iter().map(|(name, bytes)| anchor(&format!("/files/{name}"), bytes));
    bed.origin()
        .put(&project, page(String::from_iter(anchors)).header("Cache-Control", "max-age=0"));
    let mut links = links_of(bed.node(0), &project, &[]).into_iter();
    files.map(|(name, bytes)| {
        let path = format!("/files/{name}");
        bed.origin().put(&path, Resource::new(&bytes));
        File { path, url: links.next().unwrap(), bytes }
    })
}

const OLD: &str = "app-1.0-py3-none-any.whl";
const NEW: &str = "app-1.1-py3-none-any.whl";

/// Node 0 has the old file.
fn before_upgrade(nodes: usize, old: Vec<u8>, new: Vec<u8>) -> (Testbed, File) {
    let bed = mirrored(nodes, "pypi");
    let [old, new] = publish(&bed, [(OLD, old), (NEW, new)]);
    old.comes_to(bed.node(0), "origin");
    (bed, new)
}

#[test]
fn a_member_s_old_version_spares_the_line_and_the_result_is_shared_like_any_file() {
    let (bed, new) = before_upgrade(3, version(1), version(2));
    restart_with_mirror(&bed, 0, &[]);
    new.comes_to(bed.node(1), "origin");
    let (length, sent) = (new.bytes.len() as u64, bed.origin().body_bytes(&new.path));
    assert!((0.10..0.11).contains(&new.copies_sent(&bed)), "{}", new.copies_sent(&bed));
    assert_eq!(figure(bed.node(1), "/upgrades/saved_by_deltas"), length - sent);
    assert_eq!(figure(bed.node(1), "/served/origin"), sent);
    assert!(text(&bed.node(1).ctl(&["status"]).stdout).contains("taken from older versions"));
    assert_eq!(
        Vec::from_iter(listed(bed.node(1)).iter().map(|it| it["url"].clone())),
        [bed.origin().tls_url(&new.path)]
    );
    new.comes_to(bed.node(2), "peer");
    assert_eq!(bed.origin().body_bytes(&new.path), sent);
}

fn restart_with_mirror(bed: &Testbed, node: usize, args: &[&str]) {
    bed.node(node).stop();
    start_with_mirror(bed, node, "pypi", args);
    bed.nodes().iter().for_each(|node| wait_for_neighbours(node, bed.nodes().len() as u64 - 1));
}

#[test]
fn where_nothing_can_be_saved_nothing_is_lost() {
    let cut_short = |bytes: Vec<u8>| bytes[..bytes.len() - 9].to_vec();
    for (case, old, new) in [
        ("all changed", version(1), zip(500..600)),
        ("no ranges", version(1), version(2)),
        ("the new one is malformed", version(1), cut_short(version(2))),
        ("the old one is", cut_short(version(1)), version(2)),
        ("the new one is tiny", version(1), b"PK".repeat(9)),
    ] {
        let (bed, new) = before_upgrade(1, old, new);
        if case == "no ranges" {
            bed.origin().put(&new.path, Resource::new(&new.bytes).ignore_ranges());
        }
        new.comes_to(bed.node(0), "origin");
        assert_eq!(new.copies_sent(&bed), 1.0, "{case}");
        assert!(bed.origin().requests(&new.path).len() <= 3, "{case}");
    }
}

#[test]
fn a_longer_directory_and_a_broken_range_cost_only_their_own_bytes() {
    let (bed, new) = before_upgrade(1, zip(0..50), zip(0..100));
    let gate = bed.origin().hold(&new.path, 100 * KIB as u64);
    let client = bed.node(0).spawn_curl(&new.url, &[]);
    gate.wait_reached();
    gate.cut();
    new.is_in(&client.wait());
    assert!(new.copies_sent(&bed) < 0.55, "{}", new.copies_sent(&bed));
}

#[test]
fn a_wrong_rebuild_is_never_whole_and_the_retry_gets_the_plain_file() {
    // The directory still has the sums of the bytes that were there.
    let mut old = version(1);
    old[MIB] ^= 1;
    let (bed, new) = before_upgrade(2, old, version(2));
    let first = get(bed.node(1), &new.url);
    assert!(!first.exit.success() && first.body.len() < new.bytes.len(), "{first:?}");
    new.comes_to(bed.node(1), "origin");
    assert!((1.1..1.12).contains(&new.copies_sent(&bed)), "{}", new.copies_sent(&bed));
    new.comes_to(bed.node(0), "peer");
}

#[test]
fn the_rest_comes_plain_when_the_base_s_holder_goes() {
    let (bed, new) = before_upgrade(
        2,
        zip(0..400),
        zip((0..400).map(|seed| if seed < 10 { seed + 1000 } else { seed })),
    );
    let gate = bed.origin().hold(&new.path, 100 * KIB as u64);
    let client = bed.node(1).spawn_curl(&new.url, &[]);
    gate.wait_reached();
    bed.node(0).stop();
    drop(gate);
    new.is_in(&client.wait());
    assert!(new.copies_sent(&bed) <= 1.02, "{}", new.copies_sent(&bed));
}

#[test]
fn what_several_have_installed_is_fetched_ahead_by_one_node_in_its_hours_and_budget() {
    let bed = mirrored(2, "pypi");
    let [old, new, beta] = publish(
        &bed,
        [(OLD, version(1)), (NEW, version(2)), ("app-2.0b1-py3-none-any.whl", version(3))],
    );
    let [own_old, own_new] = publish(
        &bed,
        [("own-1-py3-none-any.whl", zip(0..9)), ("own-2-py3-none-any.whl", zip(1..10))],
    );
    old.comes_to(bed.node(0), "origin");
    own_old.comes_to(bed.node(0), "origin");
    old.comes_to(bed.node(1), "peer");
    assert_eq!(new.copies_sent(&bed), 0.0);

    let config = bed.dir().join("upgrades.toml");
    fs::write(&config, "upgrades.hours = \"always\"\nupgrades.budget = \"4MiB\"").unwrap();
    (0..2)
        .for_each(|node| restart_with_mirror(&bed, node, &["--config", config.to_str().unwrap()]));
    let (keeper, length) = (bed.node(0), new.bytes.len() as u64);
    wait_until("it is fetched", || figure(keeper, "/upgrades/fetched_ahead") == length);
    new.comes_to(bed.node(1), "peer");
    wait_until("its use is counted", || {
        keeper.signal(netns_testbed::Signal::SIGHUP);
        figure(keeper, "/upgrades/used") == length
    });
    assert!(text(&keeper.ctl(&["status"]).stdout).contains("100% of it used"));
    assert!(new.copies_sent(&bed) < 0.11, "{}", new.copies_sent(&bed));
    assert_eq!([beta, own_new].map(|file| file.copies_sent(&bed)), [0.0; 2]);
    assert_eq!(figure(bed.node(1), "/upgrades/fetched_ahead"), 0);
}

/// A wheel that `tests/fetch-upgrades` got, with its name.
fn real(wheel: &str) -> (String, Vec<u8>) {
    let file = files_under(&installed(&format!("packages/upgrades/{wheel}"))).remove(0);
    (file.file_name().unwrap().to_str().unwrap().into(), fs::read(&file).unwrap())
}

/// pip gets one wheel on one node, and then the other on another. Returns the share that was fetched.
fn upgrade_with_pip(wheels: [&str; 2]) -> f64 {
    let (bed, [old, new]) = (mirrored(2, "pypi"), wheels.map(real));
    let files = publish(&bed, [(&old.0, old.1), (&new.0, new.1)]);
    for ((node, wheel), file) in bed.nodes().iter().zip(wheels).zip(&files) {
        let (requirement, python) = wheel.split_once(':').unwrap();
        let flags = "download --no-deps --only-binary :all: --platform manylinux2014_x86_64 --disable-pip-version-check";
        run(as_new_user(node, installed("python/bin/pip")).args(flags.split(' ')).args([
            "--python-version",
            python,
            "--index-url",
            MIRROR,
            requirement,
        ]));
        assert!(
            fs::read(node.dir().join("home").join(&file.path["/files/".len()..])).unwrap()
                == file.bytes
        );
    }
    let share = files[1].copies_sent(&bed);
    println!(
        "{}: {:.1}% in {} requests",
        new.0,
        100.0 * share,
        bed.origin().requests(&files[1].path).len()
    );
    share
}

#[test]
fn pip_upgrades_a_real_wheel_for_a_part_of_its_bytes() {
    assert!(upgrade_with_pip(["pygments==2.19.1:3.11", "pygments==2.19.2:3.11"]) < 0.25);
}

mod long {
    use super::*;

    /// Each with the percentage that an earlier prototype fetched.
    const PAIRS: [([&str; 2], f64); 7] = [
        (["transformers==4.52.1:3.11", "transformers==4.52.2:3.11"], 4.0),
        (["django==5.2:3.11", "django==5.2.1:3.11"], 8.0),
        (["ansible==11.5.0:3.11", "ansible==11.6.0:3.11"], 17.0),
        (["numpy==2.2.0:3.11", "numpy==2.2.1:3.11"], 29.0),
        (["numpy==2.2.1:3.11", "numpy==2.2.1:3.12"], 34.0),
        (["scipy==1.15.2:3.11", "scipy==1.15.3:3.11"], 37.0),
        (["cryptography==44.0.2:3.11", "cryptography==44.0.3:3.11"], 98.0),
    ];

    #[test]
    #[ignore = "needs 300 MB of wheels"]
    fn real_upgrades_fetch_only_what_changed() {
        for (wheels, percent) in PAIRS {
            assert!(100.0 * upgrade_with_pip(wheels) <= percent + 3.0, "{wheels:?}");
        }
    }

    /// The times are printed and not judged.
    #[test]
    #[ignore = "takes minutes"]
    fn a_far_line_carries_rebuilds_beside_whole_files() {
        let measure = |line: &str, wheels: [&str; 2]| {
            let bed =
                Testbed::builder(Topology::full(1)).uplink(line.parse().unwrap()).build().unwrap();
            start_with_mirror(&bed, 0, "pypi", &[]);
            let ([old, new], node) = (wheels.map(real), bed.node(0));
            let [old, new] = publish(&bed, [(&old.0, old.1), (&new.0, new.1)]);
            let seconds_for = |file: &File| {
                let began = Instant::now();
                file.is_in(&node.curl(&file.url, &["--max-time", "600"]));
                began.elapsed().as_secs_f64()
            };
            let (whole, rebuilt) = (seconds_for(&old), seconds_for(&new));
            let share = new.copies_sent(&bed);
            println!(
                "{line} {}: {rebuilt:.1} s for {:.1}%, and {whole:.1} s for the old one whole",
                wheels[1],
                100.0 * share
            );
            assert!(share <= 1.02);
        };
        std::thread::scope(|scope| {
            for line in ["2Mbit,600ms", "20Mbit,600ms"] {
                for pair in [1, 3, 6] {
                    scope.spawn(move || measure(line, PAIRS[pair].0));
                }
            }
        });
    }
}
