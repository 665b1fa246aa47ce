//! Answers HTTP requests: the health probes, CORS preflights, and the documents and verifiers in the catalog.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    handler::Handler,
    response::{IntoResponse, Response},
};
use http::{Method, StatusCode, header};

use hyper_util::service::TowerToHyperService;
use keywheel_plumbing::listener::Routes;

use super::{catalog::Catalog, verifier::VERIFY};

const METHODS: &str = "GET, HEAD, OPTIONS";

/// The catalog is the routing table, so one handler takes every path. hyper drops the body of a reply to HEAD.
pub fn routes(catalog: Arc<Catalog>) -> impl Routes {
    TowerToHyperService::new(answer.with_state(catalog))
}

async fn answer(State(catalog): State<Arc<Catalog>>, request: Request) -> Response {
    catalog.keep_deadlines();
    // Some gateways ask with the method of the request that they are checking. An answer of 204 to a preflight would then
    // let that request in.
    let asks_to_verify = request.uri().path().ends_with(VERIFY);
    if let Some(verifier) = asks_to_verify.then(|| catalog.verifier(request.uri().path())).flatten() {
        return verifier.answer(request.headers());
    }
    match *request.method() {
        _ if asks_to_verify => get(&catalog, &request),
        Method::GET | Method::HEAD => get(&catalog, &request),
        Method::OPTIONS => preflight(),
        _ => ([(header::ALLOW, METHODS)], plain(StatusCode::METHOD_NOT_ALLOWED, "use GET\n")).into_response(),
    }
}

fn get(catalog: &Catalog, request: &Request) -> Response {
    match request.uri().path() {
        "/healthz" => plain(StatusCode::OK, "ok\n"),
        // Until the first sync the answer is 503, because a 404 would tell a verifier that the keys are gone.
        _ if !catalog.is_synced() => plain(StatusCode::SERVICE_UNAVAILABLE, "not synced yet; the log says why\n"),
        "/readyz" => plain(StatusCode::OK, "ok\n"),
        // The 404 is the same whatever its cause, so that it does not reveal which namespaces and policies exist.
        path => catalog.answer(path, request.headers()).unwrap_or_else(|| {
            let hint = "not found; a policy with spec.publish.issuer is at /NAMESPACE/POLICY/.well-known/jwks.json\n";
            plain(StatusCode::NOT_FOUND, hint)
        }),
    }
}

/// A plain-text reply that must not be cached. A cache may otherwise keep a 404, which would hide a new policy.
fn plain(status: StatusCode, text: &'static str) -> Response {
    (status, [(header::CACHE_CONTROL, "no-store"), (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*")], text).into_response()
}

fn preflight() -> Response {
    let headers = [
        (header::ALLOW, METHODS),
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::ACCESS_CONTROL_ALLOW_METHODS, METHODS),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "*"),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    (StatusCode::NO_CONTENT, headers).into_response()
}
