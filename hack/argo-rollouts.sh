#!/usr/bin/env bash
# Usage: hack/argo-rollouts.sh
# Prints a folder that has the controller of Argo Rollouts, `controller`, and its CRDs, in `crds`. Both come from the Go module
# that hack/tools/argo-rollouts pins, and are built into the cache on first need.
set -euo pipefail
source "$(dirname "$0")/lib.sh"
pins=$hack/tools/argo-rollouts module=github.com/argoproj/argo-rollouts
version=$(awk -v path=$module '$1 == path {print $2} $1 == "require" && $2 == path {print $3}' "$pins/go.mod")
dir=$cache/argo-rollouts-$version

build() {
  require_go
  export CGO_ENABLED=0 GOWORK=off
  # The tests give it little to do, so it is not optimised, which shortens the build.
  GOGC=off GOMEMLIMIT=1500MiB go build -C "$pins" -buildvcs=false -gcflags=all='-N -l' -ldflags='-s -w' -o "$dir/controller" \
    $module/cmd/rollouts-controller
  mkdir crds
  install -m 644 "$(go list -C "$pins" -m -f '{{.Dir}}' $module)"/manifests/crds/*-crd.yaml crds
}

install_once "$dir" "Argo Rollouts $version, whose build can take ten minutes," build
echo "$dir"
