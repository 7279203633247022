# Stands in for the official postgres image where that can't be pulled. The test fills `root` from Debian's package.
FROM zigzag-store-base:local
COPY root /
RUN useradd --system postgres && install -d -o postgres /var/lib/postgresql/data /run/postgresql
ENV PATH=/opt/postgres/bin:$PATH LD_LIBRARY_PATH=/opt/postgres/lib PGDATA=/var/lib/postgresql/data
USER postgres
STOPSIGNAL SIGINT
CMD set -e; \
    if [ ! -e "$PGDATA/PG_VERSION" ]; then \
        initdb --username "$POSTGRES_USER" --auth "$POSTGRES_HOST_AUTH_METHOD" --encoding UTF8; \
        echo "CREATE DATABASE $POSTGRES_USER" | postgres --single postgres; \
    fi; \
    exec postgres
