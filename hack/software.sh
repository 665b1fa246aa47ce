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
source "$(dirname "$0")/lib.sh"
name=${1:?usage: hack/software.sh NAME}
pins=$hack/../crates/cluster-tests/tests/interop/tools/$name
[ ! -e "$hack/tools/$name/conda.txt" ] || pins=$hack/tools/$name

from_conda() {
  command -v micromamba > /dev/null || fail "$name comes from conda-forge: install micromamba, then run this again"
  # These settings keep micromamba from reading or changing the user's own set-up.
  HOME=$cache/conda XDG_CACHE_HOME=$cache/conda micromamba create --no-rc --no-env --root-prefix "$cache/conda/root" \
    --prefix "$dir/env" --override-channels --channel conda-forge --yes --quiet --file "$pins/conda.txt"
}

from_debian() {
  command -v apt-get > /dev/null || fail "$name comes from Debian's packages, and there is no apt-get here"
  local own=(-qq -o "Dir::State::Lists=$dir/apt/lists" -o "Dir::Cache=$dir/apt" -o "APT::Sandbox::User=$(id -un)") package
  mkdir -p apt/lists/partial
  apt-get "${own[@]}" update
  (cd apt && xargs apt-get "${own[@]}" download < "$pins/debian.txt")
  for package in apt/*.deb; do dpkg-deb --extract "$package" root; done
  rm -r apt
}

# These programs have most of Kubernetes among their dependencies, so they are compiled without optimisation, which is much
# quicker. They are vetted here and not by `make lint`, because go vet needs the same packages compiled.
from_go() {
  require_go
  local flags=(-C "$pins" -buildvcs=false -gcflags='all=-N -l -dwarf=false')
  export CGO_ENABLED=0 GOWORK=off GOGC=off GOMEMLIMIT=1500MiB
  go build "${flags[@]}" -ldflags='-s -w' -o "$dir/bin/$name" .
  go vet "${flags[@]}" .
}

from_all() {
  [ ! -e "$pins/conda.txt" ] || from_conda
  [ ! -e "$pins/debian.txt" ] || from_debian
  [ ! -e "$pins/requirements.txt" ] || from_pypi "$pins" venv
  [ ! -e "$pins/package-lock.json" ] || from_npm "$pins"
  [ ! -e "$pins/pom.xml" ] || from_maven "$pins"
  [ ! -e "$pins/go.mod" ] || from_go
}

[ -d "$pins" ] || fail "there is no crates/cluster-tests/tests/interop/tools/$name"
dir=$cache/software-$name-$(find "$pins" -maxdepth 1 -type f | sort | xargs cat | cksum | cut -d' ' -f1)
install_once "$dir" "$name" from_all
echo "$dir"
