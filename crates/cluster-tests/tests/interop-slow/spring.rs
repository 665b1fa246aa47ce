//! A resource server on Spring Security and WebFlux. Its source is spring/Api.java.

use std::net::SocketAddr;

use testkit::http::request;
use testkit::verifiers::issuer::Issuer;
use testkit::verifiers::scenario::{SHORT_DURATIONS, rotate_expire_and_revoke};
use testkit::verifiers::{Answer, Verifier};
use testkit::{
    Background, Run, command,
    program::{free_address, install},
    repository,
};

struct Spring {
    process: Background,
    address: SocketAddr,
}

impl Spring {
    fn start(issuer: &Issuer) -> Self {
        let class_path = format!("classes:{}/lib/*", install("spring-webflux").display());
        let source = repository("crates/cluster-tests/tests/interop-slow/spring/Api.java");
        let mut javac = command("javac");
        javac.current_dir(&issuer.dir).args(["-cp", &class_path, "-d", "classes"]).arg(source).run().success();

        // Spring Boot reads this file from the working directory.
        issuer.settings("application.properties", &[]);
        let (mut java, address) = (command("java"), free_address());
        java.current_dir(&issuer.dir).args(["-XX:TieredStopAtLevel=1", "-XX:-UsePerfData", "-cp", &class_path]);
        java.args(["example.Api", "--server.address=127.0.0.1", &format!("--server.port={}", address.port())]);
        Self { process: Background::spawn(&mut java, &issuer.dir.join("spring.log")), address }
    }
}

impl Verifier for Spring {
    fn process(&mut self) -> &mut Background {
        &mut self.process
    }

    fn ask(&self, token: &str) -> anyhow::Result<Answer> {
        request(self.address, "GET /", Some(token), "")?.answer(401)
    }
}

#[test]
fn spring_webflux_takes_every_valid_token_and_drops_dead_keys() {
    let issuer = Issuer::start("spring-webflux", &SHORT_DURATIONS);
    rotate_expire_and_revoke("Spring WebFlux", &issuer, &mut Spring::start(&issuer));
}
