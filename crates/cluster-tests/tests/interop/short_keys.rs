//! Keys whose numbers begin with a zero byte, against PyJWT.

use serde_json::json;
use testkit::{signers::scripts::python, steps::*};

/// Prints a P-256 key in which d and the given coordinate both start with a zero byte.
const FIND_KEY: &str = "
import itertools, sys
from cryptography.hazmat.primitives import serialization as s
from cryptography.hazmat.primitives.asymmetric import ec
keys = (ec.derive_private_key(3**150 + n, ec.SECP256R1()) for n in itertools.count())
key = next(k for k in keys if getattr(k.public_key().public_numbers(), sys.argv[1]) < 2**248)
print(key.private_bytes(s.Encoding.PEM, s.PrivateFormat.PKCS8, s.NoEncryption()).decode(), end='')
";

/// Signs with the Secret's JWK and verifies with its set, then prints the sizes of x, y and d.
const LOAD_KEY: &str = "
import json, sys, jwt
secret = json.load(sys.stdin)
jwk = json.loads(secret['current.jwk'])
token = jwt.encode({}, jwt.PyJWK(jwk).key, 'ES256')
jwt.decode(token, jwt.PyJWKSet.from_json(secret['jwks.json'])[jwk['kid']].key, ['ES256'])
print(*(len(jwt.utils.base64url_decode(jwk[member])) for member in 'xyd'))
";

#[test]
fn a_strict_library_loads_an_ec_key_with_a_leading_zero_byte() {
    let (ns, _operator) = start();
    for coordinate in ["x", "y"] {
        let pem = python().args(["-c", FIND_KEY, coordinate]).run().success();
        ns.import(coordinate, json!({"algorithm": "ES256"}), &[("KEY", pem.as_bytes())]);
        ns.ready(coordinate);
        let secret = json!(ns.entries(coordinate)).to_string();
        assert_eq!(python().args(["-c", LOAD_KEY]).run_with_input(secret).success(), "32 32 32\n");
    }
}
