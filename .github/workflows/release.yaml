name: Release
on:
  push: {tags: ["v*"]}
permissions: {contents: read}
env:
  # The repository variable IMAGE names where the image is to be published.
  REPOSITORY: ${{ vars.IMAGE }}
jobs:
  build:
    strategy:
      matrix:
        include:
          - {architecture: amd64, runner: ubuntu-24.04}
          - {architecture: arm64, runner: ubuntu-24.04-arm}
    runs-on: ${{ matrix.runner }}
    # Programs need the glibc that they were built with, and the runners' is later than Debian 12's.
    container: rust:1.95-bookworm
    env:
      ARCHITECTURE: ${{ matrix.architecture }}
    steps:
      - uses: actions/checkout@v4
      - name: Build the programs and the image
        run: |
          make dist DIST=dist
          make image IMAGE="${REPOSITORY:?}:${GITHUB_REF_NAME#v}-$ARCHITECTURE" ARCHIVE="dist/larder-image-$ARCHITECTURE.tar"
      - name: Check that they run on Debian 12
        run: scripts/glibc 2.36 target/release/larder target/release/kubectl-larder target/release/larder-sidecar target/release/larder-operator
      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.architecture }}
          path: dist
  publish:
    needs: build
    runs-on: ubuntu-latest
    permissions: {contents: write, packages: write}
    env:
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/download-artifact@v4
        with: {path: dist, merge-multiple: true}
      - name: Publish one image for both architectures
        run: |
          image=$REPOSITORY:${GITHUB_REF_NAME#v}
          echo "$GH_TOKEN" | docker login "${REPOSITORY%%/*}" --username "$GITHUB_ACTOR" --password-stdin
          for architecture in amd64 arm64; do
            docker load --input "dist/larder-image-$architecture.tar"
            docker push "$image-$architecture"
          done
          docker buildx imagetools create --tag "$image" "$image-amd64" "$image-arm64"
      - name: Publish the chart and the programs
        run: |
          version=${GITHUB_REF_NAME#v}
          sed "s|larder:$(sed -n 's/^appVersion: //p' charts/larder/Chart.yaml)|$REPOSITORY:$version|" install.yaml >dist/install.yaml
          sed -i "s|repository: larder|repository: $REPOSITORY|" charts/larder/values.yaml
          helm package charts/larder --version "$version" --app-version "$version" --destination dist
          gh release create "$GITHUB_REF_NAME" --generate-notes dist/*
