//! The gRPC page quotes programs that `tests/interop/grpc-*.test.js` and the shop's tests run.

use std::fs;

const PROGRAMS: [&str; 7] = [
    "examples/shop/build.rs",
    "examples/tonic/access.rs",
    "examples/tonic/browser.rs",
    "examples/tonic/client.rs",
    "examples/tonic/main.rs",
    "examples/tonic/wallets.rs",
    "tests/interop/room.rs",
];

fn without_indents(name: &str) -> String {
    let text = fs::read_to_string(format!("{}/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    text.lines().flat_map(|line| [line.trim(), "\n"]).collect()
}

#[test]
fn each_block_of_rust_is_part_of_a_program_that_runs() {
    let (page, programs) = (
        without_indents("docs/grpc.md"),
        PROGRAMS.map(without_indents),
    );
    let blocks: Vec<&str> = page.split("```rust\n").skip(1).collect();
    assert!(!blocks.is_empty());
    for block in blocks {
        let code = block.split("```").next().unwrap();
        assert!(programs.iter().any(|text| text.contains(code)), "{code}");
    }
}
