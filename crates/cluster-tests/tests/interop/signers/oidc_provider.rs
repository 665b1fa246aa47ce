//! node oidc-provider. It issues JWT access tokens, and a client verifies them with the keys that it publishes.

use super::*;

struct OidcProvider(PathBuf);

impl Software for OidcProvider {
    const RECIPE: &str = "oidc-provider";

    fn command(&self, container: &Container) -> Command {
        container.write("settings.mjs", &recipe("oidc-provider/settings.mjs", &[]));
        node_app(&self.0, "oidc_provider.mjs", container)
    }

    fn issue(&self, address: SocketAddr, _: &Entries) -> String {
        let request = Request::to(format!("http://{address}/token")).with("--user", "reports:test-only");
        text(&request.with("--data", "grant_type=client_credentials").send().json()["access_token"])
    }

    fn accepts(&self, address: SocketAddr, token: &str) -> bool {
        let jwks = Request::to(format!("http://{address}/jwks")).send().json();
        assert!(items(&jwks["keys"]).iter().all(|jwk| jwk["d"].is_null()), "it publishes a private key");
        jwt::verifies(token, &jwks)
    }
}

#[test]
fn oidc_provider_keeps_its_tokens_and_drops_dead_keys() {
    rotate_expire_and_revoke(OidcProvider(install("oidc-provider")));
}

#[test]
fn oidc_provider_does_not_start_unless_every_key_is_private() {
    let provider = OidcProvider(install("oidc-provider"));
    let recipe = Recipe::apply_edited(OidcProvider::RECIPE, |spec| spec["secret"]["privateKeys"] = json!("Current"));
    wait_until("the Next key", || recipe.ns.accepted_kids(&recipe.name).len() == 2);
    let mut instance = Instance::spawn(&provider, recipe.container());
    assert!(!instance.process.wait().success());
    assert_says(&instance.process.log(), &["jwks.keys[1].d configuration must be a non-empty string"]);
}
