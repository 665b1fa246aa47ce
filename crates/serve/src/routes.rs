//! Answers HTTP requests: the health probes, CORS preflights, and the documents and verifiers in the catalog.

use std::sync::Arc;

use axum::{
    extract::{Request, State},
    handler::Handler,
    response::{IntoResponse, Response},
};
use http::{Method, StatusCode, header};
use keywheel_plumbing::listener::Routes;

use super::{
    catalog::{Catalog, Route},
    verifier::VERIFY,
};

const METHODS: &str = "GET, HEAD, OPTIONS";
const NOT_FOUND: &str = "not found; a policy with spec.publish.issuer is at /NAMESPACE/POLICY/.well-known/jwks.json\n";

/// The catalog is the routing table, so one handler takes every path. hyper drops the body of a reply to HEAD.
pub fn routes(catalog: Arc<Catalog>) -> Routes {
    Routes::new(answer.with_state(catalog))
}

async fn answer(State(catalog): State<Arc<Catalog>>, request: Request) -> Response {
    catalog.keep_deadlines();
    // This is read before the route, which would otherwise be missed if the first sync ended in between.
    let is_synced = catalog.is_synced();
    let (path, method) = (request.uri().path(), request.method());
    // Some gateways ask with the method of the request that they are checking. An answer of 204 to a preflight would then
    // let that request in.
    let is_get = matches!(*method, Method::GET | Method::HEAD) || path.ends_with(VERIFY);
    match catalog.route(path).as_deref() {
        Some(Route::Verify(verifier)) => verifier.answer(request.headers()),
        _ if !is_get && method == Method::OPTIONS => preflight(),
        _ if !is_get => {
            ([(header::ALLOW, METHODS)], plain(StatusCode::METHOD_NOT_ALLOWED, "use GET\n")).into_response()
        }
        _ if path == "/healthz" => plain(StatusCode::OK, "ok\n"),
        // Until the first sync the answer is 503, because a 404 would tell a verifier that the keys are gone.
        _ if !is_synced => plain(StatusCode::SERVICE_UNAVAILABLE, "not synced yet; the log says why\n"),
        _ if path == "/readyz" => plain(StatusCode::OK, "ok\n"),
        Some(Route::Document(reply)) => reply.answer(request.headers()),
        // The 404 is the same whatever its cause, so that it does not reveal which namespaces and policies exist.
        None => plain(StatusCode::NOT_FOUND, NOT_FOUND),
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
