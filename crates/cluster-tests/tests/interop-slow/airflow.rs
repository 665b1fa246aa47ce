//! Airflow's API server, with the tokens that it gives to users.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;

use serde_json::json;
use tempfile::TempDir;
use testkit::signers::curl::Request;
use testkit::signers::pods::Container;
use testkit::signers::recipe::Recipe;
use testkit::signers::scenario::rotate_expire_and_revoke;
use testkit::signers::software::{Software, app, python_program};
use testkit::{Entries, Run, program::install, text};

struct Airflow {
    installed: PathBuf,
    /// Its instances share the SQLite database in this folder.
    home: TempDir,
}

impl Airflow {
    fn install() -> Self {
        Self { installed: install("airflow"), home: TempDir::new().unwrap() }
    }

    fn program(&self, name: &str) -> Command {
        let mut program = python_program(&self.installed, name);
        program.current_dir(&self.home).env("AIRFLOW_HOME", self.home.path()).envs([
            ("AIRFLOW__CORE__LOAD_EXAMPLES", "False"),
            // This lets the test get a token without a password.
            ("AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS", "True"),
            // The default would ask a name server.
            ("AIRFLOW__CORE__HOSTNAME_CALLABLE", "socket.gethostname"),
            ("OTEL_SDK_DISABLED", "true"),
        ]);
        program
    }
}

impl Software for Airflow {
    const RECIPE: &str = "airflow";

    fn command(&self, container: &Container) -> Command {
        let mut server = self.program("airflow");
        server.args(&container.args);
        server.args(["--host", "127.0.0.1", "--port", &container.address.port().to_string(), "--workers", "1"]);
        server
    }

    fn issue(&self, address: SocketAddr, _: &Entries) -> String {
        text(&Request::to(format!("http://{address}/auth/token")).send().json()["access_token"])
    }

    fn accepts(&self, address: SocketAddr, token: &str) -> bool {
        Request::to(format!("http://{address}/api/v2/pools")).bearer(token).send().is_accepted(403)
    }
}

#[test]
fn airflow_keeps_its_tokens_and_drops_dead_keys() {
    let airflow = Airflow::install();
    airflow.program("airflow").args(["db", "migrate"]).run().success();
    rotate_expire_and_revoke(airflow);
}

/// This calls the code that Airflow signs and verifies with, because a server for each case would take minutes.
#[test]
fn airflow_refuses_its_own_tokens_unless_the_kid_is_the_thumbprint_of_an_ed25519_key() {
    let airflow = Airflow::install();
    let containers =
        [("EdDSA", "Thumbprint"), ("EdDSA", "Dated"), ("RS256", "Thumbprint")].map(|(algorithm, format)| {
            let recipe = Recipe::apply_edited(Airflow::RECIPE, |spec| {
                (spec["algorithm"], spec["kidFormat"]) = (json!(algorithm), json!(format));
            });
            recipe.container()
        });
    let mut script = airflow.program("python");
    let output = script.arg(app("airflow_round_trip.py")).args(containers.iter().map(Container::keys)).run().success();
    let verdicts: Vec<_> = output.lines().filter_map(|line| line.strip_prefix("verdict: ")).collect();
    let unknown_kid = "Kid did not match any validation keys";
    assert_eq!(verdicts, ["accepted", unknown_kid, unknown_kid]);
}
