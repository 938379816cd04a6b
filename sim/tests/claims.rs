//! The manual's table of the papers' claims that do not hold is what `coopsim reproduce` finds.

use std::path::Path;
use std::process::Command;

use serde_json::Value;

const MANUAL: &str = include_str!("../../docs/simulator.md");

/// A group, a claim, the paper's figure and the measured one.
type Row = [String; 4];

fn listed() -> Vec<Row> {
    let (_, section) = MANUAL.split_once("| Group | Claim |").unwrap();
    let lines = section.lines().take_while(|line| !line.starts_with("## "));
    let row = |line: &str| {
        let mut cells = line.split('|').skip(1).map(|cell| cell.trim().trim_matches('`'));
        std::array::from_fn(|_| cells.next().unwrap().to_owned())
    };
    lines.filter(|line| line.starts_with("| `")).map(row).collect()
}

/// Runs one group, or all.
fn failing(group: Option<&str>) -> Vec<Row> {
    let output = Command::new(env!("CARGO_BIN_EXE_coopsim"))
        .args(["reproduce", "--json", "--data"])
        .arg(Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/data"))
        .args(group)
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let claims: Vec<Value> = serde_json::from_slice(&output.stdout).unwrap();
    let is_whole =
        |claim: &Value| ["claim", "paper", "measured"].iter().all(|it| !claim[it].is_null());
    assert!(claims.len() > 4 && claims.iter().all(is_whole), "{claims:#?}");
    let plain = |value: &Value| value.as_str().map_or(value.to_string(), str::to_owned);
    let row = |claim: &Value| ["group", "claim", "paper", "measured"].map(|it| plain(&claim[it]));
    claims.iter().filter(|claim| !claim["holds"].as_bool().unwrap()).map(row).collect()
}

#[test]
fn the_manual_lists_the_failing_claims_of_a_quick_group() {
    let listed = Vec::from_iter(listed().into_iter().filter(|[group, ..]| group == "energy"));
    assert_eq!(failing(Some("energy")), listed);
}

#[test]
#[ignore = "it takes long, and needs the recorded traces; `tests/run --long` runs it where they are"]
fn the_manual_lists_every_failing_claim_with_its_figures() {
    assert_eq!(failing(None), listed());
}
