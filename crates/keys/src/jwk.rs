//! Converts keys to and from JWKs.

use keywheel_formats::Algorithm;
use serde::{Deserialize, Serialize};

use super::{Base64Bytes as Member, Curve, KeyError, Material, PrivateKey, PublicKey, SecretBytes};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Jwks {
    pub keys: Vec<Jwk>,
}

/// A JWK with the members that keywheel writes, in the order that it writes them.
#[serde_with::skip_serializing_none]
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Jwk {
    kty: String,
    pub kid: Option<String>,
    pub alg: Option<String>,
    #[serde(rename = "use")]
    pub usage: Option<String>,
    crv: Option<String>,
    k: Option<Member>,
    n: Option<Member>,
    e: Option<Member>,
    x: Option<Member>,
    y: Option<Member>,
    d: Option<Member>,
    p: Option<Member>,
    q: Option<Member>,
    dp: Option<Member>,
    dq: Option<Member>,
    qi: Option<Member>,
}

impl Jwk {
    /// A JWK with only the public members. It takes a [`PublicKey`], so nothing secret can end up in it.
    pub fn public(key: &PublicKey) -> Self {
        let member = |bytes: &[u8]| Some(Member(bytes.into()));
        let (kty, crv, members) = match key {
            PublicKey::Rsa { n, e } => ("RSA", None, Self { n: member(n), e: member(e), ..Self::default() }),
            PublicKey::Ec { curve, x, y } => {
                let crv = if *curve == Curve::P256 { "P-256" } else { "P-384" };
                ("EC", Some(crv), Self { x: member(x), y: member(y), ..Self::default() })
            }
            PublicKey::Ed25519 { x } => ("OKP", Some("Ed25519"), Self { x: member(x), ..Self::default() }),
        };
        Self { kty: kty.into(), crv: crv.map(Into::into), ..members }
    }

    /// A JWK with the members that are needed to verify. For HMAC, that is the secret itself.
    pub fn verifying(material: &Material) -> Self {
        match material {
            Material::Hmac(secret) => Self { kty: "oct".into(), k: Some(Member(secret.clone())), ..Self::default() },
            Material::Pair(public, _) => Self::public(public),
        }
    }

    pub fn signing(material: &Material) -> Self {
        let mut jwk = Self::verifying(material);
        if let Material::Pair(_, Some(PrivateKey { d, crt })) = material {
            jwk.d = Some(Member(d.clone()));
            if let Some(crt) = crt {
                [jwk.p, jwk.q, jwk.dp, jwk.dq, jwk.qi] = crt.each_ref().map(|number| Some(Member(number.clone())));
            }
        }
        jwk
    }

    pub fn named(self, kid: &str, algorithm: Algorithm) -> Self {
        Self { kid: Some(kid.to_owned()), alg: Some(algorithm.to_string()), usage: Some("sig".into()), ..self }
    }

    pub fn algorithm(&self) -> Option<Algorithm> {
        Self::algorithm_named(self.alg.as_deref()?)
    }

    /// The algorithm that an `alg` member or header stands for.
    pub fn algorithm_named(alg: &str) -> Option<Algorithm> {
        // RFC 9864 names EdDSA on this curve "Ed25519".
        let name = if alg == "Ed25519" { "EdDSA" } else { alg };
        serde_json::from_value(name.into()).ok()
    }
}

impl From<Material> for Jwk {
    fn from(material: Material) -> Self {
        Self::signing(&material)
    }
}

impl TryFrom<Jwk> for Material {
    type Error = KeyError;

    fn try_from(jwk: Jwk) -> Result<Self, KeyError> {
        let curve = match (jwk.kty.as_str(), jwk.crv.as_deref()) {
            ("oct", _) => return Ok(Self::Hmac(required("k", jwk.k)?)),
            ("RSA", _) => return rsa(jwk),
            ("EC", Some("P-256")) => Some(Curve::P256),
            ("EC", Some("P-384")) => Some(Curve::P384),
            ("OKP", Some("Ed25519")) => None,
            _ => return Err("its JWK is not for HMAC, RSA, P-256, P-384 or Ed25519".into()),
        };
        let width = curve.map_or(32, Curve::width);
        let x = padded("x", jwk.x, width)?.expose().to_vec();
        let public = match curve {
            Some(curve) => PublicKey::Ec { curve, x, y: padded("y", jwk.y, width)?.expose().to_vec() },
            None => PublicKey::Ed25519 { x },
        };
        let d = jwk.d.map(|d| padded("d", Some(d), width)).transpose()?;
        Ok(Self::Pair(public, d.map(|d| PrivateKey { d, crt: None })))
    }
}

fn rsa(jwk: Jwk) -> Result<Material, KeyError> {
    let public = PublicKey::Rsa { n: number("n", jwk.n)?.expose().to_vec(), e: number("e", jwk.e)?.expose().to_vec() };
    if jwk.d.is_none() {
        return Ok(Material::Pair(public, None));
    }
    let crt =
        [number("p", jwk.p)?, number("q", jwk.q)?, number("dp", jwk.dp)?, number("dq", jwk.dq)?, number("qi", jwk.qi)?];
    Ok(Material::Pair(public, Some(PrivateKey { d: number("d", jwk.d)?, crt: Some(Box::new(crt)) })))
}

fn required(name: &str, member: Option<Member>) -> Result<SecretBytes, KeyError> {
    let bytes = member.map(|member| member.0).filter(|bytes| !bytes.expose().is_empty());
    bytes.ok_or_else(|| KeyError(format!("its JWK lacks the member {name}")))
}

/// Reads an integer member and strips its leading zeros. Some libraries write a leading zero, and others refuse one.
fn number(name: &str, member: Option<Member>) -> Result<SecretBytes, KeyError> {
    let bytes = required(name, member)?;
    let zeros = bytes.expose().iter().take_while(|byte| **byte == 0).count();
    required(name, Some(Member(bytes.expose()[zeros..].into())))
}

/// Reads a member and pads it to its curve's full width. Some libraries drop leading zeros, and others require them.
fn padded(name: &str, member: Option<Member>, width: usize) -> Result<SecretBytes, KeyError> {
    let bytes = number(name, member)?;
    let zeros = width.checked_sub(bytes.expose().len());
    let zeros = zeros.ok_or_else(|| KeyError(format!("the member {name} of its JWK is too long for its curve")))?;
    Ok([&vec![0; zeros], bytes.expose()].concat().into())
}
