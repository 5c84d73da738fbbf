# shellcheck shell=bash
# For a script that follows a page of the manual, in a scratch folder outside the checkout. The
# script's first argument is the crate's folder, which is the checkout by default.

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$root/target/outside} CARGO_TERM_QUIET=true

scratch=$(mktemp -d)
# shellcheck disable=SC2046 # Each job's id is a word.
trap 'kill $(jobs -p) 2>/dev/null || true; rm -rf "$scratch"' EXIT
# The manual's projects stand beside a clone of this name.
ln -s "$(realpath "${1:-$root}")" "$scratch/tower-web3auth"
cd "$scratch" || exit

# Usage: block PAGE START   Prints the page's first block of code that begins with START.
block() {
  awk -v start="$2" '
    /^```/ { if (is_found) exit; is_inside = !is_inside; is_first = is_inside; next }
    is_first { is_found = index($0, start) == 1; is_first = 0 }
    is_found
    END { if (!is_found) { print FILENAME " has no block that begins with " start >"/dev/stderr"; exit 1 } }
  ' "$root/$1"
}

# Usage: copy_files PAGE   Saves each block whose first line is a comment that names a file.
copy_files() {
  local file files
  files=$(sed -nE 's,^// ([a-z_/]+\.(rs|proto))$,\1,p' "$root/$1")
  [ -n "$files" ] || { echo "$1 names no file" >&2 && exit 1; }
  for file in $files; do
    mkdir -p "$(dirname "$file")"
    block "$1" "// $file" >"$file"
  done
}
