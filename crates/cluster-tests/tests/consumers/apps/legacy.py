"""Stands in for apps that know nothing of keywheel or of kids. It takes the same commands as the mounted recipes.

legacy.py TTL env NAME...   signs with the first variable, and accepts those that are set
legacy.py TTL json FILE     rereads a config file, and refuses its old key after rotationTime + gracePeriod
"""

import json
import os
import sys
import time
from datetime import datetime
from pathlib import Path

import jwt

ttl, mode, *sources = sys.argv[1:]


def accepted():
    """Key by id, with the signing key first."""
    if mode == "env":
        return {name: os.environ[name] for name in sources if name in os.environ}
    config = json.loads(Path(sources[0]).read_text())
    keys = {config["secretKeyId"]: config["secretKey"]}
    if time.time() < datetime.fromisoformat(config["rotationTime"]).timestamp() + config["gracePeriod"] / 1000:
        keys[config["oldSecretKeyId"]] = config["oldSecretKey"]
    return keys


def sign(subject):
    key_id, key = next(iter(accepted().items()))
    life = int(os.environ["JWT_EXPIRATION_MS"]) // 1000 if "JWT_EXPIRATION_MS" in os.environ else int(ttl)
    claims = {"sub": subject, "exp": int(time.time()) + life}
    return jwt.encode(claims | ({"keyId": key_id} if mode == "json" else {}), key, "HS256")


def verify(token):
    named = jwt.decode(token, options={"verify_signature": False}).get("keyId")
    for key_id, key in accepted().items():
        if named in (None, key_id):
            try:
                return jwt.decode(token, key, ["HS256"])["sub"]
            except jwt.InvalidSignatureError:
                pass
    raise jwt.InvalidTokenError("unknown key")


for line in sys.stdin:
    verb, text = line.split()
    try:
        print("ok", sign(text) if verb == "sign" else verify(text), flush=True)
    except jwt.PyJWTError as error:
        print("error", error, flush=True)
