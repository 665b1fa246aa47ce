//! Builds the CustomResourceDefinition from the schema of the Rust types, and adds the CEL rules that span several
//! fields.

use kube::CustomResourceExt;
use serde_json::{Value, json};

use super::{
    Duration, JwtSecretPolicy,
    validate::{
        FIXED_TIMES, ISSUER, MAX_POLICY_NAME_LENGTH, MAX_RETENTION, MAX_RSA_KEYS, MAX_TEMPLATE_LENGTH, NO_SUCH_DATE,
        RECIPIENT, messages,
    },
};

/// The CRD as it is installed.
pub fn crd() -> Value {
    let mut crd = json!(JwtSecretPolicy::crd());
    let version = &mut crd["spec"]["versions"][0];
    version["additionalPrinterColumns"] = json!([
        {"name": "Ready", "type": "string", "jsonPath": ".status.conditions[?(@.type==\"Ready\")].status"},
        {"name": "Algorithm", "type": "string", "jsonPath": ".spec.algorithm"},
        {"name": "Current", "type": "string", "jsonPath": ".status.currentKid"},
        {"name": "Keys", "type": "integer", "jsonPath": ".status.acceptedKeys"},
        // This column is a string because kubectl shows a `date` as an age, which is "<invalid>" for a future time.
        {"name": "Next Rotation", "type": "string", "jsonPath": ".status.nextRotationAt"},
        {"name": "Age", "type": "date", "jsonPath": ".metadata.creationTimestamp"},
    ]);

    let root = &mut version["schema"]["openAPIV3Schema"];
    root["required"] = Value::Null;
    root["x-kubernetes-validations"] = root_rules();
    root["properties"]["spec"]["default"] = json!({});
    root["properties"]["spec"]["x-kubernetes-validations"] = spec_rules();
    let templates = &mut root["properties"]["spec"]["properties"]["secret"]["properties"]["templates"];
    templates["additionalProperties"]["maxLength"] = MAX_TEMPLATE_LENGTH.into();
    let rotation = &mut root["properties"]["spec"]["properties"]["rotation"];
    rotation["x-kubernetes-validations"] = rotation_rules();
    rotation["properties"]["windows"]["items"]["x-kubernetes-validations"] = window_rules();
    // Flux takes a resource with no observedGeneration to be ready, so a new policy starts at -1.
    root["properties"]["status"]["default"] = json!({"observedGeneration": -1});
    drop_nulls(&mut crd);
    crd
}

/// Removes null members, and `nullable`, so that the API server treats `field: null` as an absent field.
fn drop_nulls(value: &mut Value) {
    match value {
        Value::Object(members) => {
            members.retain(|name, member| name != "nullable" && !member.is_null());
            members.values_mut().for_each(drop_nulls);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_nulls),
        _ => {}
    }
}

fn root_rules() -> Value {
    let secret_name = |policy: &str| {
        format!(
            "(has({policy}.spec) && has({policy}.spec.secret) && has({policy}.spec.secret.name) \
             ? {policy}.spec.secret.name : {policy}.metadata.name)"
        )
    };
    json!([
        {"rule": format!("self.metadata.name.size() <= {MAX_POLICY_NAME_LENGTH}"), "message": messages::NAME_TOO_LONG},
        {
            "rule": format!("{} == {}", secret_name("self"), secret_name("oldSelf")),
            "fieldPath": ".spec.secret.name",
            "message": messages::SECRET_NAME_CHANGED,
        },
        template_family_rule(),
    ])
}

/// Refuses the plainest way to have a template put a public key where an HMAC secret was. The operator finds the others.
fn template_family_rule() -> Value {
    let is_hmac = |policy: &str| format!("{policy}.spec.algorithm.startsWith('HS')");
    // An edit that the operator has refused to carry out must be free to be undone.
    let signs_asymmetrically = "has(oldSelf.status) && has(oldSelf.status.keys) && oldSelf.status.keys.size() > 0 \
        && !oldSelf.status.keys[0].algorithm.startsWith('HS')";
    let text = "self.spec.secret.templates[name]";
    let shows_bare_key =
        format!(r"{text}.matches(r'\b(secondary|previous|next)[.]key\b') && !{text}.contains('.algorithm')");
    let rule = format!(
        "!has(self.spec.secret) || !has(self.spec.secret.templates) || !{} || {} || ({signs_asymmetrically}) \
         || !self.spec.secret.templates.exists(name, {shows_bare_key})",
        is_hmac("oldSelf"),
        is_hmac("self")
    );
    json!({"rule": rule, "fieldPath": ".spec.algorithm", "message": messages::TEMPLATE_CHANGES_FAMILY})
}

/// Refuses to share the public keys of an HMAC policy. One that was stored like that can still be edited, as by a revocation.
fn empty_key_set_rule() -> Value {
    let is_empty = |spec: &str| {
        format!(
            "(has({spec}.share) && has({spec}.share.publicKeys) && {spec}.share.publicKeys.size() > 0 \
             && !has({spec}.replicaOf) && {spec}.algorithm.startsWith('HS'))"
        )
    };
    json!({
        "rule": format!("!{} || (oldSelf.hasValue() && {})", is_empty("self"), is_empty("oldSelf.value()")),
        "optionalOldSelf": true,
        "fieldPath": ".share.publicKeys",
        "message": messages::EMPTY_KEY_SET,
    })
}

fn spec_rules() -> Value {
    let seconds = |field: &str| Duration::cel_seconds(&format!("self.{field}"));
    let in_order = |shorter: &str, longer: &str| Duration::cel_at_most(&seconds(shorter), &seconds(longer));
    let at_least = |field, other, message| duration_rule(&[field, other], &in_order(other, field), message);
    let at_most = |field, other, message| duration_rule(&[field, other], &in_order(field, other), message);
    let [hmac, was_hmac] = ["self", "oldSelf"].map(|spec| format!("{spec}.algorithm.startsWith('HS')"));
    let in_secret = "self.keyStore == 'Secret'";
    let rsa = "(self.algorithm.startsWith('RS') || self.algorithm.startsWith('PS'))";

    let mut rules: Vec<Value> = ["ttl", "cleanupInterval", "propagationDelay", "rotation.interval", "maxHold"]
        .iter()
        .map(|field| duration_rule(&[field], &Duration::cel_at_most("1.0", &seconds(field)), messages::UNDER_A_SECOND))
        .collect();
    rules.extend([
        duration_rule(
            &["maxRetention"],
            &format!(
                "(has(self.allowLongRetention) && self.allowLongRetention) || {}",
                Duration::cel_at_most(&seconds("maxRetention"), &format!("{MAX_RETENTION}.0"))
            ),
            messages::RETENTION_TOO_LONG,
        ),
        at_least("maxRetention", "ttl", messages::RETENTION_UNDER_TTL),
        at_least("rotation.interval", "propagationDelay", messages::INTERVAL_UNDER_DELAY),
        at_most("publish.maxAge", "propagationDelay", messages::MAX_AGE_OVER_DELAY),
        rule(&["kidFormat", "algorithm"], &format!("self.kidFormat == 'Dated' || !{hmac}"), messages::DERIVED_HMAC_KID),
        rule(
            &["hmacEncoding", "algorithm"],
            &format!("self.hmacEncoding == 'Text' || {hmac}"),
            messages::ENCODING_WITHOUT_HMAC,
        ),
        rule(
            &["rotation"],
            "!has(self.rotation.interval) || !has(self.rotation.schedule)",
            messages::INTERVAL_AND_SCHEDULE,
        ),
        rule(&["keySize", "algorithm"], rsa, messages::KEY_SIZE_WITHOUT_RSA),
        rule(
            &["maxKeys", "algorithm"],
            &format!("!{rsa} || self.maxKeys <= {MAX_RSA_KEYS}"),
            messages::TOO_MANY_RSA_KEYS,
        ),
        rule(&["publish", "algorithm"], &format!("has(self.replicaOf) || !{hmac}"), messages::PUBLISH_HMAC),
        rule(&["publish.issuer"], &format!("self.publish.issuer.matches(r'{ISSUER}')"), messages::BAD_ISSUER),
        rule(&["publish.verify"], "has(self.publish.issuer)", messages::VERIFY_WITHOUT_ISSUER),
        rule(&["keyStore", "algorithm"], &format!("{in_secret} || !{hmac}"), messages::TRANSIT_HMAC),
        rule(&["import", "keyStore"], in_secret, messages::TRANSIT_IMPORT),
        rule(
            &["secret.privateKeys", "keyStore"],
            &format!("{in_secret} || self.secret.privateKeys != 'All'"),
            messages::TRANSIT_PRIVATE_KEYS,
        ),
        // A pattern in the schema would make the API server quote the value, which may be a secret key.
        rule(
            &["escrow.recipients"],
            &format!("self.escrow.recipients.all(it, it.matches('{RECIPIENT}'))"),
            messages::BAD_RECIPIENT,
        ),
        empty_key_set_rule(),
        rule(&["share.secret"], "!('*' in self.share.secret)", messages::SECRET_TO_ANY),
        rule(
            &["algorithm", "maxKeys"],
            &format!("self.maxKeys != 2 || {hmac} == {was_hmac}"),
            messages::TWO_KEYS_CHANGE_FAMILY,
        ),
    ]);
    rules.into()
}

fn rotation_rules() -> Value {
    let outlasts = Duration::cel_at_most(&Duration::cel_seconds("w.duration"), &Duration::cel_seconds("self.jitter"));
    let test = format!(
        "!has(self.windows) || !self.windows.exists(w, {} && {outlasts})",
        Duration::cel_is_valid("w.duration")
    );
    json!([duration_rule(&["jitter"], &test, messages::JITTER_OVER_WINDOW)])
}

fn window_rules() -> Value {
    let is_long_enough = Duration::cel_at_most("1.0", &Duration::cel_seconds("self.duration"));
    json!([
        rule(&["schedule"], &format!("self.schedule.matches(r'{FIXED_TIMES}')"), messages::WINDOW_WITHOUT_TIMES),
        rule(&["schedule"], &format!("!self.schedule.matches(r'{NO_SUCH_DATE}')"), messages::WINDOW_ON_NO_DATE),
        duration_rule(&["duration"], &is_long_enough, messages::WINDOW_UNDER_A_SECOND),
    ])
}

/// A rule that applies when all of `fields` are set, and is reported on the first.
///
/// Even a field with a default needs the `has()` guard, because the API server validates `spec`'s own default, `{}`,
/// before it fills in the defaults of the fields.
fn rule(fields: &[&str], test: &str, message: &str) -> Value {
    let paths =
        fields.iter().flat_map(|field| field.split_once('.').map(|(parent, _)| parent).into_iter().chain([*field]));
    // `import` is a reserved word of CEL, and Kubernetes 1.30 takes it only in its escaped form.
    let escaped = paths.map(|path| if path == "import" { "__import__" } else { path });
    let guards: String = escaped.map(|path| format!("!has(self.{path}) || ")).collect();
    json!({"rule": format!("{guards}{test}"), "fieldPath": format!(".{}", fields[0]), "message": message})
}

/// Like [`rule`], but passes if a duration is misspelt, because the duration's own rule already reports that.
fn duration_rule(fields: &[&str], test: &str, message: &str) -> Value {
    let misspelt = |field: &&str| format!("!{} || ", Duration::cel_is_valid(&format!("self.{field}")));
    rule(fields, &format!("{}{test}", fields.iter().map(misspelt).collect::<String>()), message)
}
