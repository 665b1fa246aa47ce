//! Kids that are derived from a public key, for software that works a token's kid out for itself.

use aws_lc_rs::digest::{SHA256, digest};
use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD};
use keywheel_formats::KidFormat;

use super::{Jwk, Material, der};

impl Material {
    /// The key's kid in this format. There is none for `Dated`, nor for an HMAC key.
    pub fn derived_kid(&self, format: KidFormat) -> Option<String> {
        let public = self.public()?;
        let of_spki = || Some(digest(&SHA256, der::spki(public).ok()?.as_ref()));
        match format {
            KidFormat::Dated => None,
            KidFormat::Thumbprint => {
                // RFC 7638 hashes the required members in the order of their names, and a public JWK has no others.
                let mut members = serde_json::to_value(Jwk::public(public)).ok()?;
                members.sort_all_objects();
                Some(URL_SAFE_NO_PAD.encode(digest(&SHA256, members.to_string().as_bytes())))
            }
            KidFormat::SpkiSha256 => Some(URL_SAFE_NO_PAD.encode(of_spki()?)),
            KidFormat::Libtrust => {
                // It is the first 240 bits in base32, in groups of four characters.
                let letters: Vec<char> = data_encoding::BASE32.encode(&of_spki()?.as_ref()[..30]).chars().collect();
                Some(letters.chunks(4).map(String::from_iter).collect::<Vec<_>>().join(":"))
            }
        }
    }

    /// Whether `kid` is derived from the key, in any format.
    pub fn derives(&self, kid: &str) -> bool {
        let formats = [KidFormat::Thumbprint, KidFormat::SpkiSha256, KidFormat::Libtrust];
        formats.into_iter().any(|format| self.derived_kid(format).is_some_and(|derived| derived == kid))
    }
}
