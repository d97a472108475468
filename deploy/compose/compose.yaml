# Five hybrid replicas and a Redis gateway. Run first-start.sh once.
#
# Each replica's sealed log is in ./cluster/data-N, so the data outlives `down` and `up`.

x-rexkv: &rexkv
  image: ${REXKV_IMAGE:-rexkv:0.1.0}
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [replicas]
  restart: unless-stopped

# A container sees only its own key. It reads a changed file when it restarts.
services:
  replica-1:
    <<: *rexkv
    command: serve --config /cluster/replica-1.toml --http 0.0.0.0:9400
    volumes:
      - ./cluster/ca.pem:/cluster/ca.pem:ro
      - ./cluster/replica-1.toml:/cluster/replica-1.toml:ro
      - ./cluster/replica-1.pem:/cluster/replica-1.pem:ro
      - ./cluster/replica-1.key:/cluster/replica-1.key:ro
      - ./cluster/replica-1.seal:/cluster/replica-1.seal:ro
      - ./cluster/data-1:/cluster/data-1

  replica-2:
    <<: *rexkv
    command: serve --config /cluster/replica-2.toml --http 0.0.0.0:9400
    volumes:
      - ./cluster/ca.pem:/cluster/ca.pem:ro
      - ./cluster/replica-2.toml:/cluster/replica-2.toml:ro
      - ./cluster/replica-2.pem:/cluster/replica-2.pem:ro
      - ./cluster/replica-2.key:/cluster/replica-2.key:ro
      - ./cluster/replica-2.seal:/cluster/replica-2.seal:ro
      - ./cluster/data-2:/cluster/data-2

  replica-3:
    <<: *rexkv
    command: serve --config /cluster/replica-3.toml --http 0.0.0.0:9400
    volumes:
      - ./cluster/ca.pem:/cluster/ca.pem:ro
      - ./cluster/replica-3.toml:/cluster/replica-3.toml:ro
      - ./cluster/replica-3.pem:/cluster/replica-3.pem:ro
      - ./cluster/replica-3.key:/cluster/replica-3.key:ro
      - ./cluster/replica-3.seal:/cluster/replica-3.seal:ro
      - ./cluster/data-3:/cluster/data-3

  replica-4:
    <<: *rexkv
    command: serve --config /cluster/replica-4.toml --http 0.0.0.0:9400
    volumes:
      - ./cluster/ca.pem:/cluster/ca.pem:ro
      - ./cluster/replica-4.toml:/cluster/replica-4.toml:ro
      - ./cluster/replica-4.pem:/cluster/replica-4.pem:ro
      - ./cluster/replica-4.key:/cluster/replica-4.key:ro
      - ./cluster/replica-4.seal:/cluster/replica-4.seal:ro
      - ./cluster/data-4:/cluster/data-4

  replica-5:
    <<: *rexkv
    command: serve --config /cluster/replica-5.toml --http 0.0.0.0:9400
    volumes:
      - ./cluster/ca.pem:/cluster/ca.pem:ro
      - ./cluster/replica-5.toml:/cluster/replica-5.toml:ro
      - ./cluster/replica-5.pem:/cluster/replica-5.pem:ro
      - ./cluster/replica-5.key:/cluster/replica-5.key:ro
      - ./cluster/replica-5.seal:/cluster/replica-5.seal:ro
      - ./cluster/data-5:/cluster/data-5

  # Applications join the network "apps" and reach gateway:6379, with TLS and the password.
  gateway:
    <<: *rexkv
    command: >
      gateway --config /cluster/client.toml --listen 0.0.0.0:6379 --http 0.0.0.0:9400
      --tls-cert /gateway/cert.pem --tls-key /gateway/key.pem --password-file /gateway/password
    networks: [replicas, apps]
    volumes:
      - ./cluster/ca.pem:/cluster/ca.pem:ro
      - ./cluster/client.toml:/cluster/client.toml:ro
      - ./cluster/client.pem:/cluster/client.pem:ro
      - ./cluster/client.key:/cluster/client.key:ro
      - ./cluster/gateway:/gateway:ro

  admin:
    <<: *rexkv
    profiles: [admin]
    restart: "no"
    environment: [REXKV_CONFIG=/cluster/admin.toml]
    volumes: [./cluster:/cluster]

networks:
  replicas: {internal: true}
  apps: {internal: true}
