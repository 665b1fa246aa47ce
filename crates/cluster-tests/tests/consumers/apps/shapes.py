"""Usage: shapes.py pair|ENCODING DIR

With `pair`, checks the certificate and the PEMs in DIR, and prints the kids that its key should have.
With an encoding, decodes the HMAC secret in that way, and prints a token.
"""

import base64
import datetime
import hashlib
import json
import sys
import time
from pathlib import Path

import jwt
from cryptography import x509
from cryptography.hazmat.primitives import serialization as forms
from cryptography.hazmat.primitives.asymmetric import ed25519, rsa

mode, folder = sys.argv[1:]


def read(name):
    return Path(folder, name).read_bytes()


def check_pair():
    key = forms.load_pem_private_key(read("current.key"), None)
    is_ed25519 = isinstance(key, ed25519.Ed25519PrivateKey)
    form = forms.PrivateFormat.PKCS8 if is_ed25519 else forms.PrivateFormat.TraditionalOpenSSL
    assert read("private") == key.private_bytes(forms.Encoding.PEM, form, forms.NoEncryption())
    following = forms.load_pem_public_key(read("next.pub"))
    is_rsa = isinstance(following, rsa.RSAPublicKey)
    form = forms.PublicFormat.PKCS1 if is_rsa else forms.PublicFormat.SubjectPublicKeyInfo
    assert read("public") == following.public_bytes(forms.Encoding.PEM, form)

    certificate = x509.load_pem_x509_certificate(read("cert"))
    certificate.verify_directly_issued_by(certificate)
    assert certificate.public_key() == key.public_key()
    assert certificate.not_valid_before_utc < datetime.datetime.now(datetime.UTC)
    assert certificate.not_valid_after_utc.year == 9999
    assert not certificate.extensions.get_extension_for_class(x509.BasicConstraints).value.ca

    spki = key.public_key().public_bytes(forms.Encoding.DER, forms.PublicFormat.SubjectPublicKeyInfo)
    digest = hashlib.sha256(spki).digest()
    letters = base64.b32encode(digest[:30]).decode()
    libtrust = ":".join(letters[start : start + 4] for start in range(0, 48, 4))
    print(json.dumps({"SpkiSha256": base64.urlsafe_b64encode(digest).decode().rstrip("="), "Libtrust": libtrust}))


def sign():
    decode = {
        "Text": bytes,
        "Base64": lambda text: base64.b64decode(text, validate=True),
        "Base64Url": lambda text: base64.urlsafe_b64decode(text + b"=="),
        "Hex": lambda text: bytes.fromhex(text.decode()),
    }[mode]
    headers = {"kid": read("current.kid").decode()}
    print(jwt.encode({"exp": int(time.time()) + 600}, decode(read("current.key")), "HS512", headers))


if mode == "pair":
    check_pair()
else:
    sign()
