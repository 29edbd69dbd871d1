name: CI
on:
  push: {branches: [main]}
  pull_request:
permissions: {contents: read}
jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        # The upgrade test builds the last release.
        with: {fetch-depth: 0}
      - uses: mamba-org/setup-micromamba@v2
      - uses: actions/setup-go@v5
        with: {go-version-file: e2e/clients/go.mod, cache-dependency-path: e2e/clients/go.sum}
      - run: rustup toolchain install 1.95 --profile default && rustup default 1.95
      - uses: helm/kind-action@v1
        with: {cluster_name: larder, config: e2e/kind.yaml}
      - run: .ci/run
        env:
          CONTEXT: kind-larder
          LOAD: kind load image-archive --name larder
