# Keeps the catalog in PostgreSQL, and adds a second coordinator:
#     docker compose -f docker-compose.yml -f docker-compose.postgres.yml up -d

x-catalog: &catalog
  ZIGZAG_DATABASE: postgresql://zigzag@/zigzag?host=/run/postgresql

x-node: &node
  environment:
    ZIGZAG_COORDINATOR: http://coordinator:9000,http://coordinator2:9000

services:
  # It has no network, and so no password to keep: only a container that mounts its socket can reach it.
  postgres:
    image: ${ZIGZAG_POSTGRES_IMAGE:-postgres:17-bookworm}
    restart: unless-stopped
    network_mode: none
    shm_size: 256m
    environment:
      POSTGRES_USER: zigzag
      POSTGRES_HOST_AUTH_METHOD: trust
    volumes: ["postgres:/var/lib/postgresql/data", "postgres-socket:/run/postgresql"]
    healthcheck:
      # Not over the socket, where the image's temporary first-start server answers too.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, zigzag]
      interval: 5s
      start_period: 300s

  coordinator:
    environment: *catalog
    volumes: ["postgres-socket:/run/postgresql:ro"]
    depends_on:
      postgres: {condition: service_healthy}

  coordinator2:
    image: ${ZIGZAG_IMAGE:-zigzag-store:local}
    pull_policy: never
    init: true
    restart: unless-stopped
    stop_grace_period: 30s
    read_only: true
    tmpfs: [/tmp]
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    dns: 127.0.0.1
    logging:
      driver: json-file
      options: {max-size: 10m, max-file: "3"}
    command: coordinator
    environment:
      <<: *catalog
      ZIGZAG_SECRET_FILE: /secret/cluster
      ZIGZAG_MASTER_KEY_FILE: /master-key/key
      ZIGZAG_DEAD_AFTER: ${ZIGZAG_DEAD_AFTER:-15}
      ZIGZAG_K: ${ZIGZAG_K:-4}
      ZIGZAG_PARITIES: ${ZIGZAG_PARITIES:-2}
    ports: ["127.0.0.1:${ZIGZAG_PORT2:-9001}:9000"]
    volumes: ["secret:/secret:ro", "master-key:/master-key", "postgres-socket:/run/postgresql:ro"]
    depends_on:
      coordinator: {condition: service_healthy}  # That one generates the secret, and sets the keys.

  node1: *node
  node2: *node
  node3: *node
  node4: *node
  node5: *node
  node6: *node
  node7: *node

volumes:
  postgres:
  postgres-socket:
