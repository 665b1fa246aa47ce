#!/usr/bin/env bash
# Usage: hack/apt.sh PACKAGE...
# Installs those of the Debian packages that are missing. Prints to stderr only, so callers can capture their own stdout.
set -euo pipefail
source "$(dirname "$0")/lib.sh"
exec >&2 < /dev/null

[ -z "${KEYWHEEL_NO_APT:-}" ] || exit 0
if ! command -v apt-get > /dev/null; then
  echo "This task needs the Debian packages: $*"
  echo "There is no apt-get here. Install their equivalents, then run it again with KEYWHEEL_NO_APT=1."
  exit 1
fi

find_missing() {
  missing=()
  for package; do
    [ "$(dpkg-query --show --showformat '${db:Status-Status}' "$package" 2> /dev/null)" = installed ] || missing+=("$package")
  done
}

find_missing "$@"
[ ${#missing[@]} -gt 0 ] || exit 0

# Tests run side by side, and a second `apt-get update` fails instead of waiting.
mkdir -p "$cache"
exec 9> "$cache/apt.lock"
flock 9
find_missing "$@"
[ ${#missing[@]} -gt 0 ] || exit 0

apt=(env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=600)
[ "$(id -u)" = 0 ] || apt=(sudo "${apt[@]}")
echo "Installing Debian packages: ${missing[*]}"
# Closing the lock keeps a daemon that a package starts from holding it.
"${apt[@]}" update 9>&-
"${apt[@]}" install --yes --no-install-recommends "${missing[@]}" 9>&- > /dev/null
