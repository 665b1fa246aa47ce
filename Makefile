# Each task installs or builds the tools that it needs. See hack/tool.sh for where they go, and how to bring your own.
# KUBERNETES_VERSION, such as 1.30, chooses the Kubernetes of every task that starts a cluster.

IMAGE ?= localhost/keywheel:$(shell sed -n 's/^appVersion: //p' charts/keywheel/Chart.yaml)
DOCKER ?= docker
# The oldest Kubernetes that the chart supports.
OLDEST_KUBERNETES := 1.30
# Every task builds the same workspace, so that none compiles what another has.
CARGO_TEST := cargo test --locked --workspace --no-fail-fast

.PHONY: help demo test test-oldest model interop interop-quick lint audit generate image static dist e2e install-check upgrade-check soak bench mutants fuzz tools

help: ## List these tasks
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "  %-14s %s\n", $$1, $$2}' Makefile

demo: ## Watch keys rotate on a throw-away local control plane
	@hack/demo.sh

# The suites that need more than Kubernetes, or that take long. Cargo.toml in crates/cluster-tests lists them too.
OTHER_SUITES := commands compatibility consumers e2e install interop interop-slow soak upgrade
SUITES := $(filter-out $(OTHER_SUITES),$(notdir $(patsubst %/main.rs,%,$(wildcard crates/cluster-tests/tests/*/main.rs tests/*/main.rs))))
TESTS ?= --lib $(SUITES:%=--test=%) --doc

# A suite spends much of its time waiting for deadlines, so two run at once.
# TESTS and TEST_NAMES narrow it. For example: make test TESTS=--test=pods TEST_NAMES=holds::
test: tools ## Run the tests that need nothing but Kubernetes
	$(CARGO_TEST) --no-run
	printf '%s\n' $(TESTS) | KEYWHEEL_ONLY_KUBERNETES=1 xargs -P 2 -I {} $(CARGO_TEST) --quiet {} -- $(TEST_NAMES)

# These suites depend on what Kubernetes says of pods and rollouts, and on which manifests it takes.
test-oldest: ## Run the tests of pods and the chart on the oldest supported Kubernetes
	$(MAKE) test KUBERNETES_VERSION=$(OLDEST_KUBERNETES) TESTS='--test=pods --test=chart'

model: ## Run the model check and the property test at their full size
	MODEL_DEPTH=1 CASES=24 $(CARGO_TEST) --lib -- --include-ignored

interop: interop-quick ## Rotate keys under other people's programs (Linux on x86-64, with micromamba and Go)
	$(CARGO_TEST) --test interop-slow -- --nocapture --test-threads=3 $(TEST_NAMES)

# For example: make interop-quick TEST_NAMES=vault
interop-quick: tools ## The same, for the programs that install and start in seconds
	$(CARGO_TEST) --test commands --test compatibility --test consumers -- $(TEST_NAMES)
	$(CARGO_TEST) --test interop -- --nocapture --test-threads=3 $(TEST_NAMES)

# rustls turns this feature on in the full build. Asking for it in the library's builds too saves compiling AWS-LC again.
LIBRARY := --package keywheel --lib --no-default-features --features aws-lc-rs/prebuilt-nasm

# --all-targets leaves out the suites that a bare `cargo test` does, so the kinds of target are named.
lint: ## Check the format of all code, lint it, and build its docs
	cargo fmt --all --check
	cargo clippy --locked --workspace --lib --bins --examples --benches --test '*' -- -D warnings
	cargo clippy --locked $(LIBRARY) -- -D warnings
	cargo clippy --locked $(LIBRARY) --features transit -- -D warnings
	RUSTDOCFLAGS='-D warnings' cargo doc --locked --workspace --no-deps --document-private-items
	hack/fuzz.sh lint
	@command -v shellcheck > /dev/null || hack/apt.sh shellcheck
	find . \( -name target -o -name node_modules -o -name .git \) -prune -o -name '*.sh' -print0 | xargs -0 shellcheck -x .ci/run
	"$$(hack/tool.sh helm)" lint --strict --kube-version $(OLDEST_KUBERNETES).0 charts/keywheel
	hack/consumer-tools.sh lint

audit: ## Check the dependencies' licences, sources and advisories, and lint the hosted workflow
	hack/audit.sh

generate: ## Write the CRD files, deploy/ and the manual's references from their sources
	hack/generate.sh

image: ## Build the image; IMAGE=registry/name:tag names it
	$(DOCKER) build --tag $(IMAGE) .

static: ## Build the image's binary without a container, into target/image (Linux)
	hack/static-binary.sh target/image

dist: ## Build what a release ships, into target/dist (Linux)
	hack/dist.sh

e2e: ## Rotate keys under real pods on a one-node cluster (Linux, as root)
	hack/e2e.sh

install-check: tools dist ## Install from a release's files, the packaged crates and git, and run what each gives
	$(CARGO_TEST) --test install -- --nocapture --test-threads=1

upgrade-check: tools ## Upgrade from each earlier release with live policies
	$(CARGO_TEST) --test upgrade -- --nocapture --test-threads=1

soak: tools ## Check both promises through thousands of rotations under random faults
	hack/cargo-static.sh test --package cluster-tests --test soak -- --nocapture

# BENCH_PARTS runs only those parts of benches/operator. For example: make bench BASELINE=../old/keywheel BENCH_PARTS=baseline
bench: tools ## Measure speed and memory (Linux); BASELINE=path/to/keywheel adds a comparison with that binary
	@[ -z "$$BASELINE" ] || { [ -f "$$BASELINE" ] && [ -x "$$BASELINE" ]; } || { echo "BASELINE must name a keywheel binary, and $$BASELINE is not a program." >&2; exit 1; }
	hack/cargo-static.sh bench --no-fail-fast --bench operator $(if $(BENCH_PARTS),-- $(BENCH_PARTS),--bench verify --bench serve)

mutants: ## Check that the model check and the property test find planted mistakes
	hack/mutants.sh

fuzz: ## Fuzz the parsers
	hack/fuzz.sh

tools: ## Fetch or build the test control plane, kubectl and Helm, unless they are cached
	@hack/tool.sh etcd kube-apiserver kube-controller-manager kubectl helm helm3 > /dev/null
