//! Wraps a public key in an X.509 certificate, for software that takes keys in no other form.

use jiff::{SignedDuration, Timestamp, tz::TimeZone};
use rcgen::{
    CertificateParams, DistinguishedName, DnType, IsCa, Issuer, KeyPair, KeyUsagePurpose, PublicKeyData,
    SignatureAlgorithm, date_time_ymd,
};

use super::{Curve, KeyError, Material, PublicKey, der};

/// The bits of a public key and their type, which is how rcgen takes a key whose private half it is not given.
struct Subject(Vec<u8>, &'static SignatureAlgorithm);

impl PublicKeyData for Subject {
    fn der_bytes(&self) -> &[u8] {
        &self.0
    }

    fn algorithm(&self) -> &'static SignatureAlgorithm {
        self.1
    }
}

impl Material {
    /// A self-signed certificate, in PEM. Each call may give another, because ECDSA signatures are random.
    ///
    /// A key that has no private half cannot sign its own certificate, so a key that is then thrown away does. The
    /// certificate still carries the public key, which is all that a verifier takes from it.
    pub fn certificate(&self, created_at: Timestamp) -> Result<String, KeyError> {
        let failed = |_| KeyError::from("no certificate can be made for it");
        let Self::Pair(public, private) = self else { return Err("an HMAC key has no certificate".into()) };
        let signer = match private {
            Some(private) => KeyPair::try_from(der::pkcs8(public, private)?.expose()),
            None => KeyPair::generate(),
        };
        let algorithm = match public {
            PublicKey::Rsa { .. } => &rcgen::PKCS_RSA_SHA256,
            PublicKey::Ec { curve: Curve::P256, .. } => &rcgen::PKCS_ECDSA_P256_SHA256,
            PublicKey::Ec { curve: Curve::P384, .. } => &rcgen::PKCS_ECDSA_P384_SHA384,
            PublicKey::Ed25519 { .. } => &rcgen::PKCS_ED25519,
        };
        let (params, subject) = (self.certificate_params(created_at), Subject(der::public_bits(public)?, algorithm));
        let issuer = Issuer::from_params(&params, signer.map_err(failed)?);
        Ok(der::to_pem("CERTIFICATE", params.signed_by(&subject, &issuer).map_err(failed)?.der()))
    }

    fn certificate_params(&self, created_at: Timestamp) -> CertificateParams {
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, format!("keywheel {}", self.fingerprint()));
        // It starts a day early, for clocks that are behind. A pin or a hold can keep a key for any length of time, so
        // it ends on the last day that X.509 can express.
        let start = created_at.checked_sub(SignedDuration::from_hours(24)).unwrap_or(created_at);
        let day = start.max(Timestamp::UNIX_EPOCH).to_zoned(TimeZone::UTC).date();
        params.not_before = date_time_ymd(day.year().into(), day.month().unsigned_abs(), day.day().unsigned_abs());
        params.not_after = date_time_ymd(9999, 12, 31);
        // It must not be able to vouch for any other key.
        (params.is_ca, params.key_usages) = (IsCa::ExplicitNoCa, vec![KeyUsagePurpose::DigitalSignature]);
        params
    }

    /// Whether this certificate, in DER, is for the key.
    pub fn is_in_certificate(&self, certificate: &[u8]) -> bool {
        let Some(spki) = self.public().and_then(|public| der::spki(public).ok()) else { return false };
        certificate.windows(spki.as_ref().len()).any(|window| window == spki.as_ref())
    }
}
