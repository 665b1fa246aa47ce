//! Django, with a logged-in session in a signed cookie.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use testkit::{Entries, program::install, repository};

use super::curl::Request;
use super::kubelet::Container;
use super::scenario::rotate_expire_and_revoke;
use super::software::{Software, app, python_program};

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
#[ignore = "make interop runs it"]
fn django_keeps_its_sessions_and_drops_dead_keys() {
    rotate_expire_and_revoke(Django(install("django")));
}
