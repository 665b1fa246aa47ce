#!/usr/bin/env bash
# Usage: hack/earlier-release.sh COMMIT
# Prints a folder with that commit's chart in charts/keywheel and its binary in bin/keywheel. It builds those from
# git on first need.
set -euo pipefail
cd "$(dirname "$0")/.."
commit=${1:?usage: hack/earlier-release.sh COMMIT}
dir=$PWD/target/releases/$commit

if [ ! -x "$dir/bin/keywheel" ]; then
  git cat-file -e "$commit" || { echo "This clone lacks the commit $commit; run: git fetch --unshallow" >&2 && exit 1; }
  mkdir -p "$dir"
  git archive "$commit" | tar -x -C "$dir"
  # Cargo would otherwise take it for a member of the workspace that it lies in.
  grep -qx '\[workspace\]' "$dir/Cargo.toml" || printf '\n[workspace]\n' >> "$dir/Cargo.toml"
  # The build has a folder of its own, so that it replaces no binary that other tests are running.
  cargo install --locked --debug --path "$dir" --root "$dir" --target-dir "$dir/target" >&2
  rm -r "$dir/target"
fi
echo "$dir"
