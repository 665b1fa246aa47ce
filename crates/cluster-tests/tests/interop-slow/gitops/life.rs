//! The example chart through two rotations, a revocation from the command line and a redeploy.

use serde_json::{Value, json};
use testkit::{pods::kubelet::Kubelet, steps::*};

use super::tool::*;

const SLOTS: [&str; 2] = ["JWT_SECRET", "JWT_SECRET_PREVIOUS"];

struct Shop {
    app: App,
    kubelet: Kubelet,
    /// The restart annotation's values so far.
    restarts: Vec<Value>,
    operator: Operator,
    ns: Namespace,
}

impl Shop {
    fn deploy(tool: Tool) -> Self {
        let ns = namespace();
        let mut app = App::new(tool, &ns);
        app.commit("1000001", "shop:1");
        app.sync();
        assert_eq!(app.health(), "Progressing", "there is no operator yet");
        let (operator, kubelet) = (ns.operator().start(), Kubelet::new(&ns));
        let mut shop = Self { app, kubelet, restarts: vec![Value::Null], operator, ns };
        shop.run_until("the first keys", |_| true);
        shop
    }

    fn restart_mark(&self) -> Value {
        let annotation = format!("{}.restart.keywheel.dev/shop", self.ns.name());
        self.ns.get("Deployment", "shop").unwrap()["spec"]["template"]["metadata"]["annotations"][annotation].take()
    }

    /// Runs pods until the status is as wanted and the one pod has the Secret's keys. The tool reconciles in the middle of
    /// each restart, and at the end.
    #[track_caller]
    fn run_until(&mut self, what: &str, is_wanted: impl Fn(&Value) -> bool) {
        loop {
            let restart = eventually(what, || {
                let mark = self.restart_mark();
                if self.restarts.last() != Some(&mark) {
                    return Some(Some(mark));
                }
                self.kubelet.sync();
                (is_wanted(&self.ns.status("shop")) && self.is_settled()).then_some(None)
            });
            self.reconcile();
            let Some(mark) = restart else { return };
            assert!(!self.restarts.contains(&mark), "a restart was undone: {mark} follows {:?}", self.restarts);
            self.restarts.push(mark);
        }
    }

    fn is_settled(&self) -> bool {
        let (Some(secret), status) = (self.ns.secret("shop"), self.ns.status("shop")) else { return false };
        let has_keys = |pod: &Entries| SLOTS.iter().all(|slot| pod[*slot] == secret[*slot]);
        let pods = self.kubelet.pods();
        status["currentKid"] == secret["current.kid"]
            && health_by_conditions(&self.ns) == "Healthy"
            && self.ns.list("Pod").len() == 1
            && pods.len() == 1
            && pods.values().all(has_keys)
    }

    /// The tool finds no drift, a sync changes nothing, and its verdict on the policy is the policy's own.
    #[track_caller]
    fn reconcile(&self) {
        while_stopped(&self.operator, || {
            self.app.assert_no_drift();
            let before = self.contents();
            self.app.sync();
            assert_eq!(self.contents(), before, "a sync changed something");
            assert_eq!(self.app.health(), health_by_conditions(&self.ns));
        });
    }

    fn contents(&self) -> Value {
        let (policy, deployment) = (self.ns.get(POLICY, "shop").unwrap(), self.ns.get("Deployment", "shop").unwrap());
        let request = &policy["metadata"]["annotations"][ROTATE];
        json!([policy["spec"], request, deployment["spec"], self.ns.secret("shop"), self.ns.version("shop-keyring")])
    }

    #[track_caller]
    fn run_until_replaced(&mut self, kid: &str) -> String {
        self.run_until("another signing key", |status| status["currentKid"] != kid);
        self.ns.signer("shop")
    }

    #[track_caller]
    fn revoke_signer(&self) -> String {
        let kid = self.ns.signer("shop");
        self.ns.keywheel(&["revoke", "shop", &kid, "--yes"]).success();
        kid
    }
}

fn health_by_conditions(ns: &Api) -> &'static str {
    let policy = ns.get(POLICY, "shop").unwrap();
    let holds =
        |type_| items(&policy["status"]["conditions"]).iter().any(|it| it["type"] == type_ && it["status"] == "True");
    match policy["status"]["observedGeneration"] == policy["metadata"]["generation"] {
        true if holds("Stalled") || holds("Degraded") => "Degraded",
        true if holds("Ready") => "Healthy",
        _ => "Progressing",
    }
}

fn rotate_revoke_and_redeploy(tool: Tool) {
    let mut shop = Shop::deploy(tool);
    let first = shop.ns.signer("shop");

    shop.app.commit("1000002", "shop:2");
    shop.app.sync();
    let second = shop.run_until_replaced(&first);

    shop.ns.keywheel(&["rotate", "shop"]).success();
    shop.run_until_replaced(&second);

    let revoked = shop.revoke_signer();
    let fourth = shop.run_until_replaced(&revoked);

    // The trigger is as before, so this changes the image and no key.
    shop.app.commit("1000002", "shop:3");
    shop.app.sync();
    assert!(shop.restart_mark().is_string());
    shop.run_until("the new image", |_| true);
    assert_eq!(
        shop.ns.get("Deployment", "shop").unwrap()["spec"]["template"]["spec"]["containers"][0]["image"],
        "shop:3"
    );
    assert_eq!(shop.ns.signer("shop"), fourth);
    assert!(!shop.ns.accepts("shop", &revoked));
    assert!(shop.restarts.len() > 3, "each new signing key takes a restart: {:?}", shop.restarts);
    println!("{tool:?} found no drift through {} restarts, and undid none.", shop.restarts.len() - 1);
}

#[test]
fn a_flux_kustomization_sees_no_drift_and_undoes_nothing() {
    rotate_revoke_and_redeploy(Tool::Kustomization);
}

#[test]
fn a_flux_helm_release_sees_no_drift_and_undoes_nothing() {
    rotate_revoke_and_redeploy(Tool::HelmRelease);
}

#[test]
fn argo_cd_sees_no_drift_and_undoes_nothing() {
    rotate_revoke_and_redeploy(ARGO_CD);
}

#[test]
fn argo_cd_with_server_side_apply_sees_no_drift_and_undoes_nothing() {
    rotate_revoke_and_redeploy(ARGO_CD_SERVER_SIDE_APPLY);
}

#[test]
fn argo_cd_with_server_side_diff_sees_no_drift_and_undoes_nothing() {
    rotate_revoke_and_redeploy(ARGO_CD_SERVER_SIDE_DIFF);
}

/// Git has a `revoke` list, as the manual advises after a revocation, and the command line adds to it.
fn revoke_beside_a_committed_revocation(tool: Tool) {
    let mut shop = Shop::deploy(tool);
    let first = shop.revoke_signer();
    shop.app.manifest(POLICY)["spec"]["revoke"] = json!([{"kid": first}]);
    shop.app.sync();
    shop.run_until_replaced(&first);

    let second = shop.revoke_signer();
    assert_eq!(shop.app.drift().into_keys().collect::<Vec<_>>(), [SHOP]);
    shop.app.sync();
    shop.run_until_replaced(&second);
    assert_eq!(shop.ns.get(POLICY, "shop").unwrap()["spec"]["revoke"], json!([{"kid": first}]));
    assert!(!shop.ns.accepts("shop", &first) && !shop.ns.accepts("shop", &second));
}

#[test]
fn a_revocation_stands_when_flux_puts_back_the_list_in_git() {
    revoke_beside_a_committed_revocation(Tool::Kustomization);
}

#[test]
fn a_revocation_stands_when_argo_cd_puts_back_the_list_in_git() {
    revoke_beside_a_committed_revocation(ARGO_CD);
}

/// The control for the tests above, and the reason for the manual's warning.
#[test]
fn argo_cd_with_replace_does_undo_a_restart() {
    let mut shop = Shop::deploy(ARGO_CD);
    let revoked = shop.revoke_signer();
    shop.run_until_replaced(&revoked);
    shop.app.tool = Tool::ArgoCd(&["Replace=true"]);
    while_stopped(&shop.operator, || {
        assert!(shop.restart_mark().is_string());
        shop.app.sync();
        assert_eq!(shop.restart_mark(), Value::Null);
    });
}
