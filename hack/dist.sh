#!/usr/bin/env bash
# Usage: hack/dist.sh
# Builds what a release ships into target/dist, for this machine's architecture. It publishes nothing.
set -euo pipefail
source "$(dirname "$0")/lib.sh"
cd "$hack/.."
[ "$(uname)" = Linux ] || fail "the binary and the image are for Linux, so build them there"
hack/apt.sh buildah jq
need helm
need_program syft

version=$(sed -n 's/^appVersion: //p' charts/keywheel/Chart.yaml)
name=keywheel-$version-linux-$(uname -m) dist=$PWD/target/dist work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
hack/static-binary.sh target/image
[ "$(target/image/keywheel --version)" = "keywheel $version" ] || fail "Cargo.toml and Chart.yaml have different versions"
rm -rf "$dist"
mkdir "$dist"

cp target/image/keywheel "$dist/$name"
cp deploy/keywheel.yaml "$dist/keywheel-$version.yaml"
helm package charts/keywheel --destination "$dist" > /dev/null

image=localhost/keywheel:$version storage=(--storage-driver=vfs --root="$work/images" --runroot="$work/run")
buildah "${storage[@]}" build --quiet --pull-never --isolation=chroot --build-context=binary=target/image --tag="$image" . > /dev/null
buildah "${storage[@]}" push --quiet "$image" "docker-archive:$dist/$name.image.tar:$image"

# Cargo.lock also has the crates of the tests and of other platforms, so the bill of materials is cut to those that are linked.
cargo tree --locked --package keywheel --edges normal,no-proc-macro --prefix none --format '{p}' | awk '{print $1 "@" substr($2, 2)}' > "$work/linked"
SYFT_CHECK_FOR_APP_UPDATE=false SYFT_FILE_METADATA_SELECTION=none \
  syft scan file:Cargo.lock --quiet --source-name keywheel --source-version "$version" --output cyclonedx-json |
  jq --rawfile linked "$work/linked" '
    .components |= map(select("\(.name)@\(.version)" | IN($linked | split("\n")[]))) | [.components[]["bom-ref"]] as $refs |
    .dependencies |= map(select(.ref | IN($refs[])) | .dependsOn |= map(select(IN($refs[]))))' > "$dist/$name.cdx.json"

cd "$dist"
sha256sum -- * > "$work/SHA256SUMS"
cp "$work/SHA256SUMS" .
ls -l "$dist"
