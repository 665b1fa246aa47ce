//! Signs tokens in each region all the time, and verifies each in all regions for as long as it lives.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread::{JoinHandle, spawn};

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation, jwk::JwkSet};
use serde_json::{Value, json};
use testkit::steps::*;

pub struct Traffic {
    revoked: Arc<Mutex<Vec<String>>>,
    is_over: Arc<AtomicBool>,
    thread: JoinHandle<(usize, Vec<String>)>,
}

struct Token {
    text: String,
    kid: String,
    expires: i64,
}

fn sign(api: &Api) -> Token {
    let (issued, entries) = (now(), api.entries("auth"));
    let (kid, expires) = (entries["current.kid"].clone(), issued + entries["ttl"].parse::<i64>().unwrap());
    let key = EncodingKey::from_ec_der(pem::parse(&entries["current.key"]).unwrap().contents());
    let header = Header { kid: Some(kid.clone()), ..Header::new(Algorithm::ES256) };
    Token { text: jsonwebtoken::encode(&header, &json!({"exp": expires}), &key).unwrap(), kid, expires }
}

fn verifies(keys: &JwkSet, token: &Token) -> bool {
    let key = keys.find(&token.kid).map(|jwk| DecodingKey::from_jwk(jwk).unwrap());
    key.is_some_and(|key| jsonwebtoken::decode::<Value>(&token.text, &key, &Validation::new(Algorithm::ES256)).is_ok())
}

impl Traffic {
    pub fn start(regions: Vec<Api>) -> Self {
        let (revoked, is_over) = (Arc::<Mutex<Vec<String>>>::default(), Arc::<AtomicBool>::default());
        let (excused, stop) = (revoked.clone(), is_over.clone());
        let thread = spawn(move || {
            let (mut tokens, mut verified, mut refused) = (Vec::<Token>::new(), 0, Vec::new());
            while !stop.load(Relaxed) {
                for new in regions.iter().map(sign) {
                    tokens.retain(|old| (&old.kid, old.expires) != (&new.kid, new.expires));
                    tokens.push(new);
                }
                for (index, region) in regions.iter().enumerate() {
                    let keys: JwkSet = serde_json::from_str(&region.entries("auth")["jwks.json"]).unwrap();
                    tokens.retain(|token| now() < token.expires && !excused.lock().unwrap().contains(&token.kid));
                    verified += tokens.len();
                    let failed = tokens.iter().filter(|token| !verifies(&keys, token));
                    refused.extend(failed.map(|token| format!("{} in region {index} at {}", token.kid, time(now()))));
                }
                // This paces the traffic, and waits for nothing.
                std::thread::sleep(std::time::Duration::from_millis(50));
            }
            (verified, refused)
        });
        Self { revoked, is_over, thread }
    }

    /// Tokens of this key are no longer valid.
    pub fn excuse(&self, kid: &str) {
        self.revoked.lock().unwrap().push(kid.into());
    }

    /// How many verifications there were, and those that failed.
    pub fn stop(self) -> (usize, Vec<String>) {
        self.is_over.store(true, Relaxed);
        self.thread.join().unwrap()
    }
}
