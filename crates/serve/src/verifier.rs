//! The route `/verify`, which tells a gateway whether to let a bearer token in.
//!
//! Tokens come from strangers. The token library bounds their size and takes each key's algorithm from the key. Nothing of a
//! token goes into a reply, a log or a label.

use std::{sync::Arc, time::SystemTime};

use axum::response::{IntoResponse, Response};
use http::{HeaderMap, StatusCode, header};
use keywheel_api::names::entry;
use keywheel_ring::{SigningTimes, UnixTime};
use keywheel_token::{Checks, KeySet};
use serde::Deserialize;

use super::{
    served::ServedKeys,
    source::Publication,
    tokens::{Sample, Tokens},
};

pub const VERIFY: &str = "/verify";
/// This bounds the work for a token that names no key. It is the default of `maxKeys`.
const MAX_KEYS_TRIED: usize = 32;

pub struct Verifier {
    keys: KeySet,
    checks: Checks,
    tokens: Arc<Tokens>,
    /// Absent until the operator has written them. No token is suspect meanwhile.
    times: Option<SigningTimes>,
}

#[derive(Deserialize)]
struct Times {
    #[serde(default)]
    iat: serde_json::Value,
}

impl Verifier {
    /// Returns `None` if the policy does not ask for the route.
    pub fn of(
        publication: &Publication,
        keys: &ServedKeys,
        times: Option<&SigningTimes>,
        tokens: Arc<Tokens>,
    ) -> Option<Self> {
        let audiences = &publication.audiences;
        if audiences.is_empty() {
            return None;
        }
        let mut checks = audiences.iter().fold(Checks::default().issuer(&publication.issuer), Checks::audience);
        checks.max_keys_tried = Some(MAX_KEYS_TRIED);
        let set = KeySet::from_entries(|name| (name == entry::JWKS).then_some(&keys.jwks[..])).ok()?;
        Some(Self { keys: set, checks, tokens, times: times.cloned() })
    }

    pub fn answer(&self, request: &HeaderMap) -> Response {
        let (token, now) = (bearer(request), SystemTime::now());
        let Some(verified) = token.and_then(|token| self.keys.verify::<Times>(token, &self.checks, now).ok()) else {
            self.tokens.count_refused();
            let challenge = if token.is_some() { "Bearer error=\"invalid_token\"" } else { "Bearer" };
            let headers = [(header::CACHE_CONTROL, "no-store"), (header::WWW_AUTHENTICATE, challenge)];
            return (StatusCode::UNAUTHORIZED, headers).into_response();
        };
        let sample = Sample {
            issued: verified.claims.iat.as_f64().map(|seconds| UnixTime(seconds as i64)),
            expires: verified.expires_at.into(),
            seen: now.into(),
            is_current: verified.is_current,
            kid: verified.kid,
        };
        self.tokens.count_accepted(sample, self.times.as_ref());
        (StatusCode::OK, [(header::CACHE_CONTROL, "no-store")]).into_response()
    }
}

/// The token of the one `Authorization` header. With two, the gateway and the app might each read another.
fn bearer(request: &HeaderMap) -> Option<&str> {
    let mut headers = request.get_all(header::AUTHORIZATION).into_iter();
    let (Some(only), None) = (headers.next(), headers.next()) else { return None };
    let (scheme, token) = only.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim_start())
}
