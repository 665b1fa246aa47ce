//! Signs tokens in each region all the time, and verifies each in all regions for as long as it lives.

use std::sync::Mutex;
use std::time::{Duration, UNIX_EPOCH};

use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation, jwk::JwkSet};
use serde_json::{Value, json};
use testkit::steps::*;
use testkit::traffic::{Steady, Token, Traffic, Verdict};

pub fn between(regions: Vec<Api>) -> Steady<Traffic> {
    Steady::start(Duration::from_millis(50), move |traffic: &Mutex<Traffic>| {
        let named = || regions.iter().enumerate().map(|(index, region)| (format!("region {index}"), region));
        for (name, region) in named() {
            let token = sign(name, region);
            traffic.lock().unwrap().issue(token);
        }
        for (name, region) in named() {
            let keys = serde_json::from_str(&region.entries("auth")["jwks.json"]).unwrap();
            traffic.lock().unwrap().show(&name, None, |token| Some(verify(&keys, token)));
        }
    })
}

fn sign(signer: String, region: &Api) -> Token {
    let (issued, entries) = (now(), region.entries("auth"));
    let (kid, expiry) = (entries["current.kid"].clone(), issued + entries["ttl"].parse::<i64>().unwrap());
    let key = EncodingKey::from_ec_der(pem::parse(&entries["current.key"]).unwrap().contents());
    let header = Header { kid: Some(kid.clone()), ..Header::new(Algorithm::ES256) };
    let body = jsonwebtoken::encode(&header, &json!({"exp": expiry}), &key).unwrap();
    Token { signer, key: kid, expires: UNIX_EPOCH + Duration::from_secs(expiry as u64), body }
}

fn verify(keys: &JwkSet, token: &Token) -> Verdict {
    let key = DecodingKey::from_jwk(keys.find(&token.key).ok_or("its kid is unknown")?).unwrap();
    let claims = jsonwebtoken::decode::<Value>(&token.body, &key, &Validation::new(Algorithm::ES256));
    claims.map(drop).map_err(|error| error.to_string())
}
