//! The public test suite for HTTP caches, against a mirror at `/`.

use std::collections::BTreeSet;
use std::process::Stdio;

use netns_testbed::wait_until;
use serde_json::Value;

use crate::support::*;

const LIST_TESTS: &str = "import suites from './tests/index.mjs'
    console.log(JSON.stringify(suites.flatMap(suite => suite.tests)))";

/// A test counts only if those that it depends on pass too.
fn passes(id: &str, tests: &[Value], results: &Value) -> bool {
    let test = tests.iter().find(|test| test["id"] == id).unwrap();
    results[id] == true
        && test["depends_on"]
            .as_array()
            .into_iter()
            .flatten()
            .all(|needed| passes(needed.as_str().unwrap(), tests, results))
}

#[test]
fn the_suite_passes_but_for_the_failures_that_the_manual_lists() {
    let bed = lone(&[
        "--set",
        "mirrors.suite.upstream=http://127.0.0.1:8000",
        "--set",
        "mirrors.suite.path=/",
    ]);
    let node = |args: &[&str]| {
        let mut command = as_new_user(bed.node(0), "node");
        command
            .current_dir(installed("node_modules/http-cache-tests"))
            .arg("--no-warnings")
            .args(args);
        command.envs([
            ("npm_config_protocol", "http"),
            ("npm_config_port", "8000"),
            ("npm_config_base", "http://127.0.0.1:3142"),
            ("npm_package_config_id", ""),
        ]);
        command.env("npm_config_pidfile", bed.dir().join("server.pid"));
        command
    };
    let mut server = node(&["server/server.mjs"]).stdout(Stdio::null()).spawn().unwrap();
    wait_until("the suite's server listens", || {
        bed.node(0).curl_direct("http://127.0.0.1:8000/state/none", &[]).status != 0
    });
    let results: Value = serde_json::from_str(&run(&mut node(&["cli.mjs"]))).unwrap();
    server.kill().unwrap();
    server.wait().unwrap();

    let tests: Vec<Value> =
        serde_json::from_str(&run(&mut node(&["--input-type=module", "--eval", LIST_TESTS])))
            .unwrap();
    let manual = include_str!("../../docs/http.md");
    for (kind, all, least) in [("required", 157, 140), ("optimal", 86, 70)] {
        let of_kind = tests.iter().filter(|test| {
            test["kind"].as_str().unwrap_or("required") == kind && test["browser_only"] != true
        });
        let ids: BTreeSet<_> = of_kind.map(|test| test["id"].as_str().unwrap()).collect();
        let failed: Vec<_> = ids.iter().filter(|id| !passes(id, &tests, &results)).collect();
        println!("{kind}: {} of {}", ids.len() - failed.len(), ids.len());
        failed.iter().for_each(|id| println!("  {id}: {}", results[id]));

        assert!(ids.len() == all && all - failed.len() >= least);
        assert!(
            failed.iter().all(|id| manual.contains(&format!("`{id}`"))),
            "docs/http.md lacks one of the failures"
        );
    }
}
