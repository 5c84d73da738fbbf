# shellcheck shell=bash
# Sourced. Puts the tools that build and run a Worker in reach, installing whichever are missing.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
export CARGO_TARGET_DIR=$root/target/worker
tools=$CARGO_TARGET_DIR/tools

"$root/.ci/need" node:nodejs npm:npm
(cd "$root/tests/worker" && npm ci --silent --no-audit --no-fund)
"$root/.ci/conda" "$tools" rust=1.94 rust-std-wasm32-unknown-unknown=1.94 binaryen

install_tool() { CARGO_PROFILE_DEV_DEBUG=0 cargo install --quiet --debug --root "$tools" "$@"; }
# It must have the library's version in the Workers' Cargo.lock. Its own lock file names a release that
# cannot be downloaded, so cargo picks the newest dependencies that this Rust can build.
CARGO_RESOLVER_INCOMPATIBLE_RUST_VERSIONS=fallback install_tool wasm-bindgen-cli@0.2.130 --bin wasm-bindgen
install_tool --locked worker-build@0.8.7 --bin worker-build

export PATH=$tools/bin:$PATH
# Without these, worker-build downloads each tool.
export WASM_BINDGEN_BIN=$tools/bin/wasm-bindgen WASM_OPT_BIN=$tools/bin/wasm-opt
export ESBUILD_BIN=$root/tests/worker/node_modules/.bin/esbuild

# Usage: build_worker FOLDER
build_worker() { (cd "$root/$1" && worker-build --release --locked); }
