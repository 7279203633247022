# A coordinator and seven nodes on one machine. docs/compose.md is its manual.

x-service: &service
  image: ${ZIGZAG_IMAGE:-zigzag-store:local}
  pull_policy: never
  init: true
  restart: unless-stopped
  stop_grace_period: 30s  # Running requests get 20 seconds to finish.
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  # Docker would ask the outside world for a stopped container's name, which is slow and may even get an answer.
  dns: 127.0.0.1
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-node: &node
  <<: *service
  environment:
    ZIGZAG_COORDINATOR: http://coordinator:9000
    ZIGZAG_SECRET_FILE: /secret/cluster

services:
  coordinator:
    <<: *service
    command: coordinator
    environment:
      ZIGZAG_SECRET_FILE: /secret/cluster
      ZIGZAG_MASTER_KEY_FILE: /master-key/key
      ZIGZAG_ACCESS_KEY: ${ZIGZAG_ACCESS_KEY:-}
      ZIGZAG_SECRET_KEY: ${ZIGZAG_SECRET_KEY:-}
      ZIGZAG_BUCKETS: ${ZIGZAG_BUCKETS:-}
      ZIGZAG_DEAD_AFTER: ${ZIGZAG_DEAD_AFTER:-15}
      ZIGZAG_K: ${ZIGZAG_K:-4}
      ZIGZAG_PARITIES: ${ZIGZAG_PARITIES:-2}
    ports: ["127.0.0.1:${ZIGZAG_PORT:-9000}:9000"]
    volumes: ["coordinator:/data", "secret:/secret", "master-key:/master-key"]
    # So it is stopped first, and the requests that it is finishing still have their nodes.
    depends_on: [node1, node2, node3, node4, node5, node6, node7]

  node1:
    <<: *node
    build: .  # The first service to start builds the image for all.
    command: node --name node1 --url http://node1:9000
    volumes: ["node1:/data", "secret:/secret:ro"]

  node2:
    <<: *node
    command: node --name node2 --url http://node2:9000
    volumes: ["node2:/data", "secret:/secret:ro"]

  node3:
    <<: *node
    command: node --name node3 --url http://node3:9000
    volumes: ["node3:/data", "secret:/secret:ro"]

  node4:
    <<: *node
    command: node --name node4 --url http://node4:9000
    volumes: ["node4:/data", "secret:/secret:ro"]

  node5:
    <<: *node
    command: node --name node5 --url http://node5:9000
    volumes: ["node5:/data", "secret:/secret:ro"]

  node6:
    <<: *node
    command: node --name node6 --url http://node6:9000
    volumes: ["node6:/data", "secret:/secret:ro"]

  node7:
    <<: *node
    command: node --name node7 --url http://node7:9000
    volumes: ["node7:/data", "secret:/secret:ro"]

volumes:
  secret:  # Apart from the catalog, because recovering a lost catalog takes the secret.
  master-key:  # BACK IT UP: encrypted objects are lost with it. No node may mount it.
  coordinator:
  node1:
  node2:
  node3:
  node4:
  node5:
  node6:
  node7:
