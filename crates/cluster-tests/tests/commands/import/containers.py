"""Keys, and the containers that apps keep them in, by way of PyJWT and cryptography. An HMAC key is its bytes."""

import base64
import datetime
import json
import re
import secrets

import jwt
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat, PublicFormat


def generate(algorithm):
    match algorithm[:2]:
        case "HS":
            return secrets.token_urlsafe(48).encode()
        case "RS" | "PS":
            return rsa.generate_private_key(65537, 2048)
        case "ES":
            return ec.generate_private_key(ec.SECP256R1() if algorithm == "ES256" else ec.SECP384R1())
    return ed25519.Ed25519PrivateKey.generate()


def is_private(key):
    return isinstance(key, bytes) or hasattr(key, "private_bytes")


def public(key):
    return key.public_key() if hasattr(key, "private_bytes") else key


def identity(key):
    """The same for both halves of a key."""
    return key if isinstance(key, bytes) else public(key).public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo)


def to_jwk(key, algorithm, **members):
    jwk = jwt.get_algorithm_by_name(algorithm).to_jwk(key, as_dict=True)
    jwk.pop("key_ops", None)
    return jwk | members


def from_jwk(jwk, algorithm):
    return jwt.get_algorithm_by_name(algorithm).from_jwk(jwk)


def certificate(key, authority=None):
    def name(text):
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])

    now, signer = datetime.datetime.now(datetime.UTC), authority or key
    builder = x509.CertificateBuilder(
        name("authority" if authority else "app"), name("app"), key.public_key(), 1, now, now + datetime.timedelta(1)
    )
    digest = None if isinstance(signer, ed25519.Ed25519PrivateKey) else hashes.SHA256()
    return builder.sign(signer, digest).public_bytes(Encoding.PEM)


def write(container, key, algorithm, others=()):
    """The key in a container. `others` are the further JWKs of a list."""
    jwk = to_jwk(key, algorithm, kid="first", alg=algorithm, use="sig", team="login")
    match container:
        case "secret":
            return key
        case "envelope":
            return json.dumps({"type": algorithm, "key": key.decode()}).encode()
        case "pkcs8" | "der":
            encoding = Encoding.DER if container == "der" else Encoding.PEM
            return key.private_bytes(encoding, PrivateFormat.PKCS8, NoEncryption())
        case "traditional":
            return key.private_bytes(Encoding.PEM, PrivateFormat.TraditionalOpenSSL, NoEncryption())
        case "encrypted":
            return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, serialization.BestAvailableEncryption(b"a"))
        case "bundle" | "issued bundle":
            authority = generate("ES256") if container == "issued bundle" else None
            return b"# login\n" + write("pkcs8", key, algorithm) + certificate(key, authority)
    document = {"jwk": jwk, "array": [jwk, *others], "jwks": {"keys": [jwk, *others], "owner": "team"}}[container]
    return json.dumps(document, indent=2).encode() + b"\n"


def read(container, data, algorithm):
    """The key that signs, and the further JWKs of a list. It fails unless `data` is in this very container."""
    match container:
        case "secret":
            return data, []
        case "der":
            return serialization.load_der_private_key(data, None), []
        case "pkcs8" | "traditional":
            label = re.match(rb"-----BEGIN (RSA |EC |)PRIVATE KEY-----\n", data)[1]
            assert bool(label) == (container == "traditional")
            return serialization.load_pem_private_key(data, None), []
        case "bundle":
            assert data.startswith(b"# login\n-----BEGIN PRIVATE KEY")
            key = serialization.load_pem_private_key(data, None)
            assert identity(x509.load_pem_x509_certificate(data).public_key()) == identity(key)
            return key, []
    document = json.loads(data)
    if container == "jwks":
        assert document["owner"] == "team"
        document = document["keys"]
    jwk, *others = [document] if container == "jwk" else document
    assert (jwk["alg"], jwk["use"], jwk["team"]) == (algorithm, "sig", "login")
    return from_jwk(jwk, algorithm), others


def encode(data):
    return base64.b64encode(data).decode()
