# Build from the repository's root: docker build -f deploy/Dockerfile -t fano:local .
ARG RUST_IMAGE=rust:1.95-slim-bookworm
ARG DEBIAN_IMAGE=debian:bookworm-slim

FROM $RUST_IMAGE AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked && mkdir -p /out/data && mv target/release/fano /out && rm -r target

FROM $DEBIAN_IMAGE
# `serve --peers` runs etcd, and `import` needs the authorities to reach a store over TLS.
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates etcd-server \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build /out/fano /usr/local/bin/fano
COPY --from=build --chown=10001:10001 /out/data /data
USER 10001:10001
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s CMD ["fano", "health"]
ENV FANO_DIR=/data
VOLUME /data
EXPOSE 9000 9001 9010
ENTRYPOINT ["fano"]
CMD ["serve", "--listen", "0.0.0.0:9000", "--admin-listen", "0.0.0.0:9001"]
