//! Converts keys to and from DER and PEM.

use aws_lc_rs::{
    encoding::{AsBigEndian, AsDer, Curve25519SeedBin, EcPrivateKeyBin, EcPrivateKeyRfc5915Der, PublicKeyX509Der},
    rsa,
    signature::{self, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, KeyPair, ParsedPublicKey},
};
use pkcs1::{RsaPrivateKeyRef, RsaPublicKeyRef, UintRef};
use pkcs8::{
    PrivateKeyInfoRef, SubjectPublicKeyInfoRef,
    der::{Decode, Encode, asn1::OctetStringRef},
};

use super::{Curve, KeyError, Material, PrivateKey, PublicKey, SecretBytes};

const CURVES: [Curve; 2] = [Curve::P256, Curve::P384];

/// Replaces a parser's error with a fixed message, because the original may quote the key.
pub fn invalid_key<E>(_: E) -> KeyError {
    "it is not a valid RSA, P-256, P-384 or Ed25519 key".into()
}

pub fn ecdsa(curve: Curve) -> &'static EcdsaSigningAlgorithm {
    match curve {
        Curve::P256 => &signature::ECDSA_P256_SHA256_FIXED_SIGNING,
        Curve::P384 => &signature::ECDSA_P384_SHA384_FIXED_SIGNING,
    }
}

pub fn from_pkcs8(der: &[u8]) -> Result<Material, KeyError> {
    let info = PrivateKeyInfoRef::from_der(der).map_err(invalid_key)?;
    if info.algorithm.oid == pkcs1::ALGORITHM_OID {
        return from_pkcs1(info.private_key.as_bytes());
    }
    match Ed25519KeyPair::from_pkcs8_maybe_unchecked(der) {
        Ok(pair) => from_ed25519(&pair),
        Err(_) => from_sec1_or_pkcs8(der),
    }
}

pub fn from_pkcs1(der: &[u8]) -> Result<Material, KeyError> {
    let key = RsaPrivateKeyRef::from_der(der).map_err(invalid_key)?;
    let secret = |number: UintRef| SecretBytes::from(number.as_bytes());
    let crt = [key.prime1, key.prime2, key.exponent1, key.exponent2, key.coefficient].map(secret);
    let private = PrivateKey { d: secret(key.private_exponent), crt: Some(Box::new(crt)) };
    Ok(Material::Pair(rsa_public(&key.public_key()), Some(private)))
}

pub fn from_sec1_or_pkcs8(der: &[u8]) -> Result<Material, KeyError> {
    let parse = |curve| Some((curve, EcdsaKeyPair::from_private_key_der(ecdsa(curve), der).ok()?));
    let (curve, pair) = CURVES.into_iter().find_map(parse).ok_or_else(|| invalid_key(()))?;
    from_ecdsa(curve, &pair)
}

pub fn from_ecdsa(curve: Curve, pair: &EcdsaKeyPair) -> Result<Material, KeyError> {
    let d: EcPrivateKeyBin = pair.private_key().as_be_bytes().map_err(invalid_key)?;
    let public = ec_public(curve, pair.public_key().as_ref()).ok_or_else(|| invalid_key(()))?;
    Ok(Material::Pair(public, Some(PrivateKey { d: d.as_ref().into(), crt: None })))
}

pub fn from_ed25519(pair: &Ed25519KeyPair) -> Result<Material, KeyError> {
    let seed: Curve25519SeedBin = pair.seed().and_then(|seed| seed.as_be_bytes()).map_err(invalid_key)?;
    let public = PublicKey::Ed25519 { x: pair.public_key().as_ref().to_vec() };
    Ok(Material::Pair(public, Some(PrivateKey { d: seed.as_ref().into(), crt: None })))
}

pub fn from_pkcs1_public(der: &[u8]) -> Result<Material, KeyError> {
    Ok(Material::Pair(rsa_public(&RsaPublicKeyRef::from_der(der).map_err(invalid_key)?), None))
}

pub fn from_spki(der: &[u8]) -> Result<Material, KeyError> {
    let info = SubjectPublicKeyInfoRef::from_der(der).map_err(invalid_key)?;
    let bytes = info.subject_public_key.raw_bytes();
    if info.algorithm.oid == pkcs1::ALGORITHM_OID {
        return from_pkcs1_public(bytes);
    }
    // The key is tried as each supported type. The right type is the one that encodes back to exactly the input,
    // algorithm identifiers included.
    let readings = CURVES.into_iter().filter_map(|curve| ec_public(curve, bytes));
    readings
        .chain([PublicKey::Ed25519 { x: bytes.to_vec() }])
        .find(|public| spki(public).is_ok_and(|encoded| encoded.as_ref() == der))
        .map(|public| Material::Pair(public, None))
        .ok_or_else(|| invalid_key(()))
}

fn rsa_public(key: &RsaPublicKeyRef) -> PublicKey {
    PublicKey::Rsa { n: key.modulus.as_bytes().to_vec(), e: key.public_exponent.as_bytes().to_vec() }
}

fn ec_public(curve: Curve, point: &[u8]) -> Option<PublicKey> {
    let (x, y) = point.strip_prefix(&[4])?.split_at_checked(curve.width())?;
    (y.len() == x.len()).then(|| PublicKey::Ec { curve, x: x.to_vec(), y: y.to_vec() })
}

fn point(x: &[u8], y: &[u8]) -> Vec<u8> {
    [&[4], x, y].concat()
}

pub fn spki(public: &PublicKey) -> Result<PublicKeyX509Der<'static>, KeyError> {
    let parsed = match public {
        PublicKey::Rsa { n, e } => return rsa::PublicKeyComponents { n, e }.as_der().map_err(invalid_key),
        PublicKey::Ec { curve, x, y } => ParsedPublicKey::new(&**ecdsa(*curve), point(x, y)),
        PublicKey::Ed25519 { x } => ParsedPublicKey::new(&signature::ED25519, x),
    };
    parsed.map_err(invalid_key)?.as_der().map_err(invalid_key)
}

/// The key itself, without the algorithm that SPKI names beside it. For RSA, this is PKCS#1.
pub fn public_bits(public: &PublicKey) -> Result<Vec<u8>, KeyError> {
    let spki = spki(public)?;
    Ok(SubjectPublicKeyInfoRef::from_der(spki.as_ref()).map_err(invalid_key)?.subject_public_key.raw_bytes().to_vec())
}

pub fn pkcs8(public: &PublicKey, private: &PrivateKey) -> Result<SecretBytes, KeyError> {
    let d = private.d.expose();
    let document = match public {
        PublicKey::Rsa { n, e } => {
            let crt = private.crt.as_deref().ok_or_else(|| invalid_key(()))?;
            return rsa_pkcs8(n, e, d, crt).map_err(invalid_key);
        }
        PublicKey::Ec { curve, x, y } => EcdsaKeyPair::from_private_key_and_public_key(ecdsa(*curve), d, &point(x, y))
            .map_err(invalid_key)?
            .to_pkcs8v1(),
        // PKCS#8 version 1 is written because several libraries cannot read version 2.
        PublicKey::Ed25519 { x } => Ed25519KeyPair::from_seed_and_public_key(d, x).map_err(invalid_key)?.to_pkcs8v1(),
    };
    Ok(document.map_err(invalid_key)?.as_ref().into())
}

fn rsa_pkcs8(n: &[u8], e: &[u8], d: &[u8], [p, q, dp, dq, qi]: &[SecretBytes; 5]) -> pkcs8::der::Result<SecretBytes> {
    let key = RsaPrivateKeyRef {
        modulus: UintRef::new(n)?,
        public_exponent: UintRef::new(e)?,
        private_exponent: UintRef::new(d)?,
        prime1: UintRef::new(p.expose())?,
        prime2: UintRef::new(q.expose())?,
        exponent1: UintRef::new(dp.expose())?,
        exponent2: UintRef::new(dq.expose())?,
        coefficient: UintRef::new(qi.expose())?,
        other_prime_infos: None,
    };
    let inner = SecretBytes::from(key.to_der()?);
    Ok(PrivateKeyInfoRef::new(pkcs1::ALGORITHM_ID, OctetStringRef::new(inner.expose())?).to_der()?.into())
}

pub fn to_pem(label: &str, der: &[u8]) -> String {
    pem::encode_config(&pem::Pem::new(label, der), pem::EncodeConfig::new().set_line_ending(pem::LineEnding::LF))
}

/// The key as PKCS#1 or SEC1, with its PEM label. An Ed25519 key has no such form, and neither has a public EC key.
pub fn traditional(
    public: &PublicKey,
    private: Option<&PrivateKey>,
) -> Result<Option<(&'static str, SecretBytes)>, KeyError> {
    Ok(match (public, private) {
        (PublicKey::Rsa { .. }, Some(private)) => {
            let pkcs8 = pkcs8(public, private)?;
            let info = PrivateKeyInfoRef::from_der(pkcs8.expose()).map_err(invalid_key)?;
            Some(("RSA PRIVATE KEY", info.private_key.as_bytes().into()))
        }
        (PublicKey::Rsa { .. }, None) => Some(("RSA PUBLIC KEY", public_bits(public)?.into())),
        (PublicKey::Ec { curve, .. }, Some(private)) => {
            let pair =
                EcdsaKeyPair::from_pkcs8(ecdsa(*curve), pkcs8(public, private)?.expose()).map_err(invalid_key)?;
            let sec1: EcPrivateKeyRfc5915Der = pair.private_key().as_der().map_err(invalid_key)?;
            Some(("EC PRIVATE KEY", sec1.as_ref().into()))
        }
        (PublicKey::Ec { .. }, None) | (PublicKey::Ed25519 { .. }, _) => None,
    })
}
