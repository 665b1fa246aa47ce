#!/usr/bin/env bash
# Usage: hack/software.sh NAME
# Prints the folder that a program for `make interop`, `make audit` or `make dist` is in, and installs it into the cache on
# first need.
#
# The files in crates/cluster-tests/tests/interop/tools/NAME, or else in hack/tools/NAME, say what to install:
#   conda.txt           packages of conda-forge, one a line, into the folder's env/. This needs micromamba
#   debian.txt          Debian packages, one a line, into root/. They are only unpacked, so that no service starts
#   requirements.txt    Python packages, into the virtual environment venv/
#   package-lock.json   Node.js packages, into node_modules/
#   pom.xml             Maven artifacts, into lib/
#   go.mod              the Go program whose source is beside it, into bin/NAME
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD
pins=$root/crates/cluster-tests/tests/interop/tools/${1:?usage: hack/software.sh NAME}
[ ! -e "hack/tools/$1/conda.txt" ] || pins=$root/hack/tools/$1
cache=${KEYWHEEL_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/keywheel}

fail() {
  echo "hack/software.sh: $*" >&2
  exit 1
}

from_conda() {
  command -v micromamba > /dev/null || fail "$1 comes from conda-forge: install micromamba, then run this again"
  # These settings keep micromamba from reading or changing the user's own set-up.
  HOME=$cache/conda XDG_CACHE_HOME=$cache/conda micromamba create --no-rc --no-env --root-prefix "$cache/conda/root" \
    --prefix "$dir/env" --override-channels --channel conda-forge --yes --quiet --file "$pins/conda.txt"
}

from_debian() {
  command -v apt-get > /dev/null || fail "$1 comes from Debian's packages, and there is no apt-get here"
  local own=(-qq -o "Dir::State::Lists=$dir/apt/lists" -o "Dir::Cache=$dir/apt" -o "APT::Sandbox::User=$(id -un)") package
  mkdir -p apt/lists/partial
  apt-get "${own[@]}" update
  (cd apt && xargs apt-get "${own[@]}" download < "$pins/debian.txt")
  for package in apt/*.deb; do dpkg-deb --extract "$package" root; done
  rm -r apt
}

from_pypi() {
  python3 -c 'import ensurepip' 2> /dev/null || "$root/hack/apt.sh" python3-venv
  python3 -m venv venv
  venv/bin/pip install --quiet --disable-pip-version-check --requirement "$pins/requirements.txt"
}

from_npm() {
  command -v npm > /dev/null || fail "$1 needs Node.js 20.19 or later (https://nodejs.org)"
  cp "$pins"/package{,-lock}.json .
  npm ci --ignore-scripts --no-audit --no-fund --loglevel=error
}

from_maven() {
  command -v mvn > /dev/null || "$root/hack/apt.sh" maven
  cp "$pins/pom.xml" .
  mvn --batch-mode --quiet dependency:copy-dependencies -DoutputDirectory=lib
}

# These programs have most of Kubernetes among their dependencies, so they are compiled without optimisation, which is much
# quicker. They are vetted here and not by `make lint`, because go vet needs the same packages compiled.
from_go() {
  command -v go > /dev/null || fail "$1 needs Go (https://go.dev/dl)"
  local flags=(-C "$pins" -buildvcs=false -gcflags='all=-N -l -dwarf=false')
  export CGO_ENABLED=0 GOWORK=off GOGC=off GOMEMLIMIT=1500MiB
  go build "${flags[@]}" -ldflags='-s -w' -o "$dir/bin/$1" .
  go vet "${flags[@]}" .
}

[ -d "$pins" ] || fail "there is no crates/cluster-tests/tests/interop/tools/$1"
mkdir -p "$cache"
dir=$(realpath "$cache")/software-$1-$(find "$pins" -maxdepth 1 -type f | sort | xargs cat | cksum | cut -d' ' -f1)
cache=${dir%/*}
{
  flock 9
  if [ ! -e "$dir/.complete" ]; then
    echo "Installing $1 into $dir."
    # An environment cannot be moved, so a marker stands in for the usual rename.
    rm -rf "$dir"
    mkdir "$dir"
    cd "$dir"
    [ ! -e "$pins/conda.txt" ] || from_conda "$1"
    [ ! -e "$pins/debian.txt" ] || from_debian "$1"
    [ ! -e "$pins/requirements.txt" ] || from_pypi
    [ ! -e "$pins/package-lock.json" ] || from_npm "$1"
    [ ! -e "$pins/pom.xml" ] || from_maven
    [ ! -e "$pins/go.mod" ] || from_go "$1"
    touch .complete
  fi
} >&2 < /dev/null 9> "$dir.lock"
echo "$dir"
