//! The steps and checks that most tests share.

use base64::prelude::{BASE64_STANDARD, Engine};
use jiff::Timestamp;
use serde_json::{Value, json};

pub use crate::{
    Api, Entries, FORCE_ROTATE, Namespace, Operator, ROTATE, Run, assert_says, command, eventually, items, namespace,
    policy_object, text, wait_until,
};

pub const POLICY: &str = "JwtSecretPolicy";

/// `spec`, with a propagation delay of a second unless it has its own.
pub fn quick(mut spec: Value) -> Value {
    spec.as_object_mut().unwrap().entry("propagationDelay").or_insert(json!("1s"));
    spec
}

/// A namespace with its own operator.
pub fn start() -> (Namespace, Operator) {
    let ns = namespace();
    let operator = ns.operator().start();
    (ns, operator)
}

/// [`start`], with the Ready policy `auth`.
pub fn running(spec: Value) -> (Namespace, Operator) {
    let (ns, operator) = start();
    ns.ready_policy("auth", spec);
    (ns, operator)
}

/// [`running`], with a spec made from [`quick`].
pub fn start_with(spec: Value) -> (Namespace, Operator) {
    running(quick(spec))
}

#[track_caller]
pub fn parse(json: &str) -> Value {
    serde_json::from_str(json).unwrap()
}

/// A time in a status, in Unix seconds.
#[track_caller]
pub fn seconds(time: &Value) -> i64 {
    text(time).parse::<Timestamp>().unwrap().as_second()
}

pub fn now() -> i64 {
    Timestamp::now().as_second()
}

pub fn time(second: i64) -> String {
    Timestamp::from_second(second).unwrap().to_string()
}

/// For showing that something does not happen by the time that it otherwise would.
pub fn wait_past(second: i64) {
    wait_until("the clock", || now() > second);
}

pub fn openssl(args: &str, input: &str) -> String {
    command("openssl").args(args.split(' ')).run_with_input(input).success()
}

/// A strong HMAC secret, as an app would have.
pub fn random_text() -> String {
    openssl("rand -hex 32", "").trim().into()
}

/// A merge patch that sets entries of a Secret.
pub fn data(entries: &[(&str, &str)]) -> Value {
    json!({"data": entries.iter().map(|(name, value)| (*name, BASE64_STANDARD.encode(value))).collect::<Value>()})
}

/// In these, a policy's Secret has the policy's name.
impl Api {
    /// Somebody else's Secret, labelled for `policy` if one is given.
    pub fn app_secret(&self, name: &str, policy: Option<&str>, entries: &[(&str, &str)]) -> Value {
        let labels = policy.map(|policy| json!({"keywheel.dev/policy": policy}));
        let metadata = json!({"name": name, "labels": labels});
        self.create(json!({"kind": "Secret", "metadata": metadata, "data": data(entries)["data"]}))
    }

    /// Waits until the Secret has a signing key, and returns its kid.
    #[track_caller]
    pub fn signer(&self, policy: &str) -> String {
        eventually("a signing key", || self.secret(policy)?.remove("current.kid"))
    }

    pub fn accepts(&self, policy: &str, kid: &str) -> bool {
        self.accepted_kids(policy).iter().any(|accepted| accepted == kid)
    }

    /// Waits until status and Secret agree that another key than `old` signs, and returns its kid.
    #[track_caller]
    pub fn successor(&self, policy: &str, old: &str) -> String {
        eventually(&format!("a successor to {old}"), || {
            let kid = self.secret(policy)?.remove("current.kid")?;
            (kid != old && self.status(policy)["currentKid"] == kid).then_some(kid)
        })
    }

    /// Asks for a rotation, and returns the kid that signs until then.
    #[track_caller]
    pub fn request_rotation(&self, policy: &str) -> String {
        let signer = self.signer(policy);
        self.annotate(policy, ROTATE, &Timestamp::now().to_string());
        signer
    }

    /// Rotates safely, and returns the kids that signed before and after.
    #[track_caller]
    pub fn rotate(&self, policy: &str) -> (String, String) {
        let old = self.request_rotation(policy);
        let new = self.successor(policy, &old);
        (old, new)
    }

    /// Forces a rotation, and returns the kids that signed before and after.
    #[track_caller]
    pub fn force_rotation(&self, policy: &str) -> (String, String) {
        let old = self.signer(policy);
        self.annotate(policy, FORCE_ROTATE, &Timestamp::now().to_string());
        let new = self.successor(policy, &old);
        (old, new)
    }

    /// Makes this key the only one in `spec.revoke`, and waits until the Secret is without it.
    #[track_caller]
    pub fn revoke_key(&self, policy: &str, kid: &str) {
        self.edit(policy, json!({"revoke": [{"kid": kid}]}));
        wait_until(&format!("the revocation of {kid}"), || !self.accepts(policy, kid));
    }

    /// Waits until the operator has dealt with the policy as it is now, and returns its status. An edit that means
    /// nothing raises the generation, which annotations and the passing of time do not.
    #[track_caller]
    pub fn seen(&self, policy: &str) -> Value {
        let zone = &self.get(POLICY, policy).unwrap()["spec"]["rotation"]["timeZone"];
        let edited =
            self.edit(policy, json!({"rotation": {"timeZone": if zone == "UTC" { "Etc/UTC" } else { "UTC" }}}));
        eventually("the operator to see the policy", || {
            Some(self.status(policy)).filter(|status| status["observedGeneration"] == edited["metadata"]["generation"])
        })
    }

    /// Waits until the history has `action` for `kid`, and returns when that was.
    #[track_caller]
    pub fn happened(&self, policy: &str, action: &str, kid: &str) -> i64 {
        let entry = || self.history(policy, action).into_iter().find(|entry| entry["kid"] == kid);
        seconds(&eventually(&format!("{action} of {kid}"), entry)["at"])
    }

    /// Waits until a condition is true for this reason and the present spec, and returns its message.
    #[track_caller]
    pub fn because(&self, policy: &str, type_: &str, reason: &str) -> String {
        eventually(&format!("{policy} to be {type_} for {reason}"), || {
            let condition = self.await_condition(policy, type_);
            (condition["reason"] == reason).then(|| text(&condition["message"]))
        })
    }

    #[track_caller]
    pub fn await_clear(&self, policy: &str, type_: &str) {
        wait_until(&format!("{policy} to stop being {type_}"), || self.condition(policy, type_).is_none());
    }

    /// Waits for an Event of this type and reason that names `subject`.
    #[track_caller]
    pub fn announced(&self, policy: &str, type_: &str, reason: &str, subject: &str) {
        let fits = |it: &Value| it["type"] == type_ && it["reason"] == reason && text(&it["message"]).contains(subject);
        wait_until(&format!("a {type_} {reason} Event naming {subject}"), || self.events(policy).iter().any(fits));
    }

    #[track_caller]
    pub fn version(&self, secret: &str) -> Value {
        self.get("Secret", secret).unwrap()["metadata"]["resourceVersion"].clone()
    }

    /// An object as a backup has it: without what the API server gave it, so that it can be created anywhere.
    #[track_caller]
    pub fn export(&self, kind: &str, name: &str) -> Value {
        let mut object = self.get(kind, name).unwrap();
        let portable = ["name", "labels", "annotations"];
        object["metadata"].as_object_mut().unwrap().retain(|field, _| portable.contains(&field.as_str()));
        object.as_object_mut().unwrap().remove("status");
        object
    }

    /// Puts an earlier copy of a Secret back, as a restore from backup does.
    pub fn restore(&self, mut backup: Value) {
        backup["metadata"]["resourceVersion"] = Value::Null;
        self.replace(backup);
    }
}

/// Everything that people without the right to read Secrets can see.
pub fn public_record(ns: &Namespace, operator: &Operator) -> String {
    format!("{}{}{}{}", json!(ns.list(POLICY)), json!(ns.list("Event")), operator.log(), operator.metrics().text)
}
