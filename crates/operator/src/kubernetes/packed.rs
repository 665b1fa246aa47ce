//! An object as the cache keeps it: as bytes, which take a fraction of the memory that it has when decoded.

use keywheel_keys::SecretBytes;

use super::Cached;

pub struct Packed(SecretBytes);

impl Packed {
    pub fn new(object: &impl Cached) -> Self {
        let buffer = SecretBytes::from(object.to_bytes());
        // A copy has none of the buffer's spare room.
        Self(buffer.expose().into())
    }

    pub fn size(&self) -> usize {
        self.0.expose().len()
    }

    pub fn unpack<T: Cached>(&self) -> Option<T> {
        T::from_bytes(self.0.expose())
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
