"""For each mounted Secret among the arguments, say whether Airflow accepts a token that it has just signed."""

import sys
from pathlib import Path

from airflow.api_fastapi.auth.tokens import JWKS, JWTGenerator, JWTValidator
from jwt import InvalidTokenError

for keys in map(Path, sys.argv[1:]):
    signer = JWTGenerator(private_key=(keys / "current.key").read_bytes(), valid_for=3600, audience="test")
    verifier = JWTValidator(jwks=JWKS(url=str(keys / "jwks.json")), audience="test")
    try:
        verifier.validated_claims(signer.generate({"sub": "alice"}))
        print("verdict: accepted")
    except InvalidTokenError as error:
        print(f"verdict: {error}")
