#!/usr/bin/env bash
# Usage: hack/e2e.sh [TEST_NAME]
# Runs crates/cluster-tests/tests/e2e on the cluster of hack/node.sh. KEYWHEEL_BINARY_DIR may name a folder that already has a static binary.
set -euo pipefail
source "$(dirname "$0")/lib.sh"
cd "$hack/.."
[ "$(uname)" = Linux ] || fail "make e2e runs a kubelet, which needs Linux"

packages=(buildah busybox-static containernetworking-plugins iproute2 iptables)
# Docker's packages bring these two, and conflict with Debian's.
command -v containerd > /dev/null || packages+=(containerd)
command -v runc > /dev/null || packages+=(runc)
hack/apt.sh "${packages[@]}"
# Nothing can be fetched from inside the cluster's network.
hack/tool.sh etcd kube-apiserver kube-controller-manager kube-scheduler kube-proxy kubelet kubectl helm > /dev/null

if [ -z "${KEYWHEEL_BINARY_DIR:-}" ]; then
  export KEYWHEEL_BINARY_DIR=$PWD/target/image
  hack/static-binary.sh "$KEYWHEEL_BINARY_DIR"
fi
cargo test --locked --workspace --test e2e --config "target.'cfg(unix)'.runner = ['$PWD/hack/node.sh']" \
  -- --nocapture --test-threads=1 "$@"
