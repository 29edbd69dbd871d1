SEED ?= 0
SEEDS ?= 100000
TARGET := $(or $(CARGO_TARGET_DIR),target)

.PHONY: run test e2e lint crds simulate bench bench-kubernetes

# Further flags go in ARGS, as in: make run ARGS='--port 7379'
run:
	cargo build --locked -p larder -p larder-sidecar
	$(TARGET)/debug/larder dev -f examples/shop.yaml $(ARGS)

test:
	scripts/need redis-cli=redis-tools 'initdb,/usr/lib/postgresql/*/bin/initdb=postgresql'
	cargo build --locked --workspace --bins --tests
	cargo test --locked --workspace

# On the bundled test cluster, or with CONTEXT and LOAD on another: see docs/testing.md.
e2e:
	e2e/run test

lint:
	scripts/need shellcheck=shellcheck go=golang-go
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --workspace --test kubernetes -- -D warnings
	shellcheck .ci/run scripts/* e2e/run e2e/cluster/build e2e/cluster/cluster
	cd e2e/cluster && test -z "$$(gofmt -l .)" && CGO_ENABLED=0 go vet ./...

crds:
	LARDER_WRITE_CRDS=1 cargo test --locked --workspace --test manifests

simulate:
	cargo run --locked --profile simulation -p larder-simulation -- --seed $(SEED) --count $(SEEDS) $(ARGS)

# For hit ratios too, give a folder of traces in TRACES.
bench:
	scripts/need nft=nftables ss=iproute2
	cargo build --locked --release --workspace --bins --bench '*'
	cargo bench --locked --workspace --bench '*'
	$(TARGET)/release/larder-engine-bench throughput
	$(TARGET)/release/larder-engine-bench growth
	$(if $(TRACES),$(TARGET)/release/larder-engine-bench hits $(TRACES))

bench-kubernetes:
	e2e/run bench
