# shellcheck shell=bash
# What the other scripts have in common. Source it.

hack=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
cache=${KEYWHEEL_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/keywheel}
[[ $cache == /* ]] || cache=$PWD/$cache
# A script that this one calls may start in another folder.
export KEYWHEEL_CACHE=$cache

# isolate: forgets the user's cluster and proxies. Call it once nothing is left to download.
isolate() { unset KUBECONFIG KUBERNETES_SERVICE_HOST {http,https,all,no}_proxy {HTTP,HTTPS,ALL,NO}_PROXY "${!HELM_@}"; }

fail() {
  echo "hack/${0##*/}: $*" >&2
  exit 1
}

# need TOOL...: lets this script call test tools by name, fetching or building them if need be.
need() {
  local paths path
  paths=$("$hack/tool.sh" "$@")
  while IFS= read -r path; do hash -p "$path" "${path##*/}"; done <<< "$paths"
}

# need_program NAME: lets this script call a program by name. Unless it is on the PATH, it comes from conda-forge.
need_program() {
  local dir
  command -v "$1" > /dev/null && return
  dir=$("$hack/software.sh" "$1")
  hash -p "$dir/env/bin/$1" "$1"
}

# install_once DIR WHAT COMMAND...: runs COMMAND in the new folder DIR, unless it has already succeeded there.
install_once() (
  [ ! -e "$1/.complete" ] || exit 0
  mkdir -p "$cache"
  exec >&2 < /dev/null 9> "$1.lock"
  if command -v flock > /dev/null; then flock 9; fi
  [ ! -e "$1/.complete" ] || exit 0
  echo "Installing $2 into $1."
  # An environment cannot be moved, so a marker stands in for the usual rename.
  rm -rf "$1"
  mkdir "$1"
  cd "$1" || exit
  "${@:3}" 9>&-
  touch "$1/.complete"
)

# The next three install into the working directory what the folder PINS has pinned.
# from_pypi PINS VENV
from_pypi() {
  python3 -c 'import ensurepip' 2> /dev/null || "$hack/apt.sh" python3-venv
  python3 -m venv "$2"
  "$2/bin/pip" install --quiet --disable-pip-version-check --requirement "$1/requirements.txt"
}

# from_npm PINS
from_npm() {
  # Debian's own is too old.
  command -v npm > /dev/null || fail "install Node.js 20.19 or later (https://nodejs.org), then run this again"
  cp "$1"/package{,-lock}.json .
  npm ci --ignore-scripts --no-audit --no-fund --loglevel=error
}

# from_maven PINS
from_maven() {
  command -v mvn > /dev/null || "$hack/apt.sh" maven
  cp "$1/pom.xml" .
  mvn --batch-mode --quiet dependency:copy-dependencies -DoutputDirectory=lib
}

# Debian's own is too old.
require_go() { command -v go > /dev/null || fail "install Go (https://go.dev/dl), then run this again"; }

# check_version JSON: fails unless this answer of an API server to GET /version shows the chosen version of Kubernetes.
check_version() {
  local chosen pattern='"gitVersion": *"v([^"]*)"'
  chosen=${KUBERNETES_VERSION:-$("$hack/tool.sh" --kubernetes-version)}
  [[ $1 =~ $pattern ]] || fail "the API server did not say which version it is: $1"
  [[ ${BASH_REMATCH[1]} == "$chosen".* ]] ||
    fail "Kubernetes $chosen was chosen, but $(hash -t kube-apiserver) is ${BASH_REMATCH[1]}: make KUBERNETES_VERSION and KUBEBUILDER_ASSETS agree"
}

# await COMMAND...: repeats COMMAND until it succeeds, and fails after three minutes.
await() {
  local deadline=$((SECONDS + 180))
  until "$@"; do
    ((SECONDS < deadline)) || fail "gave up waiting for: $*"
    sleep 0.2
  done
}

# write_kubeconfig FILE SERVER CA_FILE TOKEN
write_kubeconfig() {
  cat > "$1" << YAML
apiVersion: v1
kind: Config
current-context: test
contexts: [{name: test, context: {cluster: test, user: test}}]
clusters: [{name: test, cluster: {server: "$2", certificate-authority: "$3"}}]
users: [{name: test, user: {token: "$4"}}]
YAML
}

# make_credentials DIR: writes the administrator's token and the ServiceAccount key there, and sets the flags that use them.
# shellcheck disable=SC2034 # The flags are for the caller.
make_credentials() {
  openssl rand -hex 24 > "$1/token"
  echo "$(< "$1/token"),admin,admin,system:masters" > "$1/users.csv"
  openssl ecparam -name prime256v1 -genkey -noout -out "$1/service-accounts.key"
  apiserver_flags=(
    --cert-dir="$1" --token-auth-file="$1/users.csv" --authorization-mode=RBAC
    # OpenShift has this on. It asks more of whoever changes an ownerReference, so what passes with it passes without.
    --enable-admission-plugins=OwnerReferencesPermissionEnforcement
    --etcd-servers="unix://$1/etcd.sock:0" --service-account-issuer=https://kubernetes.default.svc
    --service-account-key-file="$1/service-accounts.key" --service-account-signing-key-file="$1/service-accounts.key"
  )
  # etcd has no authentication here, so it listens on sockets in the private folder instead of on ports.
  # Version 3.4 takes only names of the form HOST:PORT, which are relative, so etcd must be started in that folder.
  etcd_flags=(
    --data-dir="$1/etcd" --unsafe-no-fsync --log-level=warn
    --listen-client-urls=unix://etcd.sock:0 --advertise-client-urls=unix://etcd.sock:0
    --listen-peer-urls=unix://etcd-peer.sock:0
  )
  controller_flags=(
    --kubeconfig="$1/kubeconfig" --leader-elect=false --secure-port=0 --kube-api-qps=200 --kube-api-burst=400
    --root-ca-file="$1/apiserver.crt" --service-account-private-key-file="$1/service-accounts.key"
  )
}
