//! HAProxy, which verifies tokens with one key file for each rule.

use super::*;

struct HaProxy(PathBuf);

fn claims() -> Value {
    json!({"iss": "https://auth.example.com", "aud": "api", "sub": "alice"})
}

impl Software for HaProxy {
    const RECIPE: &str = "haproxy";

    fn command(&self, container: &Container) -> Command {
        let (address, api) = (container.address.to_string(), free_address().to_string());
        let replacements =
            [("0.0.0.0:8080", address.as_str()), ("api.default.svc:8000", &api), (MOUNT_PATH, container.keys())];
        // The same process also plays the API behind the gateway.
        let stub = format!("frontend stub\n  bind {api}\n  http-request return status 200\n");
        let mut haproxy = command(self.0.join("root/usr/sbin/haproxy"));
        haproxy.env("LD_LIBRARY_PATH", self.0.join("root/usr/lib/x86_64-linux-gnu")).arg("-db");
        haproxy.arg("-f").arg(container.write("haproxy.cfg", &recipe("haproxy/haproxy.cfg", &replacements)));
        haproxy.arg("-f").arg(container.write("stub.cfg", &stub));
        haproxy
    }

    fn issue(&self, _: SocketAddr, secret: &Entries) -> String {
        jwt::sign(secret, claims())
    }

    fn accepts(&self, address: SocketAddr, token: &str) -> bool {
        Request::to(format!("http://{address}/")).bearer(token).send().is_accepted(401)
    }
}

#[test]
fn haproxy_accepts_valid_tokens_and_drops_dead_keys() {
    rotate_expire_and_revoke(HaProxy(install("haproxy")));
}

#[test]
fn haproxy_refuses_a_token_with_a_wrong_claim_or_no_signature() {
    let (haproxy, recipe) = (HaProxy(install("haproxy")), Recipe::apply(HaProxy::RECIPE));
    let (instance, secret) = (Instance::start(&haproxy, recipe.container()), recipe.secret());
    let accepts = |token: &str| haproxy.accepts(instance.address(), token);
    let good = jwt::sign(&secret, claims());
    assert!(accepts(&good));
    assert!(!accepts(good.rsplit_once('.').unwrap().0) && !accepts(""));
    for (claim, value) in [("exp", json!(1)), ("exp", Value::Null), ("iss", json!("other")), ("aud", json!("other"))] {
        let mut wrong = claims();
        wrong[claim] = value;
        assert!(!accepts(&jwt::sign(&secret, wrong.clone())), "{wrong}");
    }
}
