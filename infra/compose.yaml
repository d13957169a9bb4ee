# A Prefect server and a worker on one machine:
#   PREFECT_AUTH=name:password docker compose -f infra/compose.yaml up --build
# Lakes go in the volume at /home/cpd/lakes, or on S3 with the AWS variables of your shell.
name: cpd

x-image: &image
  build:
    context: ..
    dockerfile: infra/Dockerfile
  restart: unless-stopped
  cap_drop: [ALL]

services:
  server:
    <<: *image
    command: [prefect, server, start, --host, 0.0.0.0]
    environment:
      PREFECT_SERVER_API_AUTH_STRING: ${PREFECT_AUTH:?set PREFECT_AUTH to name:password}
      PREFECT_SERVER_UI_API_URL: http://127.0.0.1:4200/api
    ports:
      - 127.0.0.1:4200:4200
    volumes:
      - prefect:/home/cpd/.prefect
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 10s
      start_period: 60s

  worker:
    <<: *image
    depends_on:
      server:
        condition: service_healthy
    environment:
      PREFECT_API_URL: http://server:4200/api
      PREFECT_API_AUTH_STRING: ${PREFECT_AUTH:?set PREFECT_AUTH to name:password}
      AWS_ACCESS_KEY_ID:
      AWS_SECRET_ACCESS_KEY:
      AWS_SESSION_TOKEN:
      AWS_DEFAULT_REGION:
      AWS_ENDPOINT_URL:
      EARTHDATA_TOKEN:
      EARTHDATA_USERNAME:
      EARTHDATA_PASSWORD:
    volumes:
      - lakes:/home/cpd/lakes

volumes:
  prefect:
  lakes:
