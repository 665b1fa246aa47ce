//! Vault's JWT auth method, which gives a Vault token to whoever logs in with a valid JWT.

use std::fs;
use std::net::SocketAddr;

use serde_json::{Value, json};

use super::http::request;
use super::issuer::Issuer;
use super::scenario::{SHORT_DURATIONS, rotate_expire_and_revoke};
use super::{Answer, Verifier};
use crate::program::{free_address, install, recipe};
use crate::support::{Background, command, wait_until};

struct Vault {
    process: Background,
    address: SocketAddr,
}

impl Vault {
    /// Starts a server that keeps its data in memory, and makes the requests that the commands of the recipe make.
    fn start(issuer: &Issuer) -> Self {
        let mut vault = command(install("vault").join("env/bin/vault"));
        let (address, root_token) = (free_address(), format!("{:x}", rand::random::<u128>()));
        vault.args(["server", "-dev", "-dev-no-store-token", &format!("-dev-listen-address={address}")]);
        // Otherwise Vault also listens on the next port, which may be another test's.
        fs::write(issuer.dir.join("server.hcl"), "disable_clustering = true\n").unwrap();
        vault.arg("-config").arg(issuer.dir.join("server.hcl"));
        vault.env_clear().env("HOME", &issuer.dir).env("VAULT_DEV_ROOT_TOKEN_ID", &root_token);
        // Vault links the clients of many clouds. These keep them from looking for a metadata service or for D-Bus.
        vault.envs([("SNOWFLAKE_DISABLE_PLATFORM_DETECTION", "true"), ("AWS_EC2_METADATA_DISABLED", "true")]);
        vault.env("DBUS_SESSION_BUS_ADDRESS", "disabled:");
        let mut process = Background::spawn(&mut vault, &issuer.dir.join("vault.log"));
        wait_until("Vault to be unsealed", || {
            assert_eq!(process.exited(), None, "Vault has ended");
            process.log().contains("Root Token:")
        });

        for (path, body) in [
            ("sys/auth/jwt", json!({"type": "jwt"}).to_string()),
            ("auth/jwt/config", fs::read_to_string(issuer.settings("config.json", &[])).unwrap()),
            ("auth/jwt/role/api", recipe("vault/role.json", &[])),
        ] {
            let reply = request(address, &format!("POST /v1/{path}"), Some(&root_token), &body).unwrap();
            assert!([200, 204].contains(&reply.status), "{path}: {reply:?}");
        }
        Self { process, address }
    }
}

impl Verifier for Vault {
    fn process(&mut self) -> &mut Background {
        &mut self.process
    }

    fn claims(&self) -> Value {
        json!({"aud": "vault"})
    }

    fn ask(&self, token: &str) -> anyhow::Result<Answer> {
        let login = json!({"role": "api", "jwt": token}).to_string();
        request(self.address, "POST /v1/auth/jwt/login", None, &login)?.answer(400)
    }
}

#[test]
#[ignore = "installs Vault from conda-forge; run it with `make interop`"]
fn vault_takes_every_valid_token_and_drops_dead_keys() {
    let issuer = Issuer::start("vault", &SHORT_DURATIONS);
    rotate_expire_and_revoke("Vault", &issuer, &mut Vault::start(&issuer));
}
