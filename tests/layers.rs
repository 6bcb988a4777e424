//! The rules of `docs/architecture.md` on who may import whom.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// From the bottom up.
const LAYERS: [&str; 19] = [
    "error",
    "budget",
    "path",
    "value",
    "mask",
    "protocol",
    "expression",
    "filter",
    "config",
    "redaction",
    "access",
    "plan",
    "query",
    "judge",
    "write",
    "changes",
    "advice",
    "operations",
    "node",
];

/// Each module's path, such as `["plan", "emit"]`, with its source. Those that only tests compile are left out.
fn modules() -> std::io::Result<BTreeMap<Vec<String>, String>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut open: Vec<PathBuf> = vec![root.clone()];
    let mut modules = BTreeMap::new();
    while let Some(path) = open.pop() {
        if path.is_dir() {
            open.extend(std::fs::read_dir(path)?.flatten().map(|entry| entry.path()));
            continue;
        }
        let relative = path.strip_prefix(&root).unwrap_or(&path).with_extension("");
        let name: Vec<String> =
            relative.iter().map(|part| part.to_string_lossy().into()).filter(|part| part != "mod").collect();
        if !name.iter().any(|part| ["lib", "testing", "tests", "typescript"].contains(&part.as_str())) {
            modules.insert(name, std::fs::read_to_string(path)?);
        }
    }
    Ok(modules)
}

/// The first name of each path that starts with `start`, outside comments.
fn names_after(source: &str, start: &str) -> BTreeSet<String> {
    let code: String = source.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let first_word =
        |text: &str| text.trim_start().chars().take_while(|c| c.is_alphanumeric() || *c == '_').collect();
    let names = |rest: &str| match rest.strip_prefix('{') {
        Some(group) => group.split('}').take(1).flat_map(|names| names.split(',')).map(first_word).collect(),
        None => vec![first_word(rest)],
    };
    code.split(start).skip(1).flat_map(names).collect()
}

#[test]
fn no_module_imports_from_a_layer_above_it() -> std::io::Result<()> {
    let level = |name: &str| LAYERS.iter().position(|layer| *layer == name);
    for (module, source) in modules()? {
        assert!(level(&module[0]).is_some(), "{} has no place among the layers", module[0]);
        for name in names_after(&source, "crate::") {
            assert!(level(&name) <= level(&module[0]), "{} imports from {name}", module.join("::"));
        }
    }
    Ok(())
}

#[test]
fn the_files_of_a_folder_import_each_other_in_no_circle() -> std::io::Result<()> {
    let modules = modules()?;
    let siblings_used = |(module, source): (&Vec<String>, &String)| {
        let folder = &module[..module.len() - 1];
        let names = &names_after(source, "super::")
            | &names_after(source, &format!("crate::{}::", folder.join("::")));
        let used = names.into_iter().map(|name| [folder, &[name]].concat());
        (module.clone(), used.filter(|other| other != module && modules.contains_key(other)).collect())
    };
    let mut left: BTreeMap<Vec<String>, Vec<Vec<String>>> = modules.iter().map(siblings_used).collect();
    while let Some(free) = left.iter().find(|(_, used)| used.iter().all(|other| !left.contains_key(other))) {
        left.remove(&free.0.clone());
    }
    assert!(left.is_empty(), "these are in a circle, or import from one: {:?}", left.keys());
    Ok(())
}
