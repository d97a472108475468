#!/usr/bin/env bash
# Writes keys and configs to ./cluster, and starts and initialises the services of compose.yaml.
# It needs openssl, and root to give the files to the image's user.
set -euo pipefail
cd "$(dirname "$0")"

compose() {
    if docker compose version >/dev/null 2>&1; then docker compose "$@"; else docker-compose "$@"; fi
}

# This fails if a cluster has been set up here before.
mkdir cluster cluster/gateway cluster/data-{1..5}
(umask 077 && openssl rand -hex 32 >cluster/gateway/password)
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 3650 \
    -subj /CN=gateway -addext subjectAltName=DNS:gateway -addext basicConstraints=CA:FALSE \
    -keyout cluster/gateway/key.pem -out cluster/gateway/cert.pem
chown -R 65532:65532 cluster

# One host has every disk, so an admin's approval of a revival would protect nothing here.
compose run --rm -T admin new /cluster --mode hybrid --revive auto \
    --peers replica-1:7400,replica-2:7400,replica-3:7400,replica-4:7400,replica-5:7400
compose up -d replica-{1..5}
compose run --rm -T admin init --timeout 60s
# Only now does the gateway's config hold the cluster id.
compose up -d gateway
