#!/usr/bin/env bash
# Usage: hack/consumer-tools.sh python|node|go|java|lint
# Other people's JWT libraries and linters, pinned in crates/cluster-tests/tests/consumers/tools and installed into the cache on first need.
#   python  prints the path of an interpreter that has them
#   node    prints the path of a node_modules; link it beside a copy of a script, since `import` ignores NODE_PATH
#   go      prints the path of the Go recipe, built
#   java    prints a class path
#   lint    lints all Python, JavaScript, Go and Java that git knows or would add, and type-checks what is not a test
set -euo pipefail
cd "$(dirname "$0")/.."
root=$PWD
pins=$root/crates/cluster-tests/tests/consumers/tools
go_recipe=$root/examples/apps/mounted/go
cache=${KEYWHEEL_CACHE:-${XDG_CACHE_HOME:-$HOME/.cache}/keywheel}

# provide NAME INPUT...: sets `dir` to what install_NAME makes of these inputs, running it unless that is cached.
provide() {
  dir=$cache/consumers-$1-$({ cat "${@:2}"; [ "$1" != python ] || command -v python3; } | cksum | cut -d' ' -f1)
  [ ! -e "$dir/.complete" ] || return 0
  mkdir -p "$cache"
  {
    if command -v flock > /dev/null; then flock 9; fi
    if [ ! -e "$dir/.complete" ]; then
      echo "Installing the $1 test tools into $dir."
      # A virtual environment cannot be moved, so a marker stands in for the usual rename.
      rm -rf "$dir"
      mkdir "$dir"
      "install_$1" 9>&-
      touch "$dir/.complete"
    fi
  } >&2 < /dev/null 9> "$dir.lock"
}

# require COMMAND DEBIAN_PACKAGE
require() { command -v "$1" > /dev/null || hack/apt.sh "$2"; }

# Debian's own Go and Node.js are too old.
require_recent() {
  command -v "$1" > /dev/null || { echo "hack/consumer-tools.sh: install $2, then run this again" >&2; exit 1; }
}

install_python() {
  python3 -c 'import ensurepip' 2> /dev/null || hack/apt.sh python3-venv
  python3 -m venv "$dir"
  "$dir/bin/pip" install --quiet --disable-pip-version-check --requirement "$pins/requirements.txt"
}

install_node() {
  require_recent npm "Node.js 20.19 or later (https://nodejs.org)"
  cp "$pins"/package{,-lock}.json "$dir"
  (cd "$dir" && npm ci --ignore-scripts --no-audit --no-fund --loglevel=error)
}

install_go() {
  require_recent go "Go (https://go.dev/dl)"
  GOWORK=off go build -C "$go_recipe" -buildvcs=false -o "$dir/tokens" .
}

install_java() {
  require mvn maven
  cp "$pins/pom.xml" "$dir"
  mvn --batch-mode --quiet --file "$dir/pom.xml" dependency:copy-dependencies -DoutputDirectory="$dir/lib"
}

use_python() { require python3 python3; provide python "$pins/requirements.txt"; }
use_node() { provide node "$pins/package-lock.json"; }
use_java() { require javac default-jdk-headless; provide java "$pins/pom.xml"; }

# find_files PATTERN...: sets `files`, and `sources` to those that are not tests.
find_files() {
  local file
  files=() sources=()
  git ls-files -z --cached --others --exclude-standard -- "$@" > "$work/list"
  while IFS= read -r -d '' file; do
    [ -f "$file" ] || continue
    files+=("$file")
    [[ $file == tests/* || $file == crates/cluster-tests/* || $file == crates/testkit/* ]] || sources+=("$file")
  done < "$work/list"
}

lint_python() {
  local file
  use_python
  find_files '*.py'
  "$dir/bin/ruff" check --no-cache --config "$pins/ruff.toml" -- "${files[@]}"
  "$dir/bin/ruff" format --diff --no-cache --config "$pins/ruff.toml" -- "${files[@]}"
  # One at a time, because scripts in different folders may share a name.
  for file in "${sources[@]}"; do "$dir/bin/mypy" --strict --cache-dir "$dir/mypy-cache" -- "$file"; done
}

lint_node() {
  use_node
  find_files '*.js' '*.mjs' '*.cjs' '*.ts' '*.mts'
  mkdir "$work/node"
  tar -c -f - -- "${files[@]}" | tar -x -f - -C "$work/node"
  ln -s "$dir/node_modules" "$work/node"
  (
    cd "$work/node"
    node_modules/.bin/eslint --max-warnings 0 --config "${pins#"$root/"}/eslint.config.mjs" .
    node_modules/.bin/tsc --noEmit --strict --allowJs --checkJs --module nodenext --target es2023 --types node \
      "${sources[@]}"
  )
}

lint_go() {
  local folder
  require_recent go "Go (https://go.dev/dl)"
  find_files '*.go'
  gofmt -d "${files[@]}" | diff - /dev/null
  dirname "${files[@]}" | sort -u | while IFS= read -r folder; do
    # To vet a program of `make interop` takes minutes of compiling, so hack/software.sh does it when it builds one.
    [[ $folder == crates/cluster-tests/tests/interop/tools/* ]] || (cd "$folder" && GOWORK=off go vet ./*.go)
  done
}

lint_java() {
  local spring
  use_java
  # One of the programs of `make interop` is a Spring app.
  spring=$(hack/software.sh spring-webflux)
  find_files '*.java'
  javac -Xlint:all -Werror -cp "$dir/lib/*:$spring/lib/*" -d "$work/classes" "${files[@]}"
}

case ${1:-} in
  python) use_python; echo "$dir/bin/python" ;;
  node) use_node; echo "$dir/node_modules" ;;
  go) provide go "$go_recipe"/{go.mod,go.sum,*.go}; echo "$dir/tokens" ;;
  java) use_java; echo "$dir/lib/*" ;;
  lint)
    work=$(mktemp -d)
    trap 'rm -rf "$work"' EXIT
    for language in python node go java; do
      "lint_$language"
      echo "$language: ${#files[@]} files are clean"
    done
    ;;
  *) echo "usage: hack/consumer-tools.sh python|node|go|java|lint" >&2; exit 2 ;;
esac
