#!/usr/bin/env bash
# Usage: hack/consumer-tools.sh python|node|go|java|lint
# Other people's JWT libraries and linters, pinned in crates/cluster-tests/tests/consumers/tools and installed into the cache on first need.
#   python  prints the path of an interpreter that has them
#   node    prints the path of a node_modules; link it beside a copy of a script, since `import` ignores NODE_PATH
#   go      prints the path of the Go recipe, built
#   java    prints a class path
#   lint    lints all Python, JavaScript, Go and Java that git knows or would add, and type-checks what is not a test
set -euo pipefail
source "$(dirname "$0")/lib.sh"
cd "$hack/.."
root=$PWD
pins=$root/crates/cluster-tests/tests/consumers/tools
go_recipe=$root/examples/apps/mounted/go

# provide NAME INPUT...: sets `dir` to what install_NAME makes of these inputs, running it unless that is cached.
provide() {
  dir=$cache/consumers-$1-$({ cat "${@:2}"; [ "$1" != python ] || command -v python3; } | cksum | cut -d' ' -f1)
  install_once "$dir" "the $1 test tools" "install_$1"
}

# require COMMAND DEBIAN_PACKAGE
require() { command -v "$1" > /dev/null || hack/apt.sh "$2"; }

install_python() { from_pypi "$pins" "$dir"; }
install_node() { from_npm "$pins"; }
install_java() { from_maven "$pins"; }
install_go() {
  require_go
  GOWORK=off go build -C "$go_recipe" -buildvcs=false -o "$dir/tokens" .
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
  require_go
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
