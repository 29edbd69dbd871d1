SEED ?= 0
SEEDS ?= 100000
TARGET := $(or $(CARGO_TARGET_DIR),target)
CLIENTS := $(abspath $(TARGET))/clients
APPS := $(abspath $(TARGET))/apps
DIST ?= $(TARGET)/dist
VERSION := $(shell sed -n 's/^version = "\(.*\)"/\1/p' Cargo.toml)
IMAGE ?= larder:$(VERSION)
ARCHIVE ?= $(TARGET)/larder-image.tar
PROFILE ?= release
BUILT := $(TARGET)/$(PROFILE:dev=debug)
PARSER ?= resp
SECONDS ?= 60

.PHONY: run test test-servers apps upgrade e2e e2e-long soak lint packaging crds image dist simulate fuzz bench bench-kubernetes

# Further flags go in ARGS, as in: make run ARGS='--port 7379'
run:
	cargo build --locked --profile $(PROFILE) --workspace --bin larder --bin larder-sidecar
	$(BUILT)/larder dev -f examples/shop.yaml $(ARGS)

test:
	scripts/need redis-cli=redis-tools 'initdb,/usr/lib/postgresql/*/bin/initdb=postgresql' curl=curl \
		pgbouncer,/usr/sbin/pgbouncer=pgbouncer chromium,google-chrome=chromium
	scripts/clients $(CLIENTS)
	cargo build --locked --workspace --bins --tests
	cargo test --locked --workspace

# Other versions of Postgres and Redis, Valkey, and other makers' object stores. It needs micromamba.
test-servers: DEV := cargo test --locked --workspace --test dev --
test-servers: TABLES := $(addprefix stores::,blame::no_sqlstate blame::one_key claims::on_one conformance connections costs::cold_rows expiry::a_row follow format heat::a_table_keeps indexes::a_table mapped model moving::it neighbours setups warm::a_table) released::
test-servers:
	scripts/need redis-cli=redis-tools curl=curl pgbouncer,/usr/sbin/pgbouncer=pgbouncer
	cargo build --locked --workspace --bins --test dev
	servers=$$(scripts/servers) && \
	LARDER_E2E_SERVERS=$$servers $(DEV) --ignored stores::services stores::format differential::kinds values::import keyspace::lua && \
	LARDER_E2E_POSTGRES=$$servers/postgresql-9.5 $(DEV) --ignored an_ancient_server && \
	LARDER_E2E_POSTGRES=$$servers/postgresql-12 SEED=100 $(DEV) $(TABLES) && \
	LARDER_E2E_POSTGRES=$$servers/postgresql-18 SEED=200 $(DEV) $(TABLES)

# Job queues, caches and locks in six languages, unchanged. Their linters are here since they need the libraries too.
apps:
	scripts/need redis-cli=redis-tools rubocop=rubocop phpcs=php-codesniffer \
		/usr/sbin/mariadbd=mariadb-server-core mariadb=mariadb-client-core
	scripts/clients $(CLIENTS)
	scripts/apps $(APPS)
	rubocop --cache false --disable-pending-cops e2e/apps/*.rb
	phpcs --standard=PSR12 --warning-severity=0 e2e/apps/*.php
	$(CLIENTS)/python/bin/mypy --strict --cache-dir $(APPS)/mypy --python-executable $(APPS)/python/bin/python \
		examples/jobs examples/mysql
	cargo build --locked --workspace --bins --test apps
	cargo test --locked --workspace --test apps

# From the last release to this tree, with processes. `make e2e-long` does it on Kubernetes.
upgrade:
	scripts/need 'initdb,/usr/lib/postgresql/*/bin/initdb=postgresql'
	cargo build --locked --workspace --bins --test upgrade
	released=$$(scripts/released) && LARDER_RELEASED=$$released cargo test --locked --workspace --test upgrade -- --nocapture --test-threads 1

# On the bundled test cluster, or with CONTEXT and LOAD on another: see docs/development.md.
e2e:
	e2e/run test

e2e-long:
	e2e/run long

soak:
	e2e/run soak

# The cluster is vetted with the flags of its build, so that nothing is compiled twice.
lint:
	scripts/need shellcheck=shellcheck luacheck=lua-check promtool=prometheus
	scripts/clients $(CLIENTS)
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	cargo clippy --locked --workspace --test kubernetes --test upgrade --test apps -- -D warnings
	shellcheck .ci/run scripts/* e2e/benches/zones e2e/run e2e/install e2e/cluster/build e2e/cluster/cluster
	cd e2e/cluster && test -z "$$(gofmt -l .)" && CGO_ENABLED=0 go vet -gcflags=all=-dwarf=false ./...
	cd e2e/clients && test -z "$$(gofmt -l .)" && CGO_ENABLED=0 go vet .
	cd e2e/apps/rueidis && test -z "$$(gofmt -l .)" && CGO_ENABLED=0 go vet .
	cd e2e && NODE_PATH=$(CLIENTS)/node_modules $(CLIENTS)/node_modules/.bin/eslint -c clients/eslint.config.js clients apps
	$(CLIENTS)/python/bin/ruff check --no-cache e2e/clients e2e/apps examples
	$(CLIENTS)/python/bin/mypy --strict --cache-dir $(CLIENTS)/mypy examples/guestbook/app.py
	promtool check rules charts/larder/files/alerts.yaml
	luacheck --std lua51 --quiet sidecar/redis/src/script/prelude.lua

# The workflows, and the chart under both major versions of Helm. It needs micromamba.
packaging:
	tools=$$(scripts/conda actionlint) && $$tools/actionlint
	for major in 3 4; do \
		tools=$$(scripts/conda kubernetes-helm=$$major) && $$tools/helm version --short && \
		PATH=$$tools:$$PATH scripts/chart || exit 1; \
	done

image:
	cargo build --locked --profile $(PROFILE) --workspace --bin larder-operator --bin larder-sidecar
	rm -rf $(TARGET)/image && scripts/rootfs $(TARGET)/image $(BUILT)/larder-operator $(BUILT)/larder-sidecar
	scripts/image $(IMAGE) $(TARGET)/image /usr/bin/larder-operator >$(ARCHIVE)
	@echo "$(IMAGE) is in $(ARCHIVE)"

crds:
	LARDER_WRITE_CRDS=1 cargo test --locked --workspace --test manifests

dist: NAME := larder-$(VERSION)-$(shell rustc --print host-tuple)
dist:
	cargo build --locked --release --workspace --bin larder --bin kubectl-larder --bin larder-sidecar
	rm -rf $(TARGET)/$(NAME) && mkdir -p $(TARGET)/$(NAME) $(DIST)
	cp $(addprefix $(TARGET)/release/,larder kubectl-larder larder-sidecar) examples/shop.yaml LICENSE $(TARGET)/$(NAME)
	tar -czf $(DIST)/$(NAME).tar.gz -C $(TARGET) $(NAME)

simulate:
	cargo run --locked --profile simulation -p larder-simulation -- --seed $(SEED) --count $(SEEDS) $(ARGS)

# PARSER is resp, cursor, archive, map, peer, dump, value, commands, script or libraries.
fuzz: HOST := $(shell rustc --print host-tuple)
fuzz: COVERAGE := level=4 inline-8bit-counters pc-table trace-compares
fuzz:
	RUSTFLAGS='-Cpasses=sancov-module $(COVERAGE:%=-Cllvm-args=-sanitizer-coverage-%)' \
		cargo build --locked --target $(HOST) -p larder-fuzz --features libfuzzer-sys
	mkdir -p $(TARGET)/corpus/$(PARSER)
	PARSER=$(PARSER) $(TARGET)/$(HOST)/debug/larder-fuzz -max_total_time=$(SECONDS) -timeout=20 -entropic_scale_per_exec_time=1 \
		-artifact_prefix=$(TARGET)/ $(TARGET)/corpus/$(PARSER)

# It needs micromamba. For hit ratios too, give a folder of traces in TRACES.
bench:
	scripts/need nft=nftables ss=iproute2 redis-benchmark=redis-tools nutcracker,/usr/sbin/nutcracker=nutcracker \
		'initdb,/usr/lib/postgresql/*/bin/initdb=postgresql'
	scripts/apps $(APPS)
	cargo build --locked --release --workspace --bins --bench '*'
	servers=$$(scripts/servers) && released=$$(scripts/released release) && \
	LARDER_E2E_SERVERS=$$servers LARDER_RELEASED=$$released cargo bench --locked --workspace --bench '*'
	$(TARGET)/release/larder-engine-bench throughput
	$(TARGET)/release/larder-engine-bench growth
	$(if $(TRACES),$(TARGET)/release/larder-engine-bench hits $(TRACES))

bench-kubernetes:
	e2e/run bench
