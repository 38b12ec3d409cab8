# Build from the repository's root: docker build -f deploy/Dockerfile -t fano:local .
FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN cargo build --release --locked && mkdir /data

FROM debian:bookworm-slim
COPY --from=build /src/target/release/fano /usr/local/bin/fano
COPY --from=build --chown=10001:10001 /data /data
USER 10001:10001
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s CMD ["fano", "health"]
ENV FANO_DIR=/data
VOLUME /data
EXPOSE 9000 9001 9010
ENTRYPOINT ["fano"]
