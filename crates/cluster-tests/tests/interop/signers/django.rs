//! Django, with a logged-in session in a signed cookie.

use testkit::repository;

use super::*;

struct Django(PathBuf);

impl Software for Django {
    const RECIPE: &str = "django";

    fn command(&self, container: &Container) -> Command {
        let mut python = python_program(&self.0, "python");
        python.arg(app("django_site.py")).arg(container.address.to_string());
        python.env("PYTHONPATH", repository("examples/software/django"));
        python
    }

    fn issue(&self, address: SocketAddr, _: &Entries) -> String {
        Request::to(format!("http://{address}/login")).send().cookie("sessionid")
    }

    fn accepts(&self, address: SocketAddr, session: &str) -> bool {
        Request::to(format!("http://{address}/account")).cookie("sessionid", session).send().is_accepted(401)
    }
}

#[test]
fn django_keeps_its_sessions_and_drops_dead_keys() {
    rotate_expire_and_revoke(Django(install("django")));
}
