#!/usr/bin/env bash
# Usage: hack/demo.sh
# Shows a key's whole life, in seconds, on a throw-away control plane.
set -euo pipefail
source "$(dirname "$0")/lib.sh"
cd "$hack/.."

step() { printf '\n== %s\n' "$*"; }

# Shows a command, then runs it.
show() {
  local line="$*"
  echo "\$ ${line/${token:-no token yet}/\$TOKEN}"
  "$@"
}

kubernetes=$(hack/tool.sh --kubernetes-version)

work=$(mktemp -d)
clean_up() {
  local status=$?
  set +e
  ((status == 0 || status > 128)) || [ -z "${operator:-}" ] || tail -n 20 "$work/operator.log" >&2
  [ -z "${build:-}" ] || kill "$build" 2> /dev/null
  [ -z "${operator:-}" ] || kill "$operator" 2> /dev/null
  # Closing its input ends the control plane.
  exec 3>&-
  wait
  rm -rf "$work"
}
trap clean_up EXIT
trap 'exit 130' INT TERM HUP PIPE

# Cargo builds while the cluster is set up. What it prints waits in a pipe, so that the two do not mix on the screen.
mkfifo "$work/build"
(
  # A background job would otherwise ignore Ctrl-C.
  trap - INT
  exec cargo build --locked --bin keywheel
) > "$work/build" 2>&1 &
build=$!
exec 4< "$work/build"

step "Getting Kubernetes $kubernetes and Helm while Cargo builds keywheel (slow the first time only)"
need demo-etcd kube-apiserver kubectl helm
isolate

step "Starting etcd and kube-apiserver on this machine"
mkfifo "$work/input" "$work/output"
hack/control-plane.sh --no-controller-manager --demo-etcd "$work/cluster" < "$work/input" > "$work/output" &
exec 3> "$work/input"
read -r server < "$work/output"
export KUBECONFIG=$work/cluster/kubeconfig KUBERC=off
export KUBECACHEDIR=$work/home HELM_CACHE_HOME=$work/home HELM_CONFIG_HOME=$work/home HELM_DATA_HOME=$work/home
echo "$server"

step "Installing the chart. No node runs its pods, so the operator runs here, with the chart's ServiceAccount"
show helm install keywheel charts/keywheel --namespace keywheel-system --create-namespace | sed -n '1p; /^STATUS/p'
kubectl wait --for=condition=Established crd/jwtsecretpolicies.keywheel.dev > /dev/null
write_kubeconfig "$work/operator" "$server" "$work/cluster/apiserver.crt" "$(kubectl -n keywheel-system create token keywheel)"

step "Waiting for Cargo, then starting the operator"
cat <&4
wait "$build" || fail "Cargo could not build keywheel"
build=
hash -p "$(realpath "${CARGO_TARGET_DIR:-target}/debug/keywheel")" keywheel
keywheel operator --kubeconfig "$work/operator" --http-addr 127.0.0.1:0 2> "$work/operator.log" 3>&- &
operator=$!

step "Applying a policy that counts in seconds"
cat << YAML | tee "$work/policy.yaml"
apiVersion: keywheel.dev/v1
kind: JwtSecretPolicy
metadata: {name: auth}
spec:
  algorithm: ES256
  ttl: 10s
  retentionFactor: 1
  propagationDelay: 1s
  cleanupInterval: 2s
  rotation: {interval: 6s}
YAML
kubectl apply -f "$work/policy.yaml"
kubectl wait --for=condition=Ready jsp/auth --timeout=2m > /dev/null

policy() { kubectl get jsp auth --output "jsonpath=$1"; }
# first_key_is PATTERN: whether the first key has such a state, or is already destroyed.
first_key_is() { [[ $(policy "{.status.keys[?(@.kid=='$first')].state}") =~ ^($1)?$ ]]; }

step "Signing a token. One key signs, and the next is already published"
first=$(policy '{.status.currentKid}')
echo "\$ TOKEN=\$(keywheel sign auth)"
token=$(keywheel sign auth)
show keywheel status auth
show kubectl describe secret auth | sed -n '1p; /^====/,$ { /bytes/p; }'

step "Waiting for the rotation"
await first_key_is 'Retired|Expired'
show keywheel status auth

step "Another key signs now, and the token is still valid"
show keywheel verify auth "$token"

step "Waiting for the first key's deadline, which falls after its last token has expired"
await first_key_is Expired
if show keywheel verify auth "$token"; then fail "the token outlived its key"; fi

step "Waiting for the sweep that destroys it"
await first_key_is ''
show kubectl events --for jsp/auth
show kubectl get jsp

step "Done. Removing the control plane"
