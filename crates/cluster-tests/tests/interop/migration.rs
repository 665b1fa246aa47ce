//! A Flask site that is already running is adopted, and its key is rotated twice, with no failed request.

use serde_json::{Value, json};
use testkit::traffic::{Token, Traffic, much_later, verdict};
use testkit::{eventually_within, imports::*, program::install, signers::*, steps::*};

use crate::signers::flask::Flask;

const KEY: &str = "FLASK_SECRET_KEY";
const FALLBACKS: &str = "FLASK_SECRET_KEY_FALLBACKS";

struct Site {
    pods: Pods,
    flask: Flask,
    recipe: Recipe,
    /// The first session that each key signed. None of them may ever be refused.
    traffic: Traffic,
}

impl Site {
    /// Keeps traffic flowing until the Secret is as wanted, and a pod that has it is the only one left.
    #[track_caller]
    fn serve_until(&mut self, what: &str, is_wanted: impl Fn(&Entries) -> bool) -> Entries {
        eventually_within(WAIT_LIMIT, what, || {
            let secret = self.pods.sync(&self.recipe, &self.flask);
            let pods = self.pods.serving();
            assert!(!pods.is_empty() || self.traffic.tally.accepted == 0, "no pod is serving");
            for pod in &pods {
                let (key, body) = (pod.container.env[KEY].clone(), self.flask.issue(pod.address(), &secret));
                if !self.traffic.tally.keys.contains(&key) {
                    self.traffic.issue(Token { signer: "the site".into(), key, expires: much_later(), body });
                }
            }
            for pod in &pods {
                let verify = |session: &Token| Some(verdict(self.flask.accepts(pod.address(), &session.body)));
                self.traffic.show(&format!("a pod, before {what}"), Some(&pod.container.env[KEY]), verify);
            }
            self.traffic.tally.assert_none_refused();
            let has_secret = |env: &Entries| [KEY, FALLBACKS].iter().all(|name| env[*name] == secret[*name]);
            let is_rolled_out = self.pods.instances.len() == 1 && pods.iter().any(|pod| has_secret(&pod.container.env));
            (is_rolled_out && is_wanted(&secret)).then_some(secret)
        })
    }
}

#[test]
fn a_running_flask_site_is_adopted_and_rotated_twice_with_no_failed_request() {
    let recipe = Recipe::without_policy(Flask::RECIPE);
    recipe.ns.app_secret(&recipe.name, None, &[(KEY, &random_text()), (FALLBACKS, "[]")]);
    let mut deployment = manifest(Flask::RECIPE, "app.yaml");
    (deployment["metadata"]["labels"], deployment["spec"]["replicas"]) = (Value::Null, json!(1));
    recipe.ns.apply(deployment);
    let mut site =
        Site { pods: Pods::of(&recipe), flask: Flask(install("flask")), recipe, traffic: Traffic::default() };
    let before = site.serve_until("the first pod", |_| true);

    let (ns, name) = ((*site.recipe.ns).clone(), site.recipe.name.clone());
    let policy = hurried(&ns.keywheel(&["adopt", &name]).success());
    apply_adoption(&ns, &policy);
    let mut secret = site.serve_until("the import", |secret| secret.contains_key("current.kid"));
    assert!(before.iter().all(|(entry, text)| secret[entry] == *text));

    ns.kubectl_apply(resumed(&policy)).success();
    for _ in 0..2 {
        let old = secret[KEY].clone();
        ns.annotate(&name, ROTATE, &secret["current.kid"]);
        secret = site.serve_until("a rotation", |secret| secret[KEY] != old);
        assert!(site.traffic.has_crossed(&secret[KEY], &old), "no old pod saw a session of the new key");
    }
    assert_eq!((site.traffic.tally.keys.len(), ns.condition(&name, "Degraded")), (3, None));
    println!("migration: {} starts and {} accepted sessions", site.pods.kubelet.starts, site.traffic.tally.accepted);
}
