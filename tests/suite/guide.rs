//! The guide prints the code of `examples/guide`, which `tests/interop/guide.test.js` runs.

use std::{collections::BTreeMap, fs, path::PathBuf};

fn path(name: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join(name)
}

fn read(name: &str) -> String {
    let text = fs::read_to_string(path(name)).unwrap();
    text.replace("\r\n", "\n")
}

/// The guide's Rust blocks, by the file that the first line of each names.
fn blocks() -> BTreeMap<String, Vec<String>> {
    let mut blocks = BTreeMap::<_, Vec<_>>::new();
    for rest in read("docs/guide.md").split("```rust\n").skip(1) {
        let (label, code) = rest.split("```").next().unwrap().split_once('\n').unwrap();
        let name = label
            .strip_prefix("// src/")
            .expect("a block names no file");
        let name = name.trim_end_matches(", continued").to_owned();
        blocks.entry(name).or_default().push(code.to_owned());
    }
    blocks
}

#[test]
fn the_guide_prints_each_file_of_its_app_whole() {
    let mut printed = blocks();
    for file in fs::read_dir(path("examples/guide/src")).unwrap() {
        let name = file.unwrap().file_name().into_string().unwrap();
        let code = printed.remove(&name).unwrap_or_default().join("\n");
        if name != "main.rs" {
            assert_eq!(code, read(&format!("examples/guide/src/{name}")));
        }
    }
    assert_eq!(printed, BTreeMap::new());
}

#[test]
fn the_guides_steps_add_up_to_its_main_function() {
    let (guide, main) = (read("docs/guide.md"), read("examples/guide/src/main.rs"));
    let steps = blocks().remove("main.rs").unwrap();
    for added in &steps[1..] {
        assert!(main.contains(added), "{added}");
    }
    let rest = steps[1..].iter().fold(main, |m, s| m.replacen(s, "", 1));
    let is_added_in_words = |line: &&str| guide.contains(&format!("`{line}`")) && !line.is_empty();
    let rest: Vec<&str> = rest.lines().filter(|l| !is_added_in_words(l)).collect();
    let first = steps[0].replace("    axum::serve(listener, app).await?;\n", "");
    assert_eq!(rest, first.lines().collect::<Vec<_>>());
}

#[test]
fn the_shop_has_the_guides_outer_stack_and_shutdown() {
    for name in ["outer.rs", "shutdown.rs"] {
        let [guide, shop] =
            ["guide", "shop"].map(|app| read(&format!("examples/{app}/src/{name}")));
        assert_eq!(guide, shop);
    }
}
