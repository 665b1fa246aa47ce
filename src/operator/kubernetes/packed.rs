//! An object as the cache keeps it. The cache is most of the operator's memory, so its objects are compressed.

use lz4_flex::block::{compress_into_with_dict, decompress_into_with_dict, get_maximum_output_size};
use zeroize::Zeroizing;

use super::Cached;

/// Text that most objects have. They are too small to repeat much themselves, so the compressor is given this to refer
/// to. It need not be complete or up to date: what it lacks only takes up more room.
const DICTIONARY: &[u8] = concat!(
    r#"{"metadata":{"name":"","namespace":"","uid":"","resourceVersion":"","generation":1,"creationTimestamp":"20"#,
    r#"","labels":{"keywheel.dev/policy":""},"annotations":{"keywheel.dev/keys":"{\"created\":\"20Z\",\"rotated\":\"20"#,
    r#"Z\",\"changed\":\"20Z\",\"estimated\":,\"origin\":\"generated\",\"kind\":{\"algorithm\":\"HS256\"},\"serial\":"#,
    r#",\"keys\":[[\"\",\"Current\",null,null]],[\"\",\"Next\",[null,null,null,null]],[\"\",\"Retired\","#,
    r#""keywheel.dev/managed":"{\"owner\":\"\",\"created\":true,\"entries\":[\"algorithm\",\"current.jwk\","#,
    r#"\"current.key\",\"current.kid\",\"current.pub\",\"jwks.json\",\"ttl\"]}","keywheel.dev/revision":"","#,
    r#""keywheel.dev/stamp":""},"ownerReferences":[{"apiVersion":"keywheel.dev/v1","kind":"JwtSecretPolicy","#,
    r#""controller":true}]},"type":"keywheel.dev/keyring","type":"Opaque"},[["keyring.json",[["algorithm",5],"#,
    r#"["current.jwk",],["current.key",],["current.kid",],["jwks.json",],["ttl","#,
    r#"{"keys":[{"kty":"oct","kid":"","alg":"HS256","use":"sig","k":"{"version":1,"identity":{"id":"","policy":""},"#,
    r#""revision":,"createdAt":"20","rotatedAt":"20","changedAt":"20","estimateRevision":,"origin":"generated","#,
    r#""settings":{"kind":{"algorithm":"HS256"},"ttl":86400,"retention":172800,"maxRetention":,"cleanupInterval":3600,"#,
    r#""propagationDelay":600,"maxKeys":32},"serial":,"current":{"kid":"","material":{"kty":"oct","k":""},"#,
    r#""deliveredAt":"1970-01-01T00:00:00Z","activatedAt":"20","longestTtl":86400},"next":{"retired":[{"retirement":{"#,
    r#""history":[{"at":"20Z","action":"KeysCreated","kid":"20Z","action":"KeyRotated","reason":"scheduled"},"KeyStaged"#,
    r#""spec":{"algorithm":"HS256","cleanupInterval":"1h","deletionPolicy":"Retain","maxKeys":32,"maxRetention":"","#,
    r#""propagationDelay":"10m","retentionFactor":2,"rotation":{"interval":"","schedule":""},"suspend":false,"ttl":"24h"},"#,
    r#""status":{"observedGeneration":1,"secretName":"","currentKid":"","keyCount":,"lastRotationAt":"20","#,
    r#""nextRotationAt":"20","nextExpiryAt":"20","keyring":{"id":"","state":"Current","state":"Next","state":"Retired","#,
    r#""retiredAt":"20","expiresAt":"20","conditions":[{"lastTransitionTime":"20","message":"","observedGeneration":1,"#,
    r#""reason":"Reconciled","status":"True","type":"Ready"},"status":"False","type":"Stalled","type":"Degraded","#,
    r#""type":"RotationPending"}"#,
)
.as_bytes();

pub struct Packed {
    bytes: Zeroizing<Box<[u8]>>,
    unpacked_length: usize,
}

impl Packed {
    pub fn new(object: &impl Cached) -> Self {
        let plain = Zeroizing::new(object.to_bytes());
        let mut buffer = Zeroizing::new(vec![0; get_maximum_output_size(plain.len())]);
        let length = compress_into_with_dict(&plain, &mut buffer, DICTIONARY).expect("the buffer fits any result");
        Self { bytes: Zeroizing::new(buffer[..length].into()), unpacked_length: plain.len() }
    }

    pub fn unpack<T: Cached>(&self) -> Option<T> {
        let mut plain = Zeroizing::new(vec![0; self.unpacked_length]);
        decompress_into_with_dict(&self.bytes, &mut plain, DICTIONARY).ok()?;
        T::from_bytes(&plain)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::resource::{Id, Kind, Object};

    #[test]
    fn any_entries_come_back_as_they_were() {
        for kind in [Kind::Secret, Kind::ConfigMap] {
            let mut object = Object::new(&Id::new(kind, "home", "auth"));
            for (name, bytes) in [("empty", &b""[..]), ("lines", b"one\ntwo\n"), ("binary", &[0, 255, 10, 128])] {
                object.set_entry(name, &bytes.into());
            }
            assert!(Packed::new(&object).unpack() == Some(object));
        }
    }
}
