//! The source's modules depend on each other one way only.

use std::{fs, path::Path};

/// Each may use only those before it.
const ORDER: [&str; 20] = [
    "json",
    "padding",
    "host",
    "clock",
    "issuer",
    "error",
    "telemetry",
    "crypto",
    "token",
    "wallet",
    "keys/read",
    "keys/fetch",
    "keys/fresh",
    "keys",
    "claims",
    "verifier",
    "settings",
    "layer",
    "testing",
    "",
];

/// `rank` is the place in `ORDER` of the module that `path` belongs to.
fn check(path: &Path, rank: usize, checked: &mut usize) {
    // The command is a crate of its own, which sees only the public API.
    if path.ends_with("src/bin") {
        return;
    }
    if path.is_dir() {
        for entry in fs::read_dir(path).unwrap() {
            let path = entry.unwrap().path();
            let own = ORDER
                .iter()
                .position(|name| path.with_extension("").ends_with(format!("src/{name}")));
            check(&path, own.unwrap_or(rank), checked);
        }
        return;
    }
    let text = fs::read_to_string(path).unwrap();
    let code: Vec<&str> = text
        .lines()
        .filter(|line| !line.trim().starts_with("//"))
        .collect();
    let code = code.join("\n");
    for later in ORDER[rank + 1..]
        .iter()
        .filter_map(|name| name.rsplit('/').next())
    {
        // Parts of `keys` name each other through it.
        let is_own_parent = later == "keys" && ORDER[rank].starts_with("keys/");
        let is_used = !later.is_empty() && !is_own_parent && uses(&code, later);
        assert!(!is_used, "{} uses {later}", path.display());
    }
    let mut after_crate = code.split("crate::").skip(1);
    assert!(
        !after_crate.any(|rest| rest.starts_with(char::is_uppercase)),
        "{} imports through the root",
        path.display()
    );
    *checked += 1;
}

fn uses(code: &str, module: &str) -> bool {
    let imports = code
        .split("use ")
        .filter(|rest| rest.starts_with("crate::") || rest.starts_with("super::"));
    let mut imports = imports.filter_map(|rest| rest.split(';').next());
    let names = |import: &str| {
        import
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .any(|name| name == module)
    };
    code.contains(&format!("crate::{module}")) || imports.any(names)
}

#[test]
fn imports_run_one_way_and_by_module_path() {
    let mut checked = 0;
    check(
        &Path::new(env!("CARGO_MANIFEST_DIR")).join("src"),
        ORDER.len() - 1,
        &mut checked,
    );
    assert!(checked > 50);
}

#[test]
fn no_two_files_of_the_layer_import_each_other() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("src/layer");
    let paths = fs::read_dir(folder).unwrap().map(|e| e.unwrap().path());
    let files: Vec<(String, String)> = paths
        .filter_map(|path| {
            let name = path.file_stem()?.to_str()?.to_owned();
            Some((name, fs::read_to_string(path).ok()?))
        })
        .collect();
    assert!(files.len() > 8);
    for (name, code) in &files {
        for (other, others_code) in files.iter().filter(|(other, _)| other != name) {
            let is_circle = uses(code, other) && uses(others_code, name);
            assert!(!is_circle, "{name} and {other} import each other");
        }
    }
}
