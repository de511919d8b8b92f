//! The shape that `docs/architecture.md` describes, checked against the imports in `src`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// From the top. A folder may import only from later rows.
const ROWS: &[&[&str]] = &[
    &["bin", "lib", "properties"],
    &["helper", "cli"],
    &["fetch", "push", "dumb"],
    &["resume", "cache"],
    &["smart", "pack", "store"],
    &["http"],
    &["persist"],
    &["transport"],
    &["dial"],
    &["tls", "auth"],
    &["fault"],
    &["settings"],
    &["git"],
    &["trace"],
    &["base"],
    &["os"],
];

type Module = Vec<String>;

fn read_sources(folder: &Path, parent: &[String], sources: &mut BTreeMap<Module, String>) {
    for path in std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap().to_owned();
        let module = if name == "mod" { parent.to_vec() } else { [parent, &[name]].concat() };
        if path.is_dir() {
            read_sources(&path, &module, sources);
        } else if path.extension().is_some_and(|extension| extension == "rs") {
            sources.insert(module, std::fs::read_to_string(path).unwrap());
        }
    }
}

fn sources() -> BTreeMap<Module, String> {
    let mut sources = BTreeMap::new();
    read_sources(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[], &mut sources);
    sources
}

/// The files that each file names in a `use`, outside its unit tests.
fn imports() -> BTreeMap<Module, BTreeSet<Module>> {
    let sources = sources();
    let imports_of = |module: &Module, text: &str| {
        let code = text.split("#[cfg(test)]\nmod tests {").next().unwrap();
        let mut imported = BTreeSet::new();
        for statement in code.replace("\npub use ", "\nuse ").split("\nuse ").skip(1) {
            let statement = statement.split(';').next().unwrap();
            let (prefix, list) = statement.split_once('{').unwrap_or(("", statement));
            for item in list.trim_end_matches('}').split(',').map(str::trim).filter(|item| !item.is_empty()) {
                let mut path = module.clone();
                for part in format!("{prefix}{item}").split("::") {
                    match part {
                        "crate" => path.clear(),
                        "super" => path.truncate(path.len() - 1),
                        name => path.push(name.to_owned()),
                    }
                }
                while !path.is_empty() && !sources.contains_key(&path) {
                    path.pop();
                }
                if !path.is_empty() && path != *module {
                    imported.insert(path);
                }
            }
        }
        imported
    };
    sources.iter().map(|(module, text)| (module.clone(), imports_of(module, text))).collect()
}

#[test]
fn no_folder_imports_from_its_own_row_or_one_above() {
    let row = |module: &Module| ROWS.iter().position(|row| row.contains(&module[0].as_str())).unwrap();
    let imports = imports();
    assert!(imports.values().flatten().count() > 300);
    for (module, imported) in &imports {
        for other in imported.iter().filter(|other| other[0] != module[0]) {
            assert!(row(module) < row(other), "{module:?} imports {other:?}");
        }
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut left = imports();
    loop {
        let names: BTreeSet<Module> = left.keys().cloned().collect();
        left.retain(|_, imported| !imported.is_disjoint(&names));
        if left.len() == names.len() {
            break;
        }
    }
    assert!(left.is_empty(), "a circle lies among {:?}", left.keys());
}

#[test]
fn no_folder_holds_over_a_quarter_of_the_source() {
    let mut lines: BTreeMap<String, usize> = BTreeMap::new();
    for (module, text) in sources() {
        *lines.entry(module[0].clone()).or_default() += text.lines().count();
    }
    let total: usize = lines.values().sum();
    assert!(lines.values().all(|count| count * 4 <= total), "{lines:?}");
}

#[test]
fn no_two_public_types_have_one_name() {
    let mut owners: BTreeMap<String, Module> = BTreeMap::new();
    // Each system has the same items.
    let is_twin = |module: &Module| module.iter().any(|name| name == "windows" || name == "macos");
    for (module, text) in sources().into_iter().filter(|(module, _)| !is_twin(module)) {
        for line in text.lines() {
            let kinds = ["pub struct ", "pub enum ", "pub trait ", "pub type "];
            let Some(rest) = kinds.iter().find_map(|kind| line.strip_prefix(kind)) else { continue };
            let name: String = rest.chars().take_while(char::is_ascii_alphanumeric).collect();
            assert_eq!(owners.insert(name.clone(), module.clone()), None, "{module:?} has another {name}");
        }
    }
    assert!(owners.len() > 200);
}

#[test]
fn only_their_own_folders_name_the_system_or_reqwest() {
    let of_the_system = [
        "std::os",
        "rustix",
        "libc::",
        "signal_hook",
        "UnixStream",
        "UnixListener",
        "UnixDatagram",
        "net::unix",
        "unix_socket",
        "/proc",
        "\"/etc/",
        "target_os",
        "cfg(unix",
        "cfg(windows",
        ".try_lock()",
    ];
    for (names, folders) in [(&of_the_system[..], ["os", "bin"]), (&["reqwest::"], ["os", "transport"])] {
        for (module, text) in sources().iter().filter(|(module, _)| !folders.contains(&&*module[0])) {
            assert_eq!(names.iter().find(|name| text.contains(**name)), None, "in {module:?}");
        }
    }
}
