//! Takes the README's second program out of its page, for `readme.rs`.

use std::{env, error::Error, fs};

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=../../README.md");
    let page = fs::read_to_string("../../README.md")?;
    let rest = page.split("```rust,no_run").nth(2);
    let program = rest.and_then(|rest| rest.split("```").next());
    let program = program.ok_or("the README has no second program")?;
    Ok(fs::write(env::var("OUT_DIR")? + "/readme.rs", program)?)
}
