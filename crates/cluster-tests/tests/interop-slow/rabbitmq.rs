//! RabbitMQ's OAuth 2 plugin, which takes a token as a client's password.

use std::fs;
use std::net::{SocketAddr, TcpStream};

use serde_json::{Value, json};
use testkit::verifiers::issuer::Issuer;
use testkit::verifiers::scenario::{SHORT_DURATIONS, rotate_expire_and_revoke};
use testkit::verifiers::{Answer, Verifier};
use testkit::{
    Background, command,
    program::{free_address, install, recipe},
    wait_until,
};

use crate::amqp;

/// Makes Erlang resolve no name but the machine's own, and that to 127.0.0.1.
const INETRC: &str = "{lookup, [file]}.\n{hosts_file, \"\"}.\n{host, {127,0,0,1}, [\"localhost\"]}.\n";
/// Binds the port for other nodes to loopback, and likewise a socket for syslog that is opened but never used.
const LOOPBACK_ONLY: &str =
    "-kernel inet_dist_use_interface {127,0,0,1} -syslog protocol {rfc3164,udp,[{ip,{127,0,0,1}}]}";

struct RabbitMq {
    process: Background,
    _epmd: Background,
    address: SocketAddr,
}

impl RabbitMq {
    fn start(issuer: &Issuer) -> Self {
        let (env, dir) = (install("rabbitmq").join("env"), &issuer.dir);
        let [address, epmd_address, distribution] = [(); 3].map(|()| free_address());

        // The epmd that Erlang would start is a daemon, which would outlive the test.
        let epmd_port = epmd_address.port().to_string();
        let mut epmd = command(env.join("bin/epmd"));
        let epmd = Background::spawn(epmd.args(["-address", "127.0.0.1", "-port", &epmd_port]), &dir.join("epmd.log"));
        wait_until("epmd", || TcpStream::connect(epmd_address).is_ok());

        let (listener, ca) = (address.to_string(), issuer.tls.ca.to_str().unwrap());
        let replacements = [("0.0.0.0:5672", listener.as_str()), ("/etc/rabbitmq/keywheel/ca.crt", ca)];
        let settings = issuer.settings("rabbitmq.conf", &replacements);
        fs::write(dir.join("enabled_plugins"), recipe("rabbitmq/enabled_plugins", &[])).unwrap();
        fs::write(dir.join("inetrc"), INETRC).unwrap();

        // A node that has its name from the start skips a check in which RabbitMQ listens on every interface.
        let port = distribution.port();
        let node = format!("-sname rabbit@localhost -kernel inet_dist_listen_min {port} inet_dist_listen_max {port}");
        let mut server = command(env.join("lib/rabbitmq/sbin/rabbitmq-server"));
        server.env_clear().current_dir(dir).env("HOME", dir).env("LANG", "C.UTF-8");
        server.env("PATH", format!("{}/bin:/usr/bin:/bin", env.display()));
        server.env("ERL_EPMD_PORT", epmd_port).env("ERL_INETRC", dir.join("inetrc"));
        server.env("ERL_AFLAGS", format!("-start_epmd false {LOOPBACK_ONLY}"));
        server.env("RABBITMQ_NODENAME", "rabbit@localhost").env("RABBITMQ_DIST_PORT", port.to_string());
        server.env("RABBITMQ_CONFIG_FILE", settings).env("RABBITMQ_ENABLED_PLUGINS_FILE", dir.join("enabled_plugins"));
        server.env("RABBITMQ_MNESIA_BASE", dir.join("data")).env("RABBITMQ_LOG_BASE", dir).env("RABBITMQ_LOGS", "-");
        // With RABBITMQ_ALLOW_INPUT the script becomes the server instead of its parent, so one kill ends it all.
        server.env("RABBITMQ_ALLOW_INPUT", "1").env("RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS", format!("-noinput {node}"));
        Self { process: Background::spawn(&mut server, &dir.join("rabbitmq.log")), _epmd: epmd, address }
    }
}

impl Verifier for RabbitMq {
    fn process(&mut self) -> &mut Background {
        &mut self.process
    }

    fn claims(&self) -> Value {
        json!({"aud": "rabbitmq", "scope": "rabbitmq.read:*/*"})
    }

    fn ask(&self, token: &str) -> anyhow::Result<Answer> {
        amqp::log_in(self.address, token)
    }
}

#[test]
fn rabbitmq_takes_every_valid_token_and_drops_dead_keys() {
    let issuer = Issuer::start("rabbitmq", &SHORT_DURATIONS);
    rotate_expire_and_revoke("RabbitMQ", &issuer, &mut RabbitMq::start(&issuer));
}
