//! Auth.js, with its encrypted session cookie.

use super::*;

const CSRF_COOKIE: &str = "authjs.csrf-token";
const SESSION_COOKIE: &str = "authjs.session-token";

struct AuthJs(PathBuf);

impl Software for AuthJs {
    const RECIPE: &str = "authjs";

    fn command(&self, container: &Container) -> Command {
        node_app(&self.0, "authjs.mjs", container)
    }

    fn issue(&self, address: SocketAddr, _: &Entries) -> String {
        let csrf = Request::to(format!("http://{address}/auth/csrf")).send();
        Request::to(format!("http://{address}/auth/callback/credentials"))
            .cookie(CSRF_COOKIE, &csrf.cookie(CSRF_COOKIE))
            .with("--data", &format!("csrfToken={}", text(&csrf.json()["csrfToken"])))
            .send()
            .cookie(SESSION_COOKIE)
    }

    fn accepts(&self, address: SocketAddr, session: &str) -> bool {
        let reply = Request::to(format!("http://{address}/auth/session")).cookie(SESSION_COOKIE, session).send();
        reply.json()["user"]["name"] == "alice"
    }
}

#[test]
fn authjs_keeps_its_sessions_and_drops_dead_keys() {
    rotate_expire_and_revoke(AuthJs(install("authjs")));
}

#[test]
fn authjs_issues_sessions_with_the_highest_number_and_not_with_auth_secret() {
    let (authjs, recipe) = (AuthJs(install("authjs")), Recipe::apply(AuthJs::RECIPE));
    let secret = recipe.secret();
    let start = |variables: &[(&str, &str)]| {
        let mut container = recipe.container();
        container.env = variables.iter().map(|&(name, entry)| (name.into(), secret[entry].clone())).collect();
        Instance::start(&authjs, container)
    };
    let mistaken = start(&[("AUTH_SECRET", "current.key"), ("AUTH_SECRET_1", "secondary.key")]);
    let session = authjs.issue(mistaken.address(), &secret);
    for (entry, has_issued) in [("current.key", false), ("secondary.key", true)] {
        let with_one_key = start(&[("AUTH_SECRET", entry)]);
        assert_eq!(authjs.accepts(with_one_key.address(), &session), has_issued, "{entry}");
    }
}
