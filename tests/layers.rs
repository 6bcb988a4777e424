//! The rules of `docs/architecture.md` on who may import whom, in `src/` and in `lib/`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

/// From the bottom up.
const CORE_LAYERS: &str = "error budget path value mask protocol expression filter config redaction access plan query \
    judge changes advice ask write operations node";
/// A file belongs to the longest of these that its path starts with.
const LIB_LAYERS: &str = "build-id platform cached core/protocol core/masks errors addon-places addon wire schema core guard \
    guard/server guard/transaction guard/hooks guard/read guard/watch guard/write guard/write/bulk guard/questions \
    guard/api report ask policy index mongoose audit cli";

/// A file's path without its extension, such as `["plan", "emit"]`.
type Module = Vec<String>;

/// The sources below a folder. Those that only tests compile are left out.
fn modules(folder: &str) -> std::io::Result<BTreeMap<Module, String>> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join(folder);
    let mut open: Vec<PathBuf> = vec![root.clone()];
    let mut modules = BTreeMap::new();
    while let Some(path) = open.pop() {
        if path.is_dir() {
            open.extend(std::fs::read_dir(path)?.flatten().map(|entry| entry.path()));
            continue;
        }
        let relative = path.strip_prefix(&root).unwrap_or(&path).with_extension("").with_extension("");
        let name: Module =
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

/// For each TypeScript file, those that it loads. A type alone loads nothing.
fn lib_imports() -> std::io::Result<BTreeMap<Module, Vec<Module>>> {
    let modules = modules("lib")?;
    let resolve = |from: &Module, target: &str| {
        let mut path = from[..from.len() - 1].to_vec();
        for part in target.split('/').filter(|part| *part != ".") {
            if part == ".." { drop(path.pop()) } else { path.push(part.to_owned()) }
        }
        path.extend((!modules.contains_key(&path)).then(|| "index".to_owned()));
        assert!(modules.contains_key(&path), "{} imports {target}, which is not in lib/", from.join("/"));
        path
    };
    let imports = |(module, source): (&Module, &String)| {
        let statements =
            source.split(';').filter(|one| !one.contains("import type") && !one.contains("export type"));
        let targets = statements.filter_map(|one| one.rsplit_once(" from \"")?.1.strip_suffix('"'));
        let own = targets.filter(|target| target.starts_with('.'));
        (module.clone(), own.map(|target| resolve(module, target)).collect())
    };
    Ok(modules.iter().map(imports).collect())
}

fn assert_no_circle(mut left: BTreeMap<Module, Vec<Module>>) {
    assert!(left.values().any(|used| !used.is_empty()), "no import was found");
    while let Some(free) = left.iter().find(|(_, used)| used.iter().all(|other| !left.contains_key(other))) {
        left.remove(&free.0.clone());
    }
    assert!(left.is_empty(), "these are in a circle, or import from one: {:?}", left.keys());
}

#[test]
fn no_module_imports_from_a_layer_above_it() -> std::io::Result<()> {
    let level = |name: &str| CORE_LAYERS.split_whitespace().position(|layer| layer == name);
    for (module, source) in modules("src")? {
        assert!(level(&module[0]).is_some(), "{} has no place among the layers", module[0]);
        for name in names_after(&source, "crate::") {
            assert!(level(&name) <= level(&module[0]), "{} imports from {name}", module.join("::"));
        }
    }
    Ok(())
}

#[test]
fn the_files_of_a_folder_import_each_other_in_no_circle() -> std::io::Result<()> {
    let modules = modules("src")?;
    let siblings_used = |(module, source): (&Module, &String)| {
        let folder = &module[..module.len() - 1];
        let names = &names_after(source, "super::")
            | &names_after(source, &format!("crate::{}::", folder.join("::")));
        let used = names.into_iter().map(|name| [folder, &[name]].concat());
        (module.clone(), used.filter(|other| other != module && modules.contains_key(other)).collect())
    };
    assert_no_circle(modules.iter().map(siblings_used).collect());
    Ok(())
}

#[test]
fn no_typescript_file_loads_a_layer_above_it_or_itself() -> std::io::Result<()> {
    let level = |module: &Module| {
        let path = format!("{}/", module.join("/"));
        let layers = LIB_LAYERS.split_whitespace().enumerate();
        let own = layers.filter(|(_, layer)| path.starts_with(&format!("{layer}/")));
        own.max_by_key(|(_, layer)| layer.len()).map(|(level, _)| level)
    };
    let imports = lib_imports()?;
    for (module, used) in &imports {
        assert!(level(module).is_some(), "{} has no place among the layers", module.join("/"));
        for other in used {
            assert!(level(other) <= level(module), "{} loads {}", module.join("/"), other.join("/"));
        }
    }
    assert_no_circle(imports);
    Ok(())
}

/// Without this cast, the types of a guard's `db` and `collection` have no method that sends a command.
#[test]
fn only_execute_can_reach_the_server() -> std::io::Result<()> {
    let casts = |source: &String| {
        ["& Server", "as Server", "as Collection<", "as Collection)"].iter().any(|cast| source.contains(cast))
    };
    let casting: Vec<_> = modules("lib")?
        .into_iter()
        .filter(|(_, source)| casts(source))
        .map(|(module, _)| module.join("/"))
        .collect();
    assert_eq!(casting, ["guard/server/execute"]);
    Ok(())
}
