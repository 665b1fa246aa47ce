"""Signs with the entries that are not JWKs, and verifies against jwks.json and current.pub.

Reads a JSON list of Secrets' entries, and prints the algorithm of each that passes.
"""

import json
import sys

import jwt

for entries in json.load(sys.stdin):
    algorithm, kid = entries["algorithm"], entries["current.kid"]
    token = jwt.encode({"sub": "user-1"}, entries["current.key"], algorithm, headers={"kid": kid})
    published = jwt.PyJWKSet.from_json(entries["jwks.json"])[kid]
    assert jwt.decode(token, published, [published.algorithm_name]) == {"sub": "user-1"}
    if not algorithm.startswith("HS"):
        assert jwt.decode(token, entries["current.pub"], [algorithm]) == {"sub": "user-1"}
    print(algorithm)
