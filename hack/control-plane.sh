#!/usr/bin/env bash
# Usage: hack/control-plane.sh [--no-controller-manager] [--demo-etcd] DIR
#
# Runs etcd, kube-apiserver and kube-controller-manager on loopback until standard input closes, so they end with the
# caller however that ends. DIR must not exist; it is removed at the end, and until then holds:
#   kubeconfig, token   an administrator's credentials
#   apiserver.crt       the certificate to trust
#   client-ca.crt, .key the authority whose client certificates the API server accepts
#   audit.log           every request of a ServiceAccount, without bodies, one JSON object a line
#   NAME.log            each process's log
#
# With --demo-etcd it runs the etcd that is quickest to get, which may be an old one.
#
# It prints the server's URL once that is ready, and has shown that it is the chosen version of Kubernetes.
# Then it takes commands, one a line, and answers each with "done":
#   stop    kills kube-apiserver
#   start   starts it again, on the same port and data
set -euo pipefail
source "$(dirname "$0")/lib.sh"

controllers=true etcd=etcd
while true; do
  case ${1:-} in
    --no-controller-manager) controllers=false ;;
    --demo-etcd) etcd=demo-etcd ;;
    *) break ;;
  esac
  shift
done
[[ $# = 1 && $1 != -* ]] || fail "usage: hack/control-plane.sh [--no-controller-manager] [--demo-etcd] DIR"
need "$etcd" kube-apiserver
if $controllers; then need kube-controller-manager; fi
isolate

umask 077
mkdir "$1"
dir=$(cd "$1" && pwd)

clean_up() {
  local status=$? running
  trap '' INT TERM HUP PIPE
  set +e
  ((status == 0 || status > 128)) || tail -n 15 "$dir"/{etcd,kube-*}.log >&2
  running=$(jobs -p)
  # shellcheck disable=SC2086 # One word for each process.
  { kill -KILL $running; wait; } 2> /dev/null
  rm -rf "$dir"
}
trap clean_up EXIT
trap 'exit 130' INT TERM HUP PIPE

launch() { "$@" > "$dir/$1.log" 2>&1 < /dev/null & }

listening_or_gone() { grep -qs 'Serving securely' "$dir/kube-apiserver.log" || ! kill -0 "$apiserver" 2> /dev/null; }

# get SECONDS PATH: asks the API server as the administrator, and gives up after that long.
get() {
  curl --disable --silent --fail --max-time "$1" --cacert "$dir/apiserver.crt" \
    --header "Authorization: Bearer $(< "$dir/token")" "$server$2"
}

ready() { get 5 /readyz > /dev/null; }

start_apiserver() {
  rm -f "$dir/kube-apiserver.log"
  launch kube-apiserver "${apiserver_flags[@]}" --bind-address=127.0.0.1 --secure-port="${server##*:}" \
    --advertise-address=127.0.0.1 --endpoint-reconciler-type=none --service-cluster-ip-range=10.96.0.0/16 \
    --audit-policy-file="$dir/audit.yaml" --audit-log-path="$dir/audit.log" --audit-log-maxsize=100000
  apiserver=$!
  await listening_or_gone
  kill -0 "$apiserver" 2> /dev/null && await ready
}

make_credentials "$dir"
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -subj /CN=clients \
  -keyout "$dir/client-ca.key" -out "$dir/client-ca.crt" 2> "$dir/openssl.log" || fail "$(< "$dir/openssl.log")"
apiserver_flags+=(--client-ca-file="$dir/client-ca.crt")
cat > "$dir/audit.yaml" << YAML
apiVersion: audit.k8s.io/v1
kind: Policy
omitStages: [RequestReceived]
rules: [{level: Metadata, userGroups: ["system:serviceaccounts"]}]
YAML
cd "$dir"
launch etcd "${etcd_flags[@]}"
cd "$OLDPWD"

# The port lies below the ephemeral range, so that no outgoing connection takes it during a restart.
until server=https://127.0.0.1:$((20000 + RANDOM % 12000)) && start_apiserver; do
  grep -q 'address already in use' "$dir/kube-apiserver.log" || fail "kube-apiserver did not start"
done
check_version "$(get 60 /version)"
write_kubeconfig "$dir/kubeconfig" "$server" "$dir/apiserver.crt" "$(< "$dir/token")"
# No pod has a node here, so the pod collector would end, at a random moment, one that a test keeps terminating.
if $controllers; then launch kube-controller-manager "${controller_flags[@]}" --controllers='*,-pod-garbage-collector-controller'; fi
echo "$server"

while read -r command; do
  case $command in
    stop) { kill -KILL "$apiserver" && wait "$apiserver"; } 2> /dev/null || true ;;
    start) start_apiserver || fail "kube-apiserver did not start again" ;;
    *) fail "unknown command '$command': send stop or start" ;;
  esac
  echo "done"
done
