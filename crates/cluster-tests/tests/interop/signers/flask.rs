//! Flask, with its session cookie.

use super::*;

pub struct Flask(pub PathBuf);

impl Software for Flask {
    const RECIPE: &str = "flask";

    fn command(&self, container: &Container) -> Command {
        let mut python = python_program(&self.0, "python");
        python.arg(app("flask_site.py")).arg(container.address.port().to_string());
        python
    }

    fn issue(&self, address: SocketAddr, _: &Entries) -> String {
        Request::to(format!("http://{address}/login")).send().cookie("session")
    }

    fn accepts(&self, address: SocketAddr, session: &str) -> bool {
        Request::to(format!("http://{address}/account")).cookie("session", session).send().is_accepted(401)
    }
}

#[test]
fn flask_keeps_its_sessions_and_drops_dead_keys() {
    rotate_expire_and_revoke(Flask(install("flask")));
}

#[test]
fn flask_sessions_are_too_long_without_allow_long_retention() {
    let mut policy = manifest(Flask::RECIPE, "policy.yaml");
    policy["spec"]["allowLongRetention"] = json!(false);
    assert_says(&namespace().try_apply(policy).unwrap_err().message, &["allowLongRetention"]);
}
