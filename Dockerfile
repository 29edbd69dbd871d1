FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release -p larder-operator -p larder-sidecar \
 && scripts/rootfs /image target/release/larder-operator target/release/larder-sidecar

FROM scratch
COPY --from=build /image /
USER 65532:65532
ENTRYPOINT ["/usr/bin/larder-operator"]
