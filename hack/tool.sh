#!/usr/bin/env bash
# Usage: hack/tool.sh NAME...                prints the path of each test tool, one a line
#        hack/tool.sh --kubernetes-version   prints the minor version of Kubernetes that those tools have, such as 1.34
#
# For each tool, the first of these wins:
#   1. $KUBEBUILDER_ASSETS/NAME
#   2. the cache, by version
#   3. the PATH, for kubectl, helm, helm3 and promtool of a version that fits
#   4. conda-forge, into the cache, if micromamba is on the PATH and KEYWHEEL_NO_CONDA is not set
#   5. a Go build from the versions pinned in hack/tools, into the cache
#
# KUBERNETES_VERSION chooses the minor version. The default is the newest one that needs no build, if there is one.
set -euo pipefail
source "$(dirname "$0")/lib.sh"
modules=$hack/tools

# These are the versions that are taken from conda-forge. Those of Kubernetes are in order, with the newest last.
conda_kubernetes=(1.30.3 1.31.4 1.32.3 1.33.4 1.34.3)
conda_helm=4.2.0
conda_helm3=3.19.0
conda_etcd=3.4.16

pinned() { awk -v path="$2" '$1 == path && $2 ~ /^v/ {print $2}' "$modules/$1/go.mod"; }

in_assets() { [ -n "${KUBEBUILDER_ASSETS:-}" ] && [ -x "$KUBEBUILDER_ASSETS/$1" ]; }

# The pinned packages are known to exist only for Linux on x86-64.
use_conda() { [ -z "${KEYWHEEL_NO_CONDA:-}" ] && command -v micromamba > /dev/null && [ "$(uname -sm)" = "Linux x86_64" ]; }

# choose_kubernetes: sets `minor`, the full version `kubernetes`, and where it comes from, which is conda-forge if
# `kubernetes_from_conda` is true, and otherwise the folder `kubernetes_module` of hack/tools.
choose_kubernetes() {
  local wanted=${KUBERNETES_VERSION:-} newest_in_conda=${conda_kubernetes[*]: -1} buildable=() folder version
  if [ -z "$wanted" ] && in_assets kube-apiserver; then
    [[ $("$KUBEBUILDER_ASSETS/kube-apiserver" --version) =~ v(1\.[0-9]+)\. ]] ||
      fail "$KUBEBUILDER_ASSETS/kube-apiserver does not say which version it is"
    wanted=${BASH_REMATCH[1]}
  elif [ -z "$wanted" ] && use_conda; then
    wanted=${newest_in_conda%.*}
  elif [ -z "$wanted" ]; then
    version=$(pinned kubernetes k8s.io/kubernetes)
    version=${version#v}
    wanted=${version%.*}
  fi

  kubernetes='' kubernetes_module='' kubernetes_from_conda=false
  for folder in "$modules"/kubernetes*; do
    version=$(pinned "${folder##*/}" k8s.io/kubernetes)
    version=${version#v}
    buildable+=("${version%.*}")
    if [ "${version%.*}" = "$wanted" ]; then kubernetes=v$version kubernetes_module=${folder##*/}; fi
  done
  for version in "${conda_kubernetes[@]}"; do
    if [ "${version%.*}" = "$wanted" ] && use_conda; then kubernetes=v$version kubernetes_from_conda=true; fi
  done

  choices="set KUBERNETES_VERSION to one that Go builds (${buildable[*]}), or to one from conda-forge"
  choices+=" (${conda_kubernetes[*]%.*}) with micromamba on the PATH of an x86-64 Linux machine and KEYWHEEL_NO_CONDA unset."
  choices+=" For any other, point KUBEBUILDER_ASSETS at a folder of its binaries"
  [[ $wanted =~ ^1\.[1-9][0-9]*$ ]] || fail "KUBERNETES_VERSION is '$wanted', which is not a minor version such as 1.30: $choices"
  [ -n "$kubernetes" ] || in_assets kube-apiserver || fail "Kubernetes $wanted is not available here: $choices"
  minor=${wanted#1.}
}

# describe NAME: sets the tool's `version` and its path in the cache, `cached`. If it is to come from conda-forge, `conda`
# names its package there. Otherwise `module` and `package` say what Go builds.
describe() {
  local name=$1
  conda='' module=kubernetes package=''
  case $name in
    kube-apiserver | kube-controller-manager | kube-scheduler | kube-proxy | kubelet | kubectl)
      module=$kubernetes_module package=k8s.io/kubernetes/cmd/$name version=$kubernetes
      if $kubernetes_from_conda; then
        case $name in
          kubectl) conda='kubernetes-client' ;;
          kubelet | kube-proxy) conda='kubernetes-node' ;;
          *) conda='kubernetes-server' ;;
        esac
      fi
      # Since 1.31, `kubectl apply` drops null fields before it creates an object, and `keywheel plan` does the same. An older
      # kubectl sends them, so a misspelt one is refused. The tests compare the two, and so need that newer client.
      if [ "$name" = kubectl ] && ((minor == 30)); then module=kubectl-1.31 version=$(pinned kubectl-1.31 k8s.io/kubernetes); fi
      ;;
    etcd | demo-etcd)
      package=go.etcd.io/etcd/server/v3 version=$(pinned kubernetes go.etcd.io/etcd/server/v3)
      # The etcd of conda-forge is so old that the API server turns off its streamed and cached lists. The demo does not
      # mind, and is spared a build. The tests should meet the server as it runs in a real cluster.
      if [ "$name" = demo-etcd ] && $kubernetes_from_conda; then conda=etcd version=v$conda_etcd; fi
      name=etcd
      ;;
    helm)
      module=helm package=helm.sh/helm/v4/cmd/helm version=$(pinned helm helm.sh/helm/v4)
      if use_conda; then conda='kubernetes-helm' version=v$conda_helm; fi
      ;;
    helm3)
      module=helm3 package=helm.sh/helm/v3/cmd/helm version=$(pinned helm3 helm.sh/helm/v3)
      if use_conda; then conda='kubernetes-helm' version=v$conda_helm3; fi
      ;;
    promtool) version=debian ;;
    *) fail "no tool is called '$name': choose etcd, demo-etcd, helm, helm3, kubectl, kubelet, promtool or kube-{apiserver,controller-manager,scheduler,proxy}" ;;
  esac
  cached=$cache/$name-$version/$name
}

fits_on_path() {
  command -v "$1" > /dev/null || return
  case $1 in
    # kubectl supports servers one minor version either side of its own. `describe` says why it must be 1.31 or later.
    kubectl)
      [[ $(KUBECONFIG=/dev/null kubectl version --client 2>&1) =~ v1\.($((minor - 1))|$minor|$((minor + 1)))\. ]] &&
        ((BASH_REMATCH[1] >= 31))
      ;;
    helm | helm3) [[ $("$1" version --short 2>&1) == "${version%%.*}".* ]] ;;
    promtool) ;;
    *) false ;;
  esac
}

# Go prints each package as it compiles it: thousands of lines, of which a count is enough.
show_progress() {
  local line count=0 shown=$SECONDS
  while IFS= read -r line; do
    if [[ $line == *[:\ ]* && $line != "go: downloading "* ]]; then
      echo "$line"
    else
      count=$((count + 1))
    fi
    if ((SECONDS - shown >= 20)); then
      echo "  $1: $count downloads and packages done"
      shown=$SECONDS
    fi
  done
}

build_with_go() {
  local name=$1 output=$2 flags="-s -w" stamped own_minor
  command -v go > /dev/null || fail "building $name needs Go (https://go.dev/dl): install it, or set KUBEBUILDER_ASSETS to a folder that has it"
  if [[ $package == k8s.io/* ]]; then
    # Without a stamp the server reports v0.0.0, which no chart's kubeVersion allows.
    IFS=. read -r _ own_minor _ <<< "$version"
    for stamped in k8s.io/component-base/version k8s.io/client-go/pkg/version; do
      flags+=" -X $stamped.gitVersion=$version -X $stamped.gitMajor=1 -X $stamped.gitMinor=$own_minor"
    done
  fi
  echo "Building $name $version into $cache. This happens once, and can take ten minutes."
  # The compiler is faster if it collects garbage only when it has to.
  CGO_ENABLED=0 GOWORK=off GOGC=off GOMEMLIMIT=1500MiB \
    go build -C "$modules/$module" -v -buildvcs=false -ldflags "$flags" -o "$output" "$package" 2>&1 |
    show_progress "$name"
}

# Building promtool compiles every cloud SDK, and installing Debian 12's package starts a server. So it is only unpacked.
unpack_promtool() (
  command -v apt-get > /dev/null || fail "promtool is not on the PATH: install it from https://prometheus.io/download"
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  cd "$work"
  mkdir -p lists/partial
  own=(-qq -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work" -o "APT::Sandbox::User=$(id -un)")
  echo "Fetching promtool into $cache."
  apt-get "${own[@]}" update
  apt-get "${own[@]}" download promtool 2> /dev/null || apt-get "${own[@]}" download prometheus
  dpkg-deb --extract ./*.deb unpacked
  mv unpacked/usr/bin/promtool "$1"
)

# present: prints the path of the tool that was last described, and fails if it has yet to be fetched or built.
present() {
  local name=${cached##*/}
  if in_assets "$name"; then
    echo "$(cd "$KUBEBUILDER_ASSETS" && pwd)/$name"
  elif [ -x "$cached" ]; then
    echo "$cached"
  else
    fits_on_path "$name" && command -v "$name"
  fi
}

# list_missing NAME...: sets `specs` to the packages of conda-forge that these tools still need. Only one version of a package
# can be fetched at a time, so that of the first tool is listed.
list_missing() {
  local name
  specs=()
  for name; do
    describe "$name"
    if [ -n "$conda" ] && ! present > /dev/null && [[ " ${specs[*]:-} " != *" $conda=="* ]]; then
      specs+=("$conda==${version#v}")
    fi
  done
}

# fetch_from_conda NAME...: fetches them together, because each run of micromamba spends seconds on the channel's index.
fetch_from_conda() (
  mkdir -p "$cache"
  exec 9> "$cache/conda.lock"
  flock 9
  # Another caller may have fetched them while this one waited.
  list_missing "$@"
  [ ${#specs[@]} -gt 0 ] || exit 0

  # The folder has a fixed name, so that what a killed run left behind is removed by the next.
  staging=$cache/conda-staging
  rm -rf "$staging"
  trap 'rm -rf "$staging"' EXIT
  mkdir "$staging"
  echo "Fetching ${specs[*]} from conda-forge into $cache."
  # These settings keep micromamba from reading or changing the user's own set-up. The programs need at most the system's
  # C library, so they can be moved, and the packages that they depend on are left out.
  HOME=$staging XDG_CACHE_HOME=$staging micromamba create --no-rc --no-env --root-prefix "$staging/root" \
    --prefix "$staging/env" --override-channels --channel conda-forge --no-deps --yes --quiet "${specs[@]}" < /dev/null ||
    fail "micromamba could not fetch them: try again, or set KEYWHEEL_NO_CONDA=1 to build with Go instead"

  # A package holds several tools, and all are kept. Each enters the cache by a rename, so it is whole or absent.
  for name in demo-etcd helm helm3 kubectl kubelet kube-{apiserver,controller-manager,scheduler,proxy}; do
    describe "$name"
    fetched=$staging/env/bin/${cached##*/}
    if [ "$name" = helm3 ]; then fetched=$staging/env/bin/helm; fi
    if [[ " ${specs[*]} " == *" $conda==${version#v} "* ]] && [ -x "$fetched" ] && [ ! -x "$cached" ]; then
      mkdir -p "${cached%/*}"
      chmod 755 "$fetched"
      mv "$fetched" "$cached"
    fi
  done
)

locate() {
  describe "$1"
  local name=${cached##*/}
  if present; then return; fi
  [ -z "$conda" ] || fail "the package $conda of conda-forge has no $name: set KEYWHEEL_NO_CONDA=1 to build it with Go"
  [ -n "$module" ] || fail "Kubernetes 1.$minor has no $name here: $choices"
  mkdir -p "${cached%/*}"
  {
    # Where there is no flock, two callers both build, and the rename still keeps the cache whole.
    if command -v flock > /dev/null; then flock 9; fi
    if [ ! -x "$cached" ]; then
      if [ "$name" = promtool ]; then unpack_promtool "$cached.$$"; else build_with_go "$name" "$cached.$$"; fi
      mv "$cached.$$" "$cached"
    fi
  } >&2 9> "$cached.lock"
  echo "$cached"
}

[ $# -gt 0 ] || fail "usage: hack/tool.sh NAME... | --kubernetes-version"
choose_kubernetes
if [ "$1" = --kubernetes-version ]; then
  echo "1.$minor"
  exit
fi
# There are two rounds, since Helm 3 and Helm 4 are versions of one package.
for _ in 1 2; do
  list_missing "$@"
  [ ${#specs[@]} = 0 ] || fetch_from_conda "$@" >&2
done
for name; do locate "$name"; done
