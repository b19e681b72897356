# The bank service on a Qdrant server. docs/service.md says how to make .env and tokens.toml.
services:
  qdrant:
    image: qdrant/qdrant:v1.19.0
    restart: unless-stopped
    environment:
      QDRANT__SERVICE__API_KEY: ${QDRANT_API_KEY:?put a random QDRANT_API_KEY in .env}
      QDRANT__TELEMETRY_DISABLED: "true"
    volumes:
      - qdrant:/qdrant/storage
      - snapshots:/qdrant/snapshots
    healthcheck:
      # The image has bash, but no curl.
      test:
        - CMD
        - bash
        - -c
        - exec 3<>/dev/tcp/127.0.0.1/6333 && printf 'GET /readyz HTTP/1.0\r\n\r\n' >&3 && grep -q ' 200 ' <&3
      interval: 5s
      timeout: 5s
      retries: 24

  bank:
    build: .
    restart: unless-stopped
    depends_on:
      qdrant:
        condition: service_healthy
    environment:
      RLC_QDRANT: http://qdrant:6333
      QDRANT_API_KEY: ${QDRANT_API_KEY}
      RLC_TOKENS: /run/secrets/tokens
      RLC_METRICS: 0.0.0.0:9464
    secrets:
      - tokens
    ports:
      - ${RLC_PUBLISH:-127.0.0.1:50051}:50051
    healthcheck:
      test: [CMD, rlc-bank, health]
      interval: 10s
      timeout: 10s
      start_period: 20s
    stop_grace_period: 30s

volumes:
  qdrant:
  snapshots:

secrets:
  tokens:
    file: tokens.toml
