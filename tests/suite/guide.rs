//! The guide prints or copies the code of `examples/guide`, which `tests/interop/guide.test.js` runs.

use std::{collections::BTreeMap, fs, path::PathBuf};

fn path(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(name)
}

fn read(name: &str) -> String {
    let text = fs::read_to_string(path(name)).unwrap();
    text.replace("\r\n", "\n")
}

/// The guide's blocks in one language, by the file that the first line of each names.
fn blocks(language: &str) -> BTreeMap<String, Vec<String>> {
    let mut blocks = BTreeMap::<_, Vec<_>>::new();
    let guide = read("docs/guide.md");
    for rest in guide.split(&format!("```{language}\n")).skip(1) {
        let (label, code) = rest.split("```").next().unwrap().split_once('\n').unwrap();
        // `.ci/outside/recipes` runs the one block that is no part of the app.
        if label.starts_with("// A fallback") {
            continue;
        }
        let name = label
            .strip_prefix("// src/")
            .expect("a block names no file");
        blocks
            .entry(name.to_owned())
            .or_default()
            .push(code.to_owned());
    }
    blocks
}

/// Makes the changes that the guide's `diff` blocks ask for. Blank lines separate the changes.
fn with_changes(name: &str, mut code: String) -> String {
    let diffs = blocks("diff").remove(name).unwrap_or_default();
    for change in diffs.iter().flat_map(|diff| diff.split("\n\n")) {
        let [old, new] = ['-', '+'].map(|mark| {
            let lines = change.lines().filter_map(|line| line.strip_prefix(mark));
            lines.flat_map(|line| [line, "\n"]).collect::<String>()
        });
        assert_eq!(code.matches(&old).count(), 1, "{change}");
        code = code.replace(&old, &new);
    }
    code
}

/// The files that the guide's `cp` commands take from the finished app.
fn copied() -> Vec<String> {
    let mut files = Vec::new();
    for line in read("docs/guide.md").lines() {
        if let Some(rest) = line.strip_prefix("cp ../tower-web3auth/examples/guide/src/") {
            let names = rest.strip_suffix(".rs src").expect(line);
            let names = names.trim_matches(['{', '}']).split(',');
            files.extend(names.map(|name| format!("{name}.rs")));
        }
    }
    files
}

#[test]
fn the_guide_prints_each_file_of_its_app_whole_or_copies_it() {
    let mut printed = blocks("rust");
    for name in copied() {
        let code = read(&format!("examples/guide/src/{name}"));
        assert_eq!(printed.insert(name, vec![code]), None);
    }
    for file in fs::read_dir(path("examples/guide/src")).unwrap() {
        let name = file.unwrap().file_name().into_string().unwrap();
        let code = with_changes(&name, printed.remove(&name).unwrap_or_default().join("\n"));
        if name != "main.rs" {
            assert_eq!(code, read(&format!("examples/guide/src/{name}")));
        }
    }
    assert_eq!(printed, BTreeMap::new());
}

#[test]
fn the_guides_steps_add_up_to_its_main_function() {
    let main = read("examples/guide/src/main.rs");
    let steps = blocks("rust").remove("main.rs").unwrap();
    for added in &steps[1..] {
        assert!(main.contains(added), "{added}");
    }
    let rest = steps[1..].iter().fold(main, |m, s| m.replacen(s, "", 1));
    // The guide says once to add a `mod` line for each new file.
    let first = with_changes("main.rs", steps[0].clone());
    let is_kept = |line: &&str| !line.starts_with("mod ") || first.contains(line);
    let rest: Vec<&str> = rest.lines().filter(is_kept).collect();
    assert_eq!(rest, first.lines().collect::<Vec<_>>());
}

#[test]
fn the_larger_examples_have_exact_copies_of_the_guides_files() {
    let copies = [
        ("shop", &["listen", "outer", "ready", "shutdown"][..]),
        (
            "graphql",
            &["listen", "pool", "ready", "shutdown", "tables"],
        ),
    ];
    for (example, names) in copies {
        for name in names {
            let [original, copy] =
                ["guide", example].map(|app| read(&format!("examples/{app}/src/{name}.rs")));
            assert_eq!(original, copy, "{example}'s {name}.rs");
        }
    }
}
