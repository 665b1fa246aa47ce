#!/usr/bin/env bash
# Usage: hack/audit.sh
# Checks the dependencies against deny.toml, and lints the hosted workflow.
# The check for advisories needs their database. If REQUIRE_ADVISORIES is set, it is an error not to reach that.
set -euo pipefail
source "$(dirname "$0")/lib.sh"
cd "$hack/.."
need_program cargo-deny
need_program actionlint

actionlint .github/workflows/*.yaml
cargo-deny --locked check --hide-inclusion-graph licenses bans sources
if cargo-deny --log-level off fetch db 2> /dev/null; then
  cargo-deny --locked check --disable-fetch advisories
elif [ -n "${REQUIRE_ADVISORIES:-}" ]; then
  fail "cannot fetch the RustSec database from github.com; check the network"
else
  echo "Advisories were NOT checked, since the RustSec database cannot be reached from here." >&2
fi
