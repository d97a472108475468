# Five rex replicas and a Redis gateway. Run first-start.sh once.
#
# `up` after a change, `restart` and `down` restart every replica at once, which erases the data.
# Name one replica at a time, after: docker compose run --rm admin status --wait --can-stop ID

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

  replica-2:
    <<: *rexkv
    command: serve --config /cluster/replica-2.toml --http 0.0.0.0:9400
    volumes:
      - ./cluster/ca.pem:/cluster/ca.pem:ro
      - ./cluster/replica-2.toml:/cluster/replica-2.toml:ro
      - ./cluster/replica-2.pem:/cluster/replica-2.pem:ro
      - ./cluster/replica-2.key:/cluster/replica-2.key:ro

  replica-3:
    <<: *rexkv
    command: serve --config /cluster/replica-3.toml --http 0.0.0.0:9400
    volumes:
      - ./cluster/ca.pem:/cluster/ca.pem:ro
      - ./cluster/replica-3.toml:/cluster/replica-3.toml:ro
      - ./cluster/replica-3.pem:/cluster/replica-3.pem:ro
      - ./cluster/replica-3.key:/cluster/replica-3.key:ro

  replica-4:
    <<: *rexkv
    command: serve --config /cluster/replica-4.toml --http 0.0.0.0:9400
    volumes:
      - ./cluster/ca.pem:/cluster/ca.pem:ro
      - ./cluster/replica-4.toml:/cluster/replica-4.toml:ro
      - ./cluster/replica-4.pem:/cluster/replica-4.pem:ro
      - ./cluster/replica-4.key:/cluster/replica-4.key:ro

  replica-5:
    <<: *rexkv
    command: serve --config /cluster/replica-5.toml --http 0.0.0.0:9400
    volumes:
      - ./cluster/ca.pem:/cluster/ca.pem:ro
      - ./cluster/replica-5.toml:/cluster/replica-5.toml:ro
      - ./cluster/replica-5.pem:/cluster/replica-5.pem:ro
      - ./cluster/replica-5.key:/cluster/replica-5.key:ro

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
