"""The apps of the property test.

`make SEED COUNT` prints apps, each with its Secret's entries, its policy and its live tokens. `check` reads them back
from standard input, with their entries after two rotations, and prints how many passed.
"""

import base64
import functools
import json
import random
import sys
import time

import jwt
from containers import certificate, encode, from_jwk, generate, identity, is_private, public, read, to_jwk, write
from cryptography import x509
from layers import BINARY_ENCODINGS, ENCODINGS, MANGLINGS

ALGORITHMS = ["HS256", "HS512", "RS256", "PS384", "ES256", "ES384", "EdDSA"]
REFUSED = ["envelope", "encrypted", "issued bundle"]
LISTS = ["jwks", "array"]


@functools.cache
def pooled(algorithm, _role):
    """RSA keys are slow to make, so apps share their keys."""
    return generate(algorithm)


def choose(chance):
    algorithm = chance.choice(ALGORITHMS)
    is_hmac = algorithm.startswith("HS")
    containers = ["secret", "envelope"] if is_hmac else ["pkcs8", "der", "bundle", "encrypted", "issued bundle"]
    containers += ["traditional"] * 2 if algorithm[:2] in ("RS", "PS", "ES") else []
    container = chance.choice([*containers, "jwk", *LISTS])
    layers = {"secret": ["none"], "envelope": ["none", "base64"], "der": BINARY_ENCODINGS}.get(container, ENCODINGS)
    neighbours = ["copy"] if is_hmac else ["public", "public set", "certificate", "issued certificate", "copy"]
    members = ["encryption key", "x25519", "old private", "old public"] if container in LISTS else []
    return {
        "algorithm": algorithm,
        "container": container,
        "mangling": "none" if container in ("secret", "envelope", "der") else chance.choice(list(MANGLINGS)),
        "encoding": chance.choice(list(layers)),
        "neighbours": [name for name in ["previous", *neighbours] if chance.random() < 0.4],
        "members": [name for name in members if chance.random() < 0.4],
    }


def wrap(choices, data):
    if choices["mangling"] != "none":
        data = MANGLINGS[choices["mangling"]][0](data.decode()).encode()
    return ENCODINGS[choices["encoding"]][0](data)


def unwrap(choices, data):
    data = ENCODINGS[choices["encoding"]][1](data)
    return data if choices["mangling"] == "none" else MANGLINGS[choices["mangling"]][1](data.decode()).encode()


def make(name, choices):
    algorithm, container = choices["algorithm"], choices["container"]
    key, previous, old, older = (pooled(algorithm, role) for role in range(4))
    members = {
        "encryption key": to_jwk(pooled("RS256", "encryption"), "RS256", kid="enc", use="enc"),
        "x25519": {"kty": "OKP", "crv": "X25519", "kid": "x", "x": "A" * 43, "d": "B" * 42 + "A"},
        "old private": to_jwk(old, algorithm, kid="old private", alg=algorithm),
        "old public": to_jwk(public(older), algorithm, kid="old public", alg=algorithm),
    }
    members = [members[member] for member in choices["members"]]
    entries = {"KEY": wrap(choices, write(container, key, algorithm, members)), "DATABASE_URL": b"postgres://db"}
    spec = {"algorithm": algorithm, "suspend": True, "import": {"secretName": name, "current": {"key": "KEY"}}}
    signers = [(key, "first" if container in ("jwk", *LISTS) else None)]
    signers += [(old, "old private")] * ("old private" in choices["members"])
    signers += [(older, "old public")] * ("old public" in choices["members"])
    if container in LISTS:
        spec["import"]["current"]["kid"] = "first"
    for neighbour in choices["neighbours"]:
        entries[neighbour.replace(" ", "-")] = make_neighbour(neighbour, choices, key, previous)
    if "previous" in entries:
        spec["import"]["previous"] = {"key": "previous"}
        signers.append((previous, None))
    claims = {"exp": int(time.time()) + 3600}
    return {
        "name": name,
        "choices": choices,
        "spec": spec,
        "before": {entry: encode(data) for entry, data in entries.items()},
        "refused": container in REFUSED,
        "tokens": [jwt.encode(claims, signer, algorithm, {"kid": kid} if kid else {}) for signer, kid in signers],
    }


def simple_container(algorithm):
    return "secret" if algorithm.startswith("HS") else "pkcs8"


def make_neighbour(neighbour, choices, key, previous):
    algorithm = choices["algorithm"]
    match neighbour:
        case "previous" | "copy":
            return write(simple_container(algorithm), key if neighbour == "copy" else previous, algorithm)
        case "public":
            return identity(key).replace(b"\n", b"\r\n")
        case "public set":
            return json.dumps({"keys": [to_jwk(public(key), algorithm)]}).encode()
    return certificate(key, pooled("ES256", "authority") if neighbour == "issued certificate" else None)


def check(app, record):
    choices, algorithm = app["choices"], app["choices"]["algorithm"]
    before, after = ({name: base64.b64decode(data) for name, data in app[when].items()} for when in ("before", "after"))
    (old, old_members), (new, members) = (
        read(choices["container"], unwrap(choices, entries["KEY"]), algorithm) for entries in (before, after)
    )
    accepted = [identity(from_jwk(jwk, algorithm)) for jwk in json.loads(after["jwks.json"])["keys"]]
    assert is_private(new) and identity(new) == accepted[0] != identity(old), "the entry does not have the new key"
    jwt.decode(jwt.encode({}, new, algorithm), after.get("current.pub", after["current.key"]), [algorithm])
    assert after["DATABASE_URL"] == before["DATABASE_URL"]

    assert all(member in members for member in old_members), "a member of the list is lost or changed"
    if choices["container"] in LISTS:
        signing = [from_jwk(jwk, algorithm) for jwk in members if jwk["kid"] not in ("enc", "x")]
        assert any(identity(key) == identity(old) for key in signing), "the list lacks a key whose tokens are live"
        # The list never had the key of the entry `previous`, and has every other that is accepted.
        apart = [read(simple_container(algorithm), before[name], algorithm)[0] for name in before if name == "previous"]
        assert set(map(identity, [new, *signing, *apart])) == set(accepted), "the list lacks an accepted key"
        assert "old public" in choices["members"] or all(map(is_private, signing)), "a key lost its private half"

    for neighbour in choices["neighbours"]:
        name = neighbour.replace(" ", "-")
        match neighbour:
            case "previous":
                key, _ = read(simple_container(algorithm), after[name], algorithm)
                assert is_private(key) and identity(key) in accepted[1:] and after[name] != before[name]
            case "public":
                assert after[name] == identity(new).replace(b"\n", b"\r\n")
            case "public set":
                keys = [from_jwk(jwk, algorithm) for jwk in json.loads(after[name])["keys"]]
                assert {identity(old), identity(new)} <= set(map(identity, keys)) and not any(map(is_private, keys))
            case "certificate":
                assert identity(x509.load_pem_x509_certificate(after[name]).public_key()) == identity(new)
            case _:
                assert after[name] == before[name] and f"{name} has " in app["warnings"]

    for jwk in [to_jwk(old, algorithm), to_jwk(new, algorithm), *members]:
        assert jwk.get("d", jwk.get("k", "no secret member"))[:20].encode() not in record, "a key has leaked"


def main():
    if sys.argv[1] == "make":
        chance = random.Random(int(sys.argv[2]))
        print(json.dumps([make(f"app-{number}", choose(chance)) for number in range(int(sys.argv[3]))]))
        return
    given = json.load(sys.stdin)
    record = base64.b64decode(given["record"])
    for app in given["apps"]:
        try:
            check(app, record)
        except Exception as error:
            raise AssertionError(f"{app['name']}: {app['choices']}") from error
    print(len(given["apps"]))


main()
