//! Builds the HTTP reply for a JWKS or a discovery document once, so that each request only has to copy it.

use axum::{body::Bytes, response::Response};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use keywheel_keys::digest;
use serde_json::json;

use super::{served::ServedKeys, source::Publication};

pub const JWKS: &str = "/.well-known/jwks.json";
pub const DISCOVERY: &str = "/.well-known/openid-configuration";

pub struct PreparedReply {
    etag: HeaderValue,
    headers: HeaderMap,
    body: Bytes,
}

/// A verifier that kept a reply without the signing key would go on refusing valid tokens after the key has arrived.
fn max_age(publication: &Publication, keys: &ServedKeys) -> u32 {
    if keys.lacks_signer { 0 } else { publication.max_age }
}

impl PreparedReply {
    pub fn jwks(publication: &Publication, keys: &ServedKeys) -> Self {
        Self::new(keys.jwks.clone(), max_age(publication, keys))
    }

    /// The part of OpenID Connect Discovery that a verifier needs. Nobody logs in here, so the document names no
    /// endpoint other than the JWKS.
    pub fn discovery(publication: &Publication, keys: &ServedKeys) -> Self {
        let document = json!({
            "issuer": publication.issuer,
            // The URL comes from the issuer and never from the request's Host header, which a client could use to
            // poison a shared cache.
            "jwks_uri": format!("{}{JWKS}", publication.issuer.trim_end_matches('/')),
            "response_types_supported": ["id_token"],
            "subject_types_supported": ["public"],
            "id_token_signing_alg_values_supported": keys.algorithms,
        });
        Self::new(document.to_string().into(), max_age(publication, keys))
    }

    fn new(body: Bytes, max_age: u32) -> Self {
        // The ETag is a digest of the body, so that every replica gives the same one.
        let etag = HeaderValue::try_from(format!("\"{}\"", digest([&body[..]]))).expect("a digest is hex");
        let cache_control = HeaderValue::try_from(format!("public, max-age={max_age}")).expect("the text is ASCII");
        let headers = HeaderMap::from_iter([
            (header::CONTENT_TYPE, HeaderValue::from_static("application/json")),
            (header::CONTENT_LENGTH, body.len().into()),
            // `max-age` is sent even when it is 0, as it is for a `propagationDelay` of one second. Without it, caches
            // would choose a lifetime of their own.
            (header::CACHE_CONTROL, cache_control),
            (header::ETAG, etag.clone()),
            (header::ACCESS_CONTROL_ALLOW_ORIGIN, HeaderValue::from_static("*")),
            (header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static("ETag")),
            (header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff")),
        ]);
        Self { etag, headers, body }
    }

    /// The answer to a GET that has these headers.
    pub fn answer(&self, request: &HeaderMap) -> Response {
        let (status, body) = match self.matches_if_none_match(request) {
            true => (StatusCode::NOT_MODIFIED, Bytes::new()),
            false => (StatusCode::OK, self.body.clone()),
        };
        let mut response = Response::new(body.into());
        *response.status_mut() = status;
        *response.headers_mut() = self.headers.clone();
        response
    }

    /// Whether the client already has this document. Tags are compared weakly, ignoring a `W/` prefix, because a proxy
    /// that compresses the body marks its ETag as weak.
    fn matches_if_none_match(&self, request: &HeaderMap) -> bool {
        let lists = request.get_all(header::IF_NONE_MATCH).into_iter();
        let mut tags = lists.flat_map(|list| list.as_bytes().split(|byte| *byte == b',')).map(<[u8]>::trim_ascii);
        tags.any(|tag| tag == b"*" || tag.strip_prefix(b"W/").unwrap_or(tag) == self.etag.as_bytes())
    }
}
