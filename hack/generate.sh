#!/usr/bin/env bash
# Usage: hack/generate.sh
# Writes the files that are derived from others. The tests fail if one is stale.
set -euo pipefail
cd "$(dirname "$0")/.."

# Captured first, so that a failure leaves the old files whole.
crd=$(cargo run --quiet --locked -- crd)
printf '%s\n' "$crd" | tee crds/jwtsecretpolicies.yaml > charts/keywheel/files/jwtsecretpolicies.yaml
manifests=$(hack/render-deploy.sh)
printf '%s\n' "$manifests" > deploy/keywheel.yaml
KEYWHEEL_UPDATE_DOCS=1 cargo test --quiet --locked --test manual
