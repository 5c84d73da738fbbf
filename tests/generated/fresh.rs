//! The `tonic` example's generated code is committed, since the crate may have no build script.

use std::{env, fs, path::Path};

use protox::prost::Message as _;

#[test]
fn the_tonic_examples_code_is_what_its_proto_file_generates() {
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../examples/tonic");
    let (committed, fresh) = (example.join("generated"), env!("CARGO_TARGET_TMPDIR"));
    let fresh = match env::var_os("REGENERATE") {
        Some(_) => &committed,
        None => Path::new(fresh),
    };
    let mut files = protox::compile(["wallet.proto"], [&example]).unwrap();
    let generator = tonic_prost_build::configure().out_dir(fresh);
    generator.compile_fds(files.clone()).unwrap();
    // Positions in the file would depend on its line endings.
    files.file[0].source_code_info = None;
    fs::write(fresh.join("wallet.bin"), files.encode_to_vec()).unwrap();

    for name in ["wallet.rs", "wallet.bin"] {
        let [fresh, committed] = [fresh, &committed].map(|folder| {
            let bytes = fs::read(folder.join(name)).unwrap();
            bytes.escape_ascii().to_string().replace(r"\r\n", r"\n")
        });
        let advice = "run `REGENERATE=1 cargo test -p generated`";
        assert!(fresh == committed, "{name} is stale: {advice}");
    }
}
