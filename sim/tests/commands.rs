//! `coopsim` as people run it.

use std::fmt::Write;
use std::path::Path;
use std::process::{Command, Output};

use serde_json::Value;

fn coopsim(folder: &Path, line: &str) -> Output {
    Command::new(env!("CARGO_BIN_EXE_coopsim"))
        .current_dir(folder)
        .args(line.split(' '))
        .output()
        .unwrap()
}

fn json(folder: &Path, line: &str) -> Value {
    let output = coopsim(folder, &format!("{line} --json"));
    assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

fn number(found: &Value, field: &str) -> f64 {
    found[field].as_f64().unwrap_or_else(|| panic!("no {field} in {found}"))
}

fn folder_with(files: &[(&str, &str)]) -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    files.iter().for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
    folder
}

/// Four clients, with a line for each of 400 requests.
fn requests(line: impl Fn(usize, usize, usize) -> String) -> String {
    let mut random = fastrand::Rng::with_seed(1);
    (0..400).fold(String::new(), |mut text, time| {
        let object = random.usize(..60).min(random.usize(..60));
        write!(text, "{}", line(time, random.usize(..4), object)).unwrap();
        text
    })
}

fn clean_trace() -> String {
    let rows =
        requests(|time, client, object| format!("{time},{client},{object},{}\n", 100 + object));
    format!("time_s,client,object,bytes\n{rows}")
}

#[test]
fn a_trace_gives_one_result_however_it_was_saved_and_for_one_seed() {
    let saved = requests(|time, client, object| {
        format!("{};{client};{object};{time}\r\n;;;\r\n", 100 + object)
    });
    let saved = format!("\u{feff}Our requests\r\n\r\nBytes;CLIENT;Object;Time_S\r\n{saved}");
    let squid = requests(|time, client, object| {
        format!(
            "{time}.000 9 10.0.0.{client} TCP_MISS/200 {} GET http://h/{object} - DIRECT/h -\n",
            100 + object
        )
    });
    let folder = folder_with(&[("clean", &clean_trace()), ("saved", &saved), ("squid", &squid)]);
    let [clean, saved, squid] = ["clean", "saved", "squid"]
        .map(|file| json(folder.path(), &format!("replay --requests {file} --cache-size 1kB")));
    assert_eq!((&saved, &squid), (&clean, &clean));
    let [local, peer, origin, moved, cost] =
        ["local", "peer", "origin", "moved", "cost"].map(|it| number(&clean, it));
    assert!((local + peer + origin - 1.0).abs() < 1e-9 && local.min(peer).min(origin) > 0.0);
    assert!((origin + 0.1 * (peer + moved) - cost).abs() < 1e-9);
}

#[test]
fn a_bad_row_or_flag_is_named() {
    let folder = folder_with(&[
        ("bad", "time_s,client,object,bytes\n0,a,x,5\n\nnoon,a,y,5\n"),
        ("good", &clean_trace()),
    ]);
    for (flags, naming) in [
        ("--requests bad", "bad:4"),
        ("--requests absent", "absent"),
        ("--requests good --policy benfit", "benefit"),
        ("--requests good --set cache.lamda=1", "lambda"),
        ("--requests good --beta 2", "from 0 to 1"),
    ] {
        let output = coopsim(folder.path(), &format!("replay --cache-objects 5 {flags}"));
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(naming),
            "{output:?}"
        );
    }
}

#[test]
fn what_could_be_read_in_two_ways_is_named() {
    let trace = |rows: &str| format!("time_s;client;object;bytes\n{}", rows.replace(' ', ";x;5\n"));
    let folder = folder_with(&[
        ("comma", &trace("900;a \"1,100\";a ")),
        ("point", &trace("0,5;a 1.100;a ")),
        ("decimal", &trace("1,100;a 2,25;a ")),
        ("cased", &trace("1;ANNA 2;anna ")),
        ("composed", &trace("1;zoé 2;zoe\u{301} ")),
        ("wide", &trace("1;ben. 2;ｂｅｎ ")),
        ("anna", &trace("1;anna ")),
        ("links", "a,b,quality_ab,quality_ba\nAnna,ben,1,1\n"),
        ("meetings", "start_s;end_s;a;b\n900;1,100;anna;ben\n"),
    ]);
    for (files, succeeds, words) in [
        ("comma", false, "comma:3: \"1,100\" may be 1.1 or 1100 seconds"),
        ("point", false, "point:3: \"1.100\" may be 1.1 or 1100 seconds"),
        ("anna --contacts meetings", false, "meetings:2: \"1,100\" may be"),
        ("decimal", true, ""),
        ("cased", true, "\"ANNA\" and \"anna\" are taken for two nodes"),
        ("composed", true, "are taken for two nodes"),
        ("wide", true, "are taken for two nodes"),
        ("anna --topology links", true, "\"Anna\" and \"anna\""),
    ] {
        let output = coopsim(folder.path(), &format!("replay --cache-size 1kB --requests {files}"));
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() == succeeds && said.contains(words), "{files}: {said}");
    }
}

#[test]
fn objects_travel_only_over_links_that_stand() {
    let trace = "time_s,client,object,bytes\n0,a,x,1\n10,c,x,1\n100,a,y,1\n150,b,y,1\n400,a,z,1\n410,b,z,1\n";
    let folder = folder_with(&[
        ("trace", trace),
        ("chain", "a,b,quality_ab,quality_ba\na,b,1,1\nb,c,1,1\n"),
        ("contacts", "start_s,end_s,a,b\n90,200,a,b\n500,501,b,c\n"),
    ]);
    let peer_hits = |flags: &str| {
        let found =
            json(folder.path(), &format!("replay --requests trace --cache-objects 5 {flags}"));
        ((number(&found, "peer") * 6.0).round(), number(&found, "mean_hops"))
    };
    assert_eq!(peer_hits("--topology chain"), (3.0, 4.0 / 3.0));
    assert_eq!(peer_hits("--topology chain --set search.max_hops=1"), (2.0, 1.0));
    assert_eq!(peer_hits("--contacts contacts"), (1.0, 1.0));
    assert_eq!(peer_hits("--loss 1"), (0.0, 0.0));
}

#[test]
fn a_plan_foretells_the_simulation_and_draws_it() {
    let (folder, mesh) =
        (folder_with(&[]), "--nodes 7 --cache-objects 20 --objects 500 --beta 0.5");
    let plan = json(folder.path(), &format!("plan {mesh} --plot charts"));
    let lambda = number(&plan, "lambda");
    let flags =
        format!("--tagged --policy split --set cache.lambda={lambda} --count 20000 --warm-up 8000");
    let simulated = json(folder.path(), &format!("zipf {mesh} {flags}"));
    assert!((number(&simulated, "cost") / number(&plan, "cost") - 1.0).abs() < 0.03);
    assert!(
        std::fs::read_to_string(folder.path().join("charts/plan.svg"))
            .unwrap()
            .contains("<polyline")
    );
}

#[test]
fn a_plan_says_what_a_wish_takes_or_that_it_cannot_be_had() {
    let folder = folder_with(&[]);
    let plan = |wish: &str| {
        json(folder.path(), &format!("plan --nodes 40 --cache-objects 50 --beta 0.8 {wish}"))
    };
    let modest = plan("--availability 0.75 --rebate 0.5");
    assert_eq!(
        (number(&modest, "lambda"), &modest["availability"]["feasible"]),
        (0.68, &true.into())
    );
    assert!(
        number(&modest["availability"], "saving") >= 0.75
            && number(&modest["availability"], "lambda") < 0.68
    );
    assert!((number(&modest["rebate"], "rebate_per_node") - 0.5).abs() < 1e-9);
    let greedy = plan("--availability 0.9 --rebate 50");
    assert!(greedy["availability"]["feasible"] == false && greedy["rebate"]["feasible"] == false);
}

#[test]
#[ignore = "it needs the recorded traces; tests/run runs it where they are"]
fn the_bound_and_lru_match_figures_that_were_computed_elsewhere() {
    let data = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data");
    for (trace, bounds) in [
        ("bu95-net", [0.6566, 0.7372, 0.7907]),
        ("bu95", [0.3430, 0.3766, 0.3953]),
        ("nasa950801", [0.1092, 0.2532, 0.3576]),
    ] {
        for (beta, bound) in [0.1, 0.5, 0.9].into_iter().zip(bounds) {
            let line = format!(
                "bound --requests requests-{trace}-top28.csv.gz --cache-objects 25 --beta {beta}"
            );
            assert!((number(&json(&data, &line), "cost") - bound).abs() <= 0.0002, "{line}");
        }
    }
    let replay = |flags| {
        json(
            &data,
            &format!(
                "replay --requests requests-nasa950801-top28.csv.gz --cache-objects 25 {flags}"
            ),
        )
    };
    let lru = replay("--policy lru");
    assert!((number(&lru, "origin") - 0.368).abs() < 0.001);
    assert!(number(&replay("--beta 0.1"), "cost") <= 0.95 * number(&lru, "cost"));
    assert!(number(&replay("--beta 0"), "origin") <= 1.05 * 0.260);
}

#[test]
fn a_replay_over_a_line_pays_once_for_a_crowd_and_waits_out_an_outage() {
    let rows = String::from_iter((0..4).map(|client| format!("0,{client},update,1000000\n")));
    let folder = folder_with(&[("crowd.csv", &format!("time_s,client,object,bytes\n{rows}"))]);
    let replay = "replay --requests crowd.csv --cache-size 1GB --uplink 1Mbit,600ms";
    let over = |flags: &str| json(folder.path(), &format!("{replay}{flags}"))["uplink"].clone();
    let (steady, broken) = (over(""), over(" --outage 3s,45s"));
    for found in [&steady, &broken] {
        assert!((1e6..1.1e6).contains(&number(found, "bytes")) && found["failed"] == 0, "{found}");
    }
    assert!((8.0..14.0).contains(&number(&steady, "mean_miss_seconds")), "{steady}");
    assert!((45.0..52.0).contains(&number(&broken, "longest_silence_seconds")), "{broken}");

    for (flags, problem) in
        [(" --uplink-of 4=2Mbit,1s", "from 0 to 3"), (" --outage 3s", "START,LENGTH")]
    {
        let output = coopsim(folder.path(), &format!("{replay}{flags}"));
        assert!(
            !output.status.success() && String::from_utf8_lossy(&output.stderr).contains(problem)
        );
    }
}
