name: Release
on:
  push: {tags: ["v*"]}
permissions: {contents: write, packages: write}
jobs:
  release:
    runs-on: ubuntu-latest
    env:
      # The repository variable IMAGE names where the image is to be published.
      IMAGE: ${{ vars.IMAGE }}
      GH_TOKEN: ${{ github.token }}
    steps:
      - uses: actions/checkout@v4
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95
      - name: Build the image, the chart and the programs
        run: |
          version=${GITHUB_REF_NAME#v}
          docker build -t "${IMAGE:?}:$version" .
          make dist DIST=dist
          sed "s|larder:$(sed -n 's/^appVersion: //p' charts/larder/Chart.yaml)|$IMAGE:$version|" install.yaml >dist/install.yaml
          sed -i "s|repository: larder|repository: $IMAGE|" charts/larder/values.yaml
          helm package charts/larder --version "$version" --app-version "$version" --destination dist
      - name: Publish them
        run: |
          echo "$GH_TOKEN" | docker login "${IMAGE%%/*}" --username "$GITHUB_ACTOR" --password-stdin
          docker push "$IMAGE:${GITHUB_REF_NAME#v}"
          gh release create "$GITHUB_REF_NAME" --generate-notes dist/*
