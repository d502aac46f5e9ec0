# Needs three secrets, in the environment or in .env. The passwords go into URLs, so use letters and digits.
# docs/operator/operations.md shows how to make them.
name: neurobeat

x-neurobeat: &neurobeat
  build: .
  restart: unless-stopped
  depends_on:
    redis: { condition: service_healthy }
    postgres: { condition: service_healthy }

x-storage: &storage
  NEUROBEAT_REDIS_URL: redis://:${REDIS_PASSWORD:?set REDIS_PASSWORD}@redis:6379
  NEUROBEAT_DATABASE_URL: postgresql://neurobeat:${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}@postgres:5432/neurobeat

x-worker: &worker
  <<: *neurobeat
  environment: *storage
  # Workers have no port. The API's /readyz answers for them.
  healthcheck: { disable: true }
  init: true

services:
  api:
    <<: *neurobeat
    command: [serve, --no-workers]
    environment:
      <<: *storage
      NEUROBEAT_ADMIN_TOKEN: ${NEUROBEAT_ADMIN_TOKEN:?set NEUROBEAT_ADMIN_TOKEN}
    ports: ["127.0.0.1:8000:8000"]

  monitor:
    <<: *worker
    command: [worker, monitor]

  fitter:
    <<: *worker
    command: [worker, fitter]

  recorder:
    <<: *worker
    command: [worker, recorder]

  redis:
    image: redis:7.2-alpine
    restart: unless-stopped
    command:
      - redis-server
      - --appendonly
      - "yes"
      - --appendfsync
      - always
      - --requirepass
      - ${REDIS_PASSWORD:?set REDIS_PASSWORD}
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set REDIS_PASSWORD}
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
    volumes: ["redis:/data"]

  postgres:
    image: postgres:17-alpine
    restart: unless-stopped
    environment:
      POSTGRES_USER: neurobeat
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD}
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, neurobeat]
      interval: 5s
    volumes: ["postgres:/var/lib/postgresql/data"]

volumes:
  redis:
  postgres:
