//! An object as the cache keeps it. The cache is most of the operator's memory, so its objects are compressed.

use keywheel_keys::SecretBytes;
use lz4_flex::block::{compress_into_with_dict, decompress_into_with_dict, get_maximum_output_size};

use super::Cached;

/// Text that most objects have. They are too small to repeat much themselves, so the compressor is given this to refer
/// to. It need not be complete or up to date: what it lacks only takes up more room.
const DICTIONARY: &[u8] = concat!(
    r#"{"metadata":{"name":"","namespace":"","uid":"","resourceVersion":"","generation":1,"creationTimestamp":"20"#,
    r#"Z","labels":{"keywheel.dev/policy":""},"annotations":{"keywheel.dev/keys":"{\"created\":\"20Z\",\"rotated\":\"20"#,
    r#"Z\",\"changed\":\"20Z\",\"estimated\":,\"origin\":\"generated\",\"kind\":{\"algorithm\":\"HS256\"},\"serial\":"#,
    r#",\"keys\":[[\"\",\"Current\",1,86400,\"\",null,null,null]],[\"\",\"Next\",[null,null,null,null]],[\"\",\"Retired\","#,
    r#"]]]}","keywheel.dev/managed":"{\"creator\":\"\",\"entries\":[\"algorithm\",\"current.jwk\",\"current.key\","#,
    r#"\"current.kid\",\"jwks.json\",\"ttl\"]}","keywheel.dev/revision":"1","keywheel.dev/stamp":""},"ownerReferences":[{"#,
    r#""apiVersion":"keywheel.dev/v1","kind":"JwtSecretPolicy"}]},"type":"keywheel.dev/keyring"},[{"manager":"#,
    r#""keywheel","time":"20Z","fieldsV1":{"f:data":true}}],[["keyring.json","#,
    r#""},"type":"Opaque"},[["algorithm",5],["current.jwk",],["current.key",64],["current.kid",28],["jwks.json",],["ttl","#,
    r#"{"keys":[{"kty":"oct","kid":"20","alg":"HS256","use":"sig","k":"{"version":1,"identity":{"id":"","policy":""},"#,
    r#""revision":1,"createdAt":"20Z","rotatedAt":"20Z","changedAt":"20Z","estimateRevision":2,"origin":"generated","#,
    r#""terms":{"kind":{"algorithm":"HS256"},"ttl":86400,"retention":172800,"maxRetention":259200,"cleanupInterval":3600,"#,
    r#""propagationDelay":600,"maxKeys":32},"current":{"kid":"20","algorithm":"HS256","jwk":{"kty":"oct","k":""},"serial":"#,
    r#"Z","publishedAt":"1970-01-01T00:00:00Z","activatedAt":"20Z","longestTtl":86400},"next":{"kid":"20"retired":[{"#,
    r#""retirement":{"at":"20"handled":{},"history":[{"at":"20Z","action":"KeysCreated","kid":"20Z","action":"KeyStaged","#,
    r#"Z","action":"KeyRotated","kid":"20","reason":"scheduled"},{"at":"20Z","action":"KeyExpired","action":"KeyPruned","#,
    r#"Z"},"spec":{"algorithm":"HS256","cleanupInterval":"1h","deletionPolicy":"Retain","maxKeys":32,"maxRetention":"72h","#,
    r#""propagationDelay":"10m","retentionFactor":2,"rotation":{"interval":"","schedule":""},"suspend":false,"ttl":"24h"},"#,
    r#""status":{"acceptedKeys":2,"conditions":[{"lastTransitionTime":"20Z","message":"the Secret holds the keys","#,
    r#""observedGeneration":1,"reason":"KeysDelivered","status":"True","type":"Ready"}],"currentKid":"20","history":[{"#,
    r#""action":"KeysCreated","at":"20"}],"keyring":{"id":"","revision":1},"keys":[{"activatedAt":"20"#,
    r#"Z","algorithm":"HS256","createdAt":"20","state":"Current"},{"algorithm":"HS256","state":"Next"},{"expiresAt":"20"#,
    r#"","retiredAt":"20Z","state":"Retired"}],"lastRotationAt":"20Z","nextKid":"20","nextRotationAt":"20"#,
    r#"Z","observedGeneration":1,"retention":"48h","secretName":""#,
)
.as_bytes();

pub struct Packed {
    bytes: SecretBytes,
    unpacked_length: usize,
}

impl Packed {
    pub fn new(object: &impl Cached) -> Self {
        Self::of(&object.to_bytes().into())
    }

    /// `plain` is from [`Cached::to_bytes`].
    pub fn of(plain: &SecretBytes) -> Self {
        let mut buffer = vec![0; get_maximum_output_size(plain.expose().len())];
        let length =
            compress_into_with_dict(plain.expose(), &mut buffer, DICTIONARY).expect("the buffer fits any result");
        let buffer = SecretBytes::from(buffer);
        Self { bytes: buffer.expose()[..length].into(), unpacked_length: plain.expose().len() }
    }

    pub fn unpacked_length(&self) -> usize {
        self.unpacked_length
    }

    pub fn unpack<T: Cached>(&self) -> Option<T> {
        let mut plain = vec![0; self.unpacked_length];
        let result = decompress_into_with_dict(self.bytes.expose(), &mut plain, DICTIONARY);
        let plain = SecretBytes::from(plain);
        result.ok().and_then(|_| T::from_bytes(plain.expose()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use keywheel_engine::resource::{Id, Kind, Object};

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

    #[test]
    fn who_wrote_an_object_and_when_comes_back() {
        let object = serde_json::json!({"type": "Opaque", "metadata": {"managedFields": [
            {"manager": "keywheel", "time": "2030-01-01T00:00:00Z", "fieldsV1": {"f:data": {"f:ttl": {}}}},
            {"manager": "labeller", "time": "2030-01-01T00:00:01Z", "fieldsV1": {"f:metadata": {}}},
            {"manager": "editor", "time": "2030-01-01T00:00:02Z", "fieldsV1": {"f:data": {"f:ttl": {}}}},
        ]}});
        let Object { metadata, .. } = Packed::new(&serde_json::from_value::<Object>(object).unwrap()).unpack().unwrap();
        assert_eq!(metadata.written_at().unwrap().to_string(), "2030-01-01T00:00:00Z");
        assert_eq!(metadata.edited_at().unwrap().to_string(), "2030-01-01T00:00:02Z");
    }
}
