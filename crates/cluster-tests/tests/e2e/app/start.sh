#!/bin/sh
# Serves with the keys in /keys: a mounted Secret, or else the two keys in the environment, which are read only now.
set -eu

jwk() {
  kid=$(printf %s "$1" | sha256sum | cut -c 1-16)
  printf '{"kty": "oct", "alg": "HS256", "kid": "%s", "k": "%s"}' "$kid" "$(printf %s "$1" | base64 | tr '+/' '-_' | tr -d '=\n')"
}

if [ -n "${JWT_SECRET:-}" ]; then
  jwk "$JWT_SECRET" > /keys/current.jwk
  printf '{"keys": [%s, %s]}' "$(jwk "$JWT_SECRET")" "$(jwk "$JWT_SECRET_PREVIOUS")" > /keys/jwks.json
  printf %s "$JWT_TTL" > /keys/ttl
fi

# Like a real app, it goes on working for a while after it is told to stop.
trap 'sleep "$DRAIN_SECONDS"; exit' TERM
httpd -f -p 8080 -h /www &
wait
