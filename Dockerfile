# One image for the coordinator, the nodes and the command line. The base needs Python 3.11 or later, and bash.
ARG BASE=python:3.12-slim-bookworm

FROM ${BASE} AS build
LABEL zigzag-store=build
WORKDIR /source
COPY . .
# .wheels is there only when docker/build-image has built the wheels outside. Then this needs no network.
RUN set -e; \
    python3 -m venv /opt/zigzag; \
    if [ -d .wheels ]; then \
        /opt/zigzag/bin/pip install --quiet --no-cache-dir --no-index --find-links .wheels zigzag-store; \
    else \
        apt-get update -qq; \
        apt-get install -qq --no-install-recommends gcc libc6-dev; \
        /opt/zigzag/bin/pip install --quiet --no-cache-dir --constraint constraints.txt .; \
    fi; \
    /opt/zigzag/bin/pip uninstall --quiet --yes pip setuptools; \
    install -m 755 docker/zigzag-entrypoint docker/zigzag-healthy /opt/zigzag/bin
# The kernel is optional to pip, so a failed compile would otherwise give an image that is quietly slow.
RUN /opt/zigzag/bin/python -c 'import zigzag_codec._native'

FROM ${BASE}
LABEL zigzag-store=image
# A new volume takes its owner and mode from the folder that it is mounted on.
RUN groupadd --gid 10001 zigzag \
    && useradd --uid 10001 --gid zigzag --no-log-init --home-dir /data --shell /usr/sbin/nologin zigzag \
    && install -d -m 700 -o zigzag -g zigzag /data /secret /master-key
COPY --from=build /opt/zigzag /opt/zigzag
ENV PATH=/opt/zigzag/bin:$PATH ZIGZAG_DIR=/data ZIGZAG_HOST=0.0.0.0 ZIGZAG_PORT=9000
USER 10001:10001
EXPOSE 9000
HEALTHCHECK --interval=5s --timeout=5s --retries=3 --start-period=300s CMD ["zigzag-healthy"]
ENTRYPOINT ["zigzag-entrypoint"]
CMD ["--help"]
