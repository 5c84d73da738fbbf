# shellcheck shell=bash
# Sourced. Puts the tools that build and run a Worker in reach, installing whichever are missing.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
export CARGO_TARGET_DIR=$root/target/worker
tools=$CARGO_TARGET_DIR/tools

"$root/.ci/need" node:nodejs npm:npm
[ "$root/tests/worker/node_modules/.package-lock.json" -nt "$root/tests/worker/package-lock.json" ] ||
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

# A Worker needs no C compiler for its target, so a dependency that asks for one must fail.
export CC_wasm32_unknown_unknown=false
# worker-build sets this for cargo, so a build without it would differ.
export WASM_BINDGEN_USE_JS_SYS=1

# One build with one set of features serves all tests. `usize` has 32 bits here, so an overflow must not
# pass unseen.
cargo_flags=(--workspace --exclude bench-worker --config profile.release.package.tower-web3auth.overflow-checks=true)

# Usage: build_worker FOLDER [--no-opt]   Leaves the Worker in FOLDER/build, unless that is up to date.
build_worker() (
  cd "$root/$1" || exit
  cargo build --locked --release --lib --target wasm32-unknown-unknown "${cargo_flags[@]}"
  name=$(sed -n '/^name = /{s/name = "\(.*\)"/\1/;s/-/_/g;p;q}' Cargo.toml)
  made_from=$(cat "$CARGO_TARGET_DIR/wasm32-unknown-unknown/release/$name.wasm" "$root/tests/worker/tools.sh" | cksum)$*
  [ "$(cat build/made-from 2>/dev/null)" != "$made_from" ] || exit 0
  worker-build --release "${@:2}" --locked "${cargo_flags[@]}"
  echo "$made_from" >build/made-from
)
