#!/usr/bin/env bash
# Usage: hack/cargo-static.sh COMMAND [ARGUMENT...]
# Runs a Cargo command with the settings of the image's binary, so that what is measured is what ships.
set -euo pipefail

# Naming the target keeps the flag away from procedural macros, which cannot be static.
RUSTFLAGS="-C target-feature=+crt-static" exec cargo "${1:?usage: hack/cargo-static.sh COMMAND [ARGUMENT...]}" \
  --locked --profile release --target "$(rustc --print host-tuple)" "${@:2}"
