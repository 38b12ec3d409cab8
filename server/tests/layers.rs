//! Imports in `src/` run one way: down the list of layers in `lib.rs`, and never in a circle within a folder.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// A module's path from the crate's root.
type Module = Vec<String>;

fn source() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("src")
}

fn read_modules(folder: &Path, parent: &[String], found: &mut BTreeMap<Module, String>) {
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let module =
            if name == "mod" || name == "lib" { parent.to_vec() } else { [parent, &[name]].concat() };
        if path.is_dir() {
            read_modules(&path, &module, found);
        } else {
            found.insert(module, std::fs::read_to_string(path).unwrap());
        }
    }
}

/// The paths within the crate that a module's top-level `use` lines name, with braces taken one level deep.
fn imports(module: &[String], text: &str) -> Vec<Module> {
    let mut imports = Vec::new();
    for statement in text.split("\nuse ").skip(1).filter_map(|rest| rest.split(';').next()) {
        let (prefix, names) = statement.split_once("::{").unwrap_or((statement, ""));
        for name in names.split(',').map(|name| name.trim_matches(|c: char| !c.is_alphanumeric())) {
            let mut segments = prefix.split("::").chain(name.split("::")).map(str::to_owned);
            let start = match segments.next().as_deref() {
                Some("crate") => &module[..0],
                Some("super") => &module[..module.len() - 1],
                _ => continue,
            };
            imports.push(start.iter().cloned().chain(segments).collect());
        }
    }
    imports
}

/// Each pair of modules with the same parent of which the first imports from the second, or from something inside it.
fn edges() -> BTreeSet<(Module, Module)> {
    let (mut modules, mut edges) = (BTreeMap::new(), BTreeSet::new());
    read_modules(&source(), &[], &mut modules);
    for (module, text) in &modules {
        for import in imports(module, text) {
            let shared = module.iter().zip(&import).take_while(|(a, b)| a == b).count();
            if let (Some(from), Some(to)) = (module.get(..=shared), import.get(..=shared))
                && modules.contains_key(to)
            {
                edges.insert((from.to_vec(), to.to_vec()));
            }
        }
    }
    edges
}

#[test]
fn each_layer_imports_only_from_those_below_it() {
    let root = std::fs::read_to_string(source().join("lib.rs")).unwrap();
    let depth = |layer: &str| root.find(&format!("mod {layer};")).unwrap();
    let between_layers = Vec::from_iter(edges().into_iter().filter(|(from, _)| from.len() == 1));
    assert!(
        between_layers.contains(&(vec!["objects".into()], vec!["commit".into()])),
        "the imports were not read"
    );
    for (from, to) in between_layers {
        assert!(depth(&from[0]) < depth(&to[0]), "{from:?} imports from {to:?}, which is above it");
    }
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let mut edges = edges();
    // An edge into a module that imports nothing is in no circle. Removing those until none is left leaves the circles.
    while let Some(edge) = edges.iter().find(|(_, to)| edges.iter().all(|(from, _)| from != to)).cloned() {
        edges.remove(&edge);
    }
    assert_eq!(edges, BTreeSet::new());
}
