//! Signs with a key that is in the Transit engine of Vault or OpenBao.

mod server;

use std::path::PathBuf;
use std::sync::Arc;
use std::{env, fmt, fs};

use arc_swap::ArcSwapOption;
use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use http::Method;
use jsonwebtoken::Algorithm;
use serde_json::json;
use zeroize::Zeroizing;

pub use server::{VaultFailure, VaultServer, is_path};

/// A connection to Vault or OpenBao, for [`Keys::sign_with`](super::Keys::sign_with). Clones share it.
#[derive(Clone)]
pub struct Vault(Arc<VaultInner>);

struct VaultInner {
    server: VaultServer,
    mount: String,
    token: ArcSwapOption<Zeroizing<String>>,
    /// Where `vault login` and Vault Agent leave a token.
    token_file: Option<PathBuf>,
}

/// Why Vault could not be used. It names the cause and the fix, and has no token in it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct VaultError(String);

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

impl Vault {
    /// Reads `VAULT_ADDR` and `VAULT_TOKEN`, and if they are set, `VAULT_CACERT`, `VAULT_NAMESPACE` and
    /// `KEYWHEEL_TRANSIT_MOUNT`. Without `VAULT_TOKEN`, each request reads `~/.vault-token`. Nothing is sent yet.
    ///
    /// # Errors
    ///
    /// If `VAULT_ADDR` is not set, or one of the variables cannot be used.
    pub fn from_env() -> Result<Self, VaultError> {
        let address = variable("VAULT_ADDR");
        let address =
            address.ok_or_else(|| VaultError("set VAULT_ADDR, such as https://vault.example.com:8200".into()))?;
        let authorities = variable("VAULT_CACERT").map(fs::read).transpose();
        let authorities = authorities.map_err(|error| VaultError(format!("cannot read VAULT_CACERT: {error}")))?;
        let mount = variable("KEYWHEEL_TRANSIT_MOUNT").unwrap_or_else(|| "transit".into()).trim_matches('/').to_owned();
        if !is_path(&mount) {
            return Err(VaultError("KEYWHEEL_TRANSIT_MOUNT must be a path such as transit".into()));
        }
        let server = VaultServer::new(&address, authorities.as_deref(), variable("VAULT_NAMESPACE").as_deref());
        Ok(Self(Arc::new(VaultInner {
            server: server.map_err(VaultError)?,
            mount,
            token: ArcSwapOption::from_pointee(variable("VAULT_TOKEN").map(Zeroizing::new)),
            token_file: env::home_dir().map(|home| home.join(".vault-token")),
        })))
    }

    /// Uses this token from now on. An app that logs in by itself calls this after each login.
    pub fn set_token(&self, token: impl Into<String>) {
        self.0.token.store(Some(Arc::new(Zeroizing::new(token.into()))));
    }

    /// The JWS signature of `message` by the Transit key `name`.
    pub(super) async fn sign(&self, name: &str, algorithm: Algorithm, message: &str) -> Result<Vec<u8>, VaultError> {
        let VaultInner { server, mount, token, token_file } = &*self.0;
        let from_file = || Some(Arc::new(Zeroizing::new(fs::read_to_string(token_file.as_ref()?).ok()?)));
        let token = token.load_full().or_else(from_file);
        let token =
            token.ok_or_else(|| VaultError("there is no Vault token; set VAULT_TOKEN, or run `vault login`".into()))?;

        // Somebody may have rotated the key in Vault, and only its first version is published.
        let mut request = json!({"input": STANDARD.encode(message), "key_version": 1, "marshaling_algorithm": "jws"});
        let alg = format!("{algorithm:?}");
        let (scheme, bits) = alg.split_at(2);
        if algorithm != Algorithm::EdDSA {
            request["hash_algorithm"] = json!(format!("sha2-{bits}"));
        }
        match scheme {
            "RS" => request["signature_algorithm"] = json!("pkcs1v15"),
            "PS" => (request["signature_algorithm"], request["salt_length"]) = (json!("pss"), json!("hash")),
            _ => {}
        }
        let path = format!("{mount}/sign/{name}");
        let reply = server.call(Method::POST, &path, Some(&token), Some(&request)).await.map_err(|failure| {
            VaultError(match failure {
                VaultFailure::Refused(403) => {
                    format!("Vault refuses the token; log in again, or grant it update on {path}")
                }
                VaultFailure::Refused(400) => {
                    format!("Vault cannot sign with {name}; if that key was revoked, its successor is on its way")
                }
                VaultFailure::Refused(404) => format!("Vault has no engine at {mount}; set KEYWHEEL_TRANSIT_MOUNT"),
                other => other.to_string(),
            })
        })?;
        let signature = reply["data"]["signature"].as_str().and_then(|text| text.strip_prefix("vault:v1:"));
        signature
            .and_then(|text| URL_SAFE_NO_PAD.decode(text).ok())
            .ok_or_else(|| VaultError(format!("Vault's reply has no signature; see that {mount} is a Transit engine")))
    }
}

impl VaultError {
    pub(super) fn wrong_key(name: &str) -> Self {
        Self(format!(
            "this Vault's {name} is not the key that is published; use the Vault and the mount that the operator does"
        ))
    }
}

impl fmt::Debug for Vault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Vault").field("mount", &self.0.mount).finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use std::io::{BufRead, BufReader};
    use std::net::TcpListener;

    use super::*;

    /// The token that a request to sign arrives with. The connection is then closed with no reply.
    async fn token_sent(vault: &Vault, listener: &TcpListener) -> Option<String> {
        let listener = listener.try_clone().unwrap();
        let received = std::thread::spawn(move || {
            let lines = BufReader::new(listener.accept().unwrap().0).lines().map(Result::unwrap);
            let mut headers = lines.take_while(|line| !line.is_empty());
            headers.find_map(|line| Some(line.strip_prefix("x-vault-token: ")?.to_owned()))
        });
        vault.sign("keywheel_key", Algorithm::ES256, "message").await.unwrap_err();
        received.join().unwrap()
    }

    #[tokio::test]
    async fn the_token_file_is_read_for_each_request_until_a_token_is_set_through_any_clone() {
        let (listener, file) = (TcpListener::bind("127.0.0.1:0").unwrap(), tempfile::NamedTempFile::new().unwrap());
        let vault = Vault(Arc::new(VaultInner {
            server: VaultServer::new(&format!("http://{}", listener.local_addr().unwrap()), None, None).unwrap(),
            mount: "transit".into(),
            token: ArcSwapOption::empty(),
            token_file: Some(file.path().into()),
        }));
        for token in ["from-the-file", "renewed-in-the-file"] {
            fs::write(&file, format!("{token}\n")).unwrap();
            assert_eq!(token_sent(&vault, &listener).await.as_deref(), Some(token));
        }
        let clone = vault.clone();
        for token in ["first-login", "second-login"] {
            clone.set_token(token);
            assert_eq!(token_sent(&vault, &listener).await.as_deref(), Some(token));
        }
    }
}
