//! A Vault that keeps its data in memory.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;

use serde_json::Value;
use tempfile::TempDir;

use crate::program::{free_address, install};
use crate::{Background, Run, command, wait_until};

pub struct Vault {
    pub process: Background,
    pub address: SocketAddr,
    pub url: String,
    pub root_token: String,
    pub dir: TempDir,
}

impl Vault {
    /// With `tls`, its certificate is from an authority of its own.
    pub fn start(tls: bool) -> Self {
        let (mut vault, dir) = (command(install("vault").join("env/bin/vault")), tempfile::tempdir().unwrap());
        let (address, root_token) = (free_address(), format!("{:x}", rand::random::<u128>()));
        vault.args(["server", "-dev", "-dev-no-store-token", &format!("-dev-listen-address={address}")]);
        if tls {
            vault.args(["-dev-tls", "-dev-tls-cert-dir"]).arg(dir.path());
        }
        // Otherwise Vault also listens on the next port, which may be another test's.
        fs::write(dir.path().join("server.hcl"), "disable_clustering = true\n").unwrap();
        vault.arg("-config").arg(dir.path().join("server.hcl"));
        vault.env_clear().env("HOME", dir.path()).env("VAULT_DEV_ROOT_TOKEN_ID", &root_token);
        // Vault links the clients of many clouds. These keep them from looking for a metadata service or for D-Bus.
        vault.envs([("SNOWFLAKE_DISABLE_PLATFORM_DETECTION", "true"), ("AWS_EC2_METADATA_DISABLED", "true")]);
        vault.env("DBUS_SESSION_BUS_ADDRESS", "disabled:");
        let mut process = Background::spawn(&mut vault, &dir.path().join("vault.log"));
        wait_until("Vault to be unsealed", || {
            assert_eq!(process.exited(), None, "Vault has ended");
            process.log().contains("Root Token:")
        });
        Self { process, address, url: format!("http{}://{address}", if tls { "s" } else { "" }), root_token, dir }
    }

    pub fn ca_file(&self) -> Option<PathBuf> {
        self.url.starts_with("https").then(|| self.dir.path().join("vault-ca.pem"))
    }

    /// The status and the body of the reply to a request such as `POST sys/seal`.
    pub fn request_as(&self, token: &str, line: &str, body: &Value) -> (u16, Value) {
        let ((method, path), mut curl) = (line.split_once(' ').unwrap(), command("curl"));
        curl.args(["-qsS", "-w\n%{http_code}", "-X", method, "-H", &format!("X-Vault-Token: {token}"), "-d@-"]);
        curl.args(self.ca_file().iter().flat_map(|file| ["--cacert".into(), file.clone()]));
        let reply = curl.arg(format!("{}/v1/{path}", self.url)).run_with_input(body.to_string()).success();
        let (body, status) = reply.rsplit_once('\n').unwrap();
        (status.parse().unwrap(), serde_json::from_str(body).unwrap_or_default())
    }

    /// A request of the administrator's, which must succeed.
    #[track_caller]
    pub fn request(&self, line: &str, body: Value) -> Value {
        let (status, reply) = self.request_as(&self.root_token, line, &body);
        assert!([200, 204].contains(&status), "{line}: {status} {reply}");
        reply
    }
}
