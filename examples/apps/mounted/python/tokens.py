"""Sign and verify with a mounted keywheel Secret. Needs PyJWT[crypto].

The files are read on every call, so there is no reloading to get wrong; a Secret volume is in memory.
To try it, run `python tokens.py DIR` and type `sign SUBJECT` or `verify TOKEN`.
"""

import json
import sys
import time
from functools import lru_cache
from pathlib import Path
from typing import Any

import jwt

# Checking an RSA private key takes far longer than signing with it.
parse_key = lru_cache(maxsize=1)(jwt.PyJWK.from_json)


def sign(keys: Path, claims: dict[str, Any]) -> str:
    # Key, kid and algorithm come from one file, so a rotation cannot fall between them.
    key = parse_key((keys / "current.jwk").read_text())
    now = int(time.time())
    claims = claims | {"iat": now, "exp": now + int((keys / "ttl").read_text())}
    return jwt.encode(claims, key.key, key.algorithm_name, headers={"kid": key.key_id})


def verify(keys: Path, token: str) -> dict[str, Any]:
    kid = jwt.get_unverified_header(token).get("kid")
    for jwk in json.loads((keys / "jwks.json").read_text())["keys"]:
        if jwk["kid"] == kid:
            # The algorithm is the key's, never the token's. A token with an aud is refused unless you pass `audience`.
            return jwt.decode(token, jwt.PyJWK(jwk).key, [jwk["alg"]], options={"require": ["exp"]})
    raise jwt.InvalidTokenError("unknown key")


if __name__ == "__main__":
    directory = Path(sys.argv[1])
    for line in sys.stdin:
        verb, _, text = line.strip().partition(" ")
        try:
            result = sign(directory, {"sub": text}) if verb == "sign" else verify(directory, text)["sub"]
            print("ok", result, flush=True)
        except (jwt.PyJWTError, OSError) as error:
            print("error", error, flush=True)
