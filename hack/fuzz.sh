#!/usr/bin/env bash
# Usage: hack/fuzz.sh [TARGET...]   fuzzes each target, or all of them, for FUZZ_SECONDS (default 40)
#        hack/fuzz.sh build         only builds them
#        hack/fuzz.sh lint          runs rustfmt and clippy on them
# With FUZZ_OPTIMISE=1 the targets are optimised, which is worth its longer build for a run of minutes.
# It needs a C++ compiler, for libFuzzer. Input that fails is saved in fuzz/artifacts/TARGET.
set -euo pipefail
source "$(dirname "$0")/lib.sh"
cd "$hack/.."
cp Cargo.lock fuzz/

if [ "${1:-}" = lint ]; then
  cargo fmt --check --manifest-path fuzz/Cargo.toml
  exec cargo clippy --manifest-path fuzz/Cargo.toml --target-dir "${CARGO_TARGET_DIR:-target}" --no-default-features -- -D warnings
fi

version=0.13.2
root=$cache/cargo-fuzz-$version
[ -x "$root/bin/cargo-fuzz" ] || cargo install --locked --debug --root "$root" "cargo-fuzz@$version"
PATH=$root/bin:$PATH

# Sanitizers need a nightly compiler, and keywheel has no unsafe code for them to check.
options=(--dev --sanitizer none)
[ -z "${FUZZ_OPTIMISE:-}" ] || options=(--release --debug-assertions --sanitizer none)
[ "${1:-}" != build ] || exec cargo fuzz build "${options[@]}"

targets=("$@")
[ $# -gt 0 ] || mapfile -t targets < <(cargo fuzz list)
failed=()
for target in "${targets[@]}"; do
  cargo fuzz run "${options[@]}" "$target" -- -max_total_time="${FUZZ_SECONDS:-40}" -timeout=10 -max_len=8192 \
    -print_final_stats=1 || failed+=("$target")
done
[ ${#failed[@]} = 0 ] || fail "these targets failed: ${failed[*]}"
