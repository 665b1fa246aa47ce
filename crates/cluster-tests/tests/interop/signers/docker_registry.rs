//! Docker registry 2.8, which verifies tokens with a bundle of certificates.

use super::*;

struct Registry(PathBuf);

impl Software for Registry {
    const RECIPE: &str = "docker-registry";

    fn command(&self, container: &Container) -> Command {
        let (address, images) = (container.address.to_string(), container.path("images"));
        let replacements = [
            ("0.0.0.0:5000", address.as_str()),
            ("/var/lib/registry", images.to_str().unwrap()),
            (MOUNT_PATH, container.keys()),
        ];
        let mut registry = command(self.0.join("root/usr/bin/docker-registry"));
        registry.arg("serve").arg(container.write("config.yml", &recipe("docker-registry/config.yml", &replacements)));
        registry
    }

    fn issue(&self, _: SocketAddr, secret: &Entries) -> String {
        jwt::sign(secret, json!({"iss": "auth.example.com", "aud": "registry.example.com", "sub": "alice"}))
    }

    fn accepts(&self, address: SocketAddr, token: &str) -> bool {
        Request::to(format!("http://{address}/v2/")).bearer(token).send().is_accepted(401)
    }
}

#[test]
fn docker_registry_accepts_valid_tokens_and_drops_dead_keys() {
    rotate_expire_and_revoke(Registry(install("docker-registry")));
}

#[test]
fn docker_registry_refuses_a_token_whose_kid_is_not_libtrust() {
    let registry = Registry(install("docker-registry"));
    let recipe = Recipe::apply_edited(Registry::RECIPE, |spec| spec["kidFormat"] = json!("Dated"));
    let instance = Instance::start(&registry, recipe.container());
    assert!(!registry.accepts(instance.address(), &registry.issue(instance.address(), &recipe.secret())));
    assert_says(&instance.process.log(), &["token signed by untrusted key"]);
}
