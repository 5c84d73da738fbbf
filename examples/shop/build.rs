fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=shop.proto");
    // protox does the work of `protoc`, so that nobody has to install that.
    let files = protox::compile(["shop.proto"], ["."])?;
    Ok(tonic_prost_build::compile_fds(files)?)
}
