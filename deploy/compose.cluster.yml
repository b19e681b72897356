# NOT RUN: three Qdrant nodes, two bank services and a balancer. docs/service.md says how to start it.
# On one machine it only shows the wiring. To outlast a machine, each node needs its own.
name: rlc-bank-cluster

x-qdrant: &qdrant
  image: qdrant/qdrant:v1.19.0
  restart: unless-stopped
  environment:
    QDRANT__CLUSTER__ENABLED: "true"
    QDRANT__SERVICE__API_KEY: ${QDRANT_API_KEY:?put a random QDRANT_API_KEY in .env}
    QDRANT__TELEMETRY_DISABLED: "true"
  healthcheck:
    test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/6333 && printf 'GET /readyz HTTP/1.0\\r\\n\\r\\n' >&3 && grep -q ' 200 ' <&3"]
    interval: 5s
    retries: 24

x-bank: &bank
  build: ..
  restart: unless-stopped
  depends_on: # collections get their copies when they are made, so all nodes must have joined by then
    qdrant-1: {condition: service_healthy}
    qdrant-2: {condition: service_healthy}
    qdrant-3: {condition: service_healthy}
  environment:
    RLC_QDRANT: http://qdrant-1:6333,http://qdrant-2:6333,http://qdrant-3:6333
    RLC_QDRANT_REPLICAS: "3"
    QDRANT_API_KEY: ${QDRANT_API_KEY}
    RLC_TOKENS: /run/secrets/tokens
    RLC_METRICS: 0.0.0.0:9464
  secrets: [tokens]
  stop_grace_period: 30s

services:
  qdrant-1:
    <<: *qdrant
    command: ./qdrant --uri http://qdrant-1:6335
    volumes: [qdrant-1:/qdrant/storage, snapshots-1:/qdrant/snapshots]

  qdrant-2:
    <<: *qdrant
    command: ./qdrant --bootstrap http://qdrant-1:6335 --uri http://qdrant-2:6335
    volumes: [qdrant-2:/qdrant/storage, snapshots-2:/qdrant/snapshots]
    depends_on:
      qdrant-1: {condition: service_started}

  qdrant-3:
    <<: *qdrant
    command: ./qdrant --bootstrap http://qdrant-1:6335 --uri http://qdrant-3:6335
    volumes: [qdrant-3:/qdrant/storage, snapshots-3:/qdrant/snapshots]
    depends_on:
      qdrant-1: {condition: service_started}

  bank-1: *bank
  bank-2: *bank

  balancer:
    image: nginx:1.22
    restart: unless-stopped
    depends_on:
      bank-1: {condition: service_healthy}
      bank-2: {condition: service_healthy}
    volumes: [./nginx.conf:/etc/nginx/conf.d/default.conf:ro]
    ports:
      - ${RLC_PUBLISH:-127.0.0.1:50051}:50051

volumes:
  qdrant-1:
  qdrant-2:
  qdrant-3:
  snapshots-1:
  snapshots-2:
  snapshots-3:

secrets:
  tokens:
    file: ../tokens.toml
