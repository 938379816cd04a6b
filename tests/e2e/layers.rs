//! The imports between each crate's top-level modules, as the source has them.
//!
//! The groups of `mod` lines in a `lib.rs`, from the top, are its layers. The daemon and the core
//! have them; the other crates only have no cycle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const MAX_MODULES: usize = 20;

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_').filter(|word| !word.is_empty())
}

/// The first segment of each path that follows `root`, be it in braces or not.
fn paths_from<'a>(root: &str, code: &'a str) -> Vec<&'a str> {
    let mut found = Vec::new();
    for rest in code.split(root).skip(1) {
        let mut depth = 0;
        for (at, character) in rest.char_indices() {
            depth += i32::from(character == '{') - i32::from(character == '}');
            if at == 0
                || (depth == 1 && character == ',' && !rest[at + 1..].trim().starts_with('}'))
            {
                found.extend(words(&rest[at..]).next());
            }
            if depth == 0 {
                break;
            }
        }
    }
    found
}

fn files_in(path: &Path) -> Vec<PathBuf> {
    match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files_in(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.is_file().then(|| path.into())),
    }
}

/// What is wrong with the crate whose sources are in `src`.
fn faults(src: &Path, has_layers: bool) -> Vec<String> {
    let root = fs::read_to_string(src.join("lib.rs")).unwrap();
    let (mut layers, mut owners) = (BTreeMap::new(), BTreeMap::new());
    for (layer, group) in root.split("\n\n").enumerate() {
        let declared =
            group.lines().filter_map(|it| it.trim_start_matches("pub ").strip_prefix("mod "));
        layers.extend(declared.map(|name| (name.trim_end_matches(';'), layer)));
    }
    // A name that the root re-exports belongs to the module that it comes from.
    for export in root.split("pub use ").skip(1) {
        let mut names = words(export.split(';').next().unwrap());
        let module = names.next().unwrap();
        owners.extend(names.map(|name| (name, module)));
    }
    owners.extend(layers.keys().map(|&module| (module, module)));

    let (mut faults, mut imports) = (Vec::new(), BTreeMap::<_, BTreeSet<_>>::new());
    for (&module, layer) in &layers {
        for file in
            [files_in(&src.join(module)), files_in(&src.join(format!("{module}.rs")))].concat()
        {
            let (name, text) =
                (file.strip_prefix(src).unwrap(), fs::read_to_string(&file).unwrap());
            // Tests may use any layer.
            if words(&name.to_string_lossy()).any(|it| ["tests", "golden"].contains(&it)) {
                continue;
            }
            let text = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
            let code = String::from_iter(text.lines().map(|it| it.split("//").next().unwrap()));
            let way_up =
                "super::".repeat(name.iter().count() - usize::from(name.ends_with("mod.rs")));
            let used = [paths_from("crate::", &code), paths_from(&way_up, &code)].concat();
            for &other in used.iter().filter_map(|it| owners.get(it)).filter(|it| **it != module) {
                imports.entry(module).or_default().insert(other);
                if has_layers && layers[other] < *layer {
                    faults.push(format!(
                        "{} imports from {other}, which is above it",
                        name.display()
                    ));
                }
            }
        }
    }
    // What imports nothing that is left is in no cycle.
    while let Some(leaf) =
        imports.keys().copied().find(|it| imports[it].iter().all(|to| !imports.contains_key(to)))
    {
        imports.remove(leaf);
    }
    faults.extend((!imports.is_empty()).then(|| format!("there is a cycle in {imports:?}")));
    faults.extend((layers.len() > MAX_MODULES).then(|| format!("{} modules", layers.len())));
    faults
}

#[test]
fn no_import_points_upwards_or_closes_a_cycle() {
    for name in ["daemon", "proto", "cli", "control", "sim", "netns-testbed"] {
        let src = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(name).join("src");
        assert_eq!(faults(&src, matches!(name, "daemon" | "proto")), [""; 0], "in {name}");
    }
}

#[test]
fn an_import_is_found_however_it_is_spelt() {
    for import in [
        "use crate::high::A;",
        "use crate::{\n    low::{B, C},\n    A,\n};",
        "fn f() { super::high::g() }",
    ] {
        let src = tempfile::tempdir().unwrap();
        let write = |name, text| fs::write(src.path().join(name), text).unwrap();
        write("lib.rs", "mod high;\n\npub mod low;\n\npub use high::{A, D};");
        write("high.rs", "use crate::low;");
        write("low.rs", "// crate::high");
        assert_eq!(faults(src.path(), true), [""; 0]);
        write("low.rs", import);
        assert_eq!(faults(src.path(), true)[0], "low.rs imports from high, which is above it");
        assert!(faults(src.path(), false)[0].contains("cycle"));
    }
}
