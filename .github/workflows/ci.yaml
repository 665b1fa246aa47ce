# The same make targets as .ci/run, apart from interop-quick, which needs micromamba. Go builds the test control plane here.
name: CI

on:
  pull_request:
  push:
    branches: [main]
  # An advisory can appear with no change here.
  schedule:
    - cron: "17 4 * * 1"

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  make:
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    strategy:
      fail-fast: false
      matrix:
        targets: [lint audit, test model demo, test-oldest, install-check upgrade-check, e2e]
    env:
      REQUIRE_ADVISORIES: "1"
      TARGETS: ${{ matrix.targets }}
    steps:
      - uses: actions/checkout@v5
        with:
          # The upgrade test builds the first release.
          fetch-depth: 0
          persist-credentials: false
      - uses: actions/setup-go@v6
        with:
          go-version-file: hack/tools/kubernetes/go.mod
          cache: false
      - uses: actions/cache@v4
        with:
          path: ~/.cache/keywheel
          key: tools-${{ strategy.job-index }}-${{ hashFiles('hack/tool.sh', 'hack/tools/**', 'crates/cluster-tests/tests/*/tools/**') }}
      - name: Install Rust
        run: rustup toolchain install 1.95 --profile minimal --component clippy,rustfmt && rustup default 1.95
      - name: Install the audit's tools
        if: contains(matrix.targets, 'audit')
        run: |
          cargo install --locked "cargo-deny@$(cut -d= -f2 hack/tools/cargo-deny/conda.txt)"
          go install "github.com/rhysd/actionlint/cmd/actionlint@v$(cut -d= -f2 hack/tools/actionlint/conda.txt)"
      - name: Install the tool for the bill of materials
        if: contains(matrix.targets, 'install-check')
        run: go install "github.com/anchore/syft/cmd/syft@v$(cut -d= -f2 hack/tools/syft/conda.txt)"
      - run: xargs make <<< "$TARGETS"
