//! The limits on a policy, checked without a cluster.
//!
//! [`errors`] is what the CRD's schema and rules refuse at `kubectl apply`. The operator checks it again, since a
//! policy may have been stored under a looser schema. [`bad_label`] and [`bad_annotation`] are beyond those rules.

use std::sync::LazyLock;

pub use keywheel_formats::MAX_KID_LENGTH;
use regex_lite::Regex;

use super::{
    Algorithm, Duration, HmacEncoding, JwtSecretPolicySpec, KeyStore, KidFormat, PrivateKeys, Rotation,
    names::annotation,
};

pub const KEY_SIZES: [i32; 3] = [2048, 3072, 4096];
pub const MAX_FACTOR: u32 = 1000;
pub const MAX_RETENTION: u32 = 720 * 3_600;
pub const MAX_KEYS: i32 = 1000;
/// A ring of more RSA keys would not fit in a Secret.
pub const MAX_RSA_KEYS: i32 = 100;
pub const MAX_REVOCATIONS: usize = 1000;
pub const MAX_NAMESPACES: usize = 256;
pub const MAX_ITEMS: usize = 32;
pub const MAX_WINDOWS: usize = 10;
pub const MAX_RECIPIENTS: usize = 16;
/// A post-quantum recipient has nearly this many characters.
pub const MAX_RECIPIENT_LENGTH: usize = 2048;
/// A policy's name is also a label value.
pub const MAX_POLICY_NAME_LENGTH: usize = 63;
pub const MAX_NAME_LENGTH: usize = 253;
pub const MAX_TEXT_LENGTH: usize = 256;
/// The API server needs a bound to work out the cost of its rules. The operator's own limit is lower.
pub const MAX_TEMPLATE_LENGTH: usize = 64 * 1024;
pub const MAX_URL_LENGTH: usize = 1024;
/// With [`MAX_ITEMS`], this leaves room for the operator's own annotations in an object's 256 KiB.
const MAX_ANNOTATION_LENGTH: usize = 2048;

pub const OBJECT_NAME: &str = "^[a-z0-9]([-a-z0-9]*[a-z0-9])?([.][a-z0-9]([-a-z0-9]*[a-z0-9])?)*$";
pub const ENTRY_NAME: &str = "^[.]?[-_a-zA-Z0-9][-._a-zA-Z0-9]*$";
pub const NAMESPACE_OR_ANY: &str = "^([*]|[a-z0-9]([-a-z0-9]{0,61}[a-z0-9])?)$";
pub const ISSUER: &str = "^https?://[-._~a-zA-Z0-9:%\\[\\]]+(/[-._~a-zA-Z0-9:%@!$&()*+,;=/]*)?$";
/// The API server's own check of a time lets through years, fractions and offsets that cannot be decoded.
pub const TIME: &str =
    "^(19|2[0-9])[0-9]{2}-[-0-9]{5}[Tt][:0-9]{6}[0-5][0-9]([.][0-9]{1,9})?([Zz]|[-+][01][0-9]:[0-5][0-9])$";
/// The outline of a schedule of fixed times: five fields, or a descriptor. The operator checks the fields themselves.
pub const FIXED_TIMES: &str = r"^\s*(@(yearly|annually|monthly|weekly|daily|midnight|hourly)|[^\s@=]+(\s+\S+){4})\s*$";
/// A schedule for one day that its month does not have. The operator finds the other ways to name no date.
pub const NO_SUCH_DATE: &str = r"(?i)^\s*\S+\s+\S+\s+(3[01]\s+(0?2|feb)|31\s+(0?[469]|11|apr|jun|sep|nov))\s+[*?]\s*$";
/// The outline of an age recipient. The operator checks the rest.
pub const RECIPIENT: &str = "^age1[a-z0-9]+$";
const LABEL_PART: &str = "^[a-zA-Z0-9]([-._a-zA-Z0-9]{0,61}[a-zA-Z0-9])?$";

/// The messages that the CRD's rules and [`errors`] share.
pub mod messages {
    pub const NAME_TOO_LONG: &str = "a policy's name has at most 63 characters, since it is used as a label value";
    pub const UNDER_A_SECOND: &str = "must be at least 1s";
    pub const RETENTION_TOO_LONG: &str =
        "must be at most 720h, which is also the longest ttl, unless allowLongRetention is true";
    pub const RETENTION_UNDER_TTL: &str =
        "must be at least ttl, or tokens would outlive their key; raise maxRetention (72h unless set) or lower ttl";
    pub const INTERVAL_AND_SCHEDULE: &str = "set interval or schedule, not both";
    pub const INTERVAL_UNDER_DELAY: &str =
        "must be at least propagationDelay (10m unless set), since each key is published that long before it signs";
    pub const WINDOW_WITHOUT_TIMES: &str = "must say when the window opens, in five fields as for a CronJob, such as \
        \"0 2 * * 6\", or as @weekly or the like; a time zone belongs in rotation.timeZone";
    pub const WINDOW_ON_NO_DATE: &str = "the window can never open, since that month has no such day; choose another";
    pub const WINDOW_UNDER_A_SECOND: &str = "must be at least 1s, or the window can never open";
    pub const JITTER_OVER_WINDOW: &str = "must be shorter than every window, or a window could close before it has opened \
        for this policy; lower it or lengthen the window";
    pub const KEY_SIZE_WITHOUT_RSA: &str = "is only for RS and PS algorithms; remove it or change algorithm";
    pub const DERIVED_HMAC_KID: &str = "must be Dated for HMAC, since a kid is public and the other formats are made from \
        a public key; remove it, or use an algorithm such as ES256";
    pub const ENCODING_WITHOUT_HMAC: &str = "is only for HS algorithms; remove it or change algorithm";
    pub const MAX_AGE_OVER_DELAY: &str = "must be at most propagationDelay (10m unless set), or a cache could lack a key \
        when that begins to sign; lower it or raise propagationDelay";
    pub const TOO_MANY_RSA_KEYS: &str = "must be at most 100 for RSA keys";
    pub const PUBLISH_HMAC: &str = "HMAC keys are secret and cannot be published; use an algorithm such as ES256";
    pub const BAD_ISSUER: &str =
        "must be an http or https URL with no query or fragment, such as https://keys.example.com/prod/auth";
    pub const SECRET_TO_ANY: &str = "\"*\" would give the signing key to every namespace; name each one";
    pub const TWO_KEYS_CHANGE_FAMILY: &str = "with maxKeys: 2 it cannot change between HMAC and asymmetric, since a \
        two-key app would take a public key for its HMAC secret; move the app to jwks.json, then raise maxKeys";
    pub const HMAC_IS_NOT_PUBLIC: &str = "HMAC keys have no public half, so the namespaces that get only the public keys \
        would refuse every token; use an algorithm such as ES256, or take those namespaces out of spec.share";
    pub const TEMPLATE_CHANGES_FAMILY: &str = "it cannot change between HMAC and asymmetric while a template shows the `key` \
        of any key but the Current one, since an app would take a public key for its HMAC secret; move the app to jwks.json, \
        then remove that template";
    pub const EMPTY_KEY_SET: &str = "HMAC keys have no public half, so these namespaces would get an empty key set; use an \
        algorithm such as ES256, or list them in share.secret";
    pub const HMAC_IN_PUBLIC_ENTRY: &str = "HMAC keys have no public half, so the imported entry that has the public key \
        would be empty; keep an algorithm such as ES256, or move the app to a new policy";
    pub const TRANSIT_HMAC: &str = "Transit is for asymmetric keys, since every verifier of an HMAC key needs the secret \
        itself; use an algorithm such as ES256";
    pub const TRANSIT_PRIVATE_KEYS: &str =
        "cannot be All with keyStore: Transit, whose private keys never leave Vault; remove one of the two";
    pub const TRANSIT_IMPORT: &str = "cannot be used with keyStore: Transit, since an imported key is in the cluster; \
        import first, then remove spec.import and set keyStore";
    pub const TRANSIT_IMPORTED_ENTRIES: &str = "the app reads its private key from an entry that was imported in place, \
        and Transit gives out none; keep Secret, or move the app to a new policy";
    pub const VERIFY_WITHOUT_ISSUER: &str =
        "needs publish.issuer, which a token's iss is checked against; set that too";
    pub const BAD_RECIPIENT: &str = "each must be an age public key, which starts with age1, and never the secret key; \
        `age-keygen -y KEY` prints it";
    pub const ESCROW_IS_PUBLISHED: &str = "that is the name of the ConfigMap of public keys; choose another";
    pub const SECRET_IS_KEYRING: &str = "spec.secret.name: that is the key ring's name; choose another";
    pub const SECRET_NAME_CHANGED: &str = "cannot be changed, since pods mount it; create another policy instead";
}

/// A field, and what is wrong with it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{field}: {message}")]
pub struct FieldError {
    pub field: String,
    pub message: String,
}

impl FieldError {
    pub fn new(field: impl Into<String>, message: impl Into<String>) -> Self {
        Self { field: field.into(), message: message.into() }
    }
}

macro_rules! matches_pattern {
    ($pattern:expr, $text:expr) => {{
        static PATTERN: LazyLock<Regex> = LazyLock::new(|| Regex::new($pattern).expect("the pattern is a constant"));
        PATTERN.is_match($text)
    }};
}

pub fn is_object_name(name: &str) -> bool {
    name.len() <= MAX_NAME_LENGTH && matches_pattern!(OBJECT_NAME, name)
}

pub fn is_time(text: &str) -> bool {
    matches_pattern!(TIME, text) && text.parse::<jiff::Timestamp>().is_ok()
}

pub fn is_entry_name(name: &str) -> bool {
    name.len() <= MAX_NAME_LENGTH && matches_pattern!(ENTRY_NAME, name)
}

#[derive(Default)]
struct FieldErrors(Vec<FieldError>);

impl FieldErrors {
    fn refuse(&mut self, wrong: bool, field: &str, message: &str) {
        if wrong {
            self.0.push(FieldError::new(field, message));
        }
    }

    fn length(&mut self, field: &str, text: Option<&String>, least: usize, most: usize) {
        if text.is_some_and(|text| !(least..=most).contains(&text.chars().count())) {
            self.0.push(FieldError::new(field, format!("must have {least} to {most} characters")));
        }
    }

    fn count(&mut self, field: &str, count: usize, most: usize) {
        if count > most {
            self.0.push(FieldError::new(field, format!("must have at most {most} items")));
        }
    }

    fn name(&mut self, field: &str, name: Option<&String>) {
        let advice = "must be a Kubernetes name: lower-case letters, digits, '-' and '.'";
        self.refuse(name.is_some_and(|name| !is_object_name(name)), field, advice);
    }
}

/// What the API server refuses in a new policy that has the right fields and types.
pub fn errors(name: &str, spec: &JwtSecretPolicySpec) -> Vec<FieldError> {
    let mut errors = FieldErrors::default();
    errors.refuse(name.len() > MAX_POLICY_NAME_LENGTH, "metadata.name", messages::NAME_TOO_LONG);
    keys(spec, &mut errors);
    timing(spec, &mut errors);
    requests(spec, &mut errors);
    outputs(spec, &mut errors);
    custody(spec, &mut errors);
    errors.0
}

fn keys(spec: &JwtSecretPolicySpec, errors: &mut FieldErrors) {
    let rsa = spec.algorithm.is_rsa();
    if let Some(size) = spec.key_size {
        errors.refuse(!KEY_SIZES.contains(&size), "spec.keySize", "must be 2048, 3072 or 4096");
        errors.refuse(!rsa, "spec.keySize", messages::KEY_SIZE_WITHOUT_RSA);
    }
    let hmac = spec.algorithm.is_hmac();
    let is_derived = spec.kid_format.is_some_and(|format| format != KidFormat::Dated);
    errors.refuse(hmac && is_derived, "spec.kidFormat", messages::DERIVED_HMAC_KID);
    let is_encoded = spec.hmac_encoding.is_some_and(|encoding| encoding != HmacEncoding::Text);
    errors.refuse(!hmac && is_encoded, "spec.hmacEncoding", messages::ENCODING_WITHOUT_HMAC);
    errors.refuse(!(2..=MAX_KEYS).contains(&spec.max_keys), "spec.maxKeys", "must be from 2 to 1000");
    errors.refuse(rsa && spec.max_keys > MAX_RSA_KEYS, "spec.maxKeys", messages::TOO_MANY_RSA_KEYS);
    if let Some(import) = &spec.import {
        errors.name("spec.import.secretName", Some(&import.secret_name));
        for (field, entry) in [("current", Some(&import.current)), ("previous", import.previous.as_ref())] {
            let Some(entry) = entry else { continue };
            let advice = "must be the name of a Secret's entry: letters, digits, '-', '_' and '.'";
            errors.refuse(!is_entry_name(&entry.key), &format!("spec.import.{field}.key"), advice);
            errors.length(&format!("spec.import.{field}.kid"), entry.kid.as_ref(), 1, MAX_KID_LENGTH);
        }
    }
}

fn is_under_a_second(duration: &Duration) -> bool {
    duration.is_shorter_than(&Duration::from_seconds(1))
}

fn timing(spec: &JwtSecretPolicySpec, errors: &mut FieldErrors) {
    let interval = spec.rotation.as_ref().and_then(|rotation| rotation.interval.as_ref());
    for (field, duration) in [
        ("spec.ttl", Some(&spec.ttl)),
        ("spec.cleanupInterval", Some(&spec.cleanup_interval)),
        ("spec.propagationDelay", Some(&spec.propagation_delay)),
        ("spec.rotation.interval", interval),
        ("spec.maxHold", spec.max_hold.as_ref()),
    ] {
        errors.refuse(duration.is_some_and(is_under_a_second), field, messages::UNDER_A_SECOND);
    }
    let factor_fits = (1.0..=f64::from(MAX_FACTOR)).contains(&spec.retention_factor);
    errors.refuse(!factor_fits, "spec.retentionFactor", "must be from 1 to 1000");
    let too_long = spec.max_retention.seconds() > MAX_RETENTION && spec.allow_long_retention != Some(true);
    errors.refuse(too_long, "spec.maxRetention", messages::RETENTION_TOO_LONG);
    errors.refuse(spec.max_retention.is_shorter_than(&spec.ttl), "spec.maxRetention", messages::RETENTION_UNDER_TTL);
    let too_fast = interval.is_some_and(|interval| interval.is_shorter_than(&spec.propagation_delay));
    errors.refuse(too_fast, "spec.rotation.interval", messages::INTERVAL_UNDER_DELAY);
    if let Some(rotation) = &spec.rotation {
        let has_both = interval.is_some() && rotation.schedule.is_some();
        errors.refuse(has_both, "spec.rotation", messages::INTERVAL_AND_SCHEDULE);
        errors.length("spec.rotation.schedule", rotation.schedule.as_ref(), 1, MAX_TEXT_LENGTH);
        errors.length("spec.rotation.timeZone", rotation.time_zone.as_ref(), 1, MAX_TEXT_LENGTH);
        errors.length("spec.rotation.trigger", rotation.trigger.as_ref(), 0, MAX_TEXT_LENGTH);
        windows(rotation, errors);
    }
}

fn windows(rotation: &Rotation, errors: &mut FieldErrors) {
    errors.count("spec.rotation.windows", rotation.windows.len(), MAX_WINDOWS);
    for (index, window) in rotation.windows.iter().enumerate() {
        let [schedule, duration] =
            ["schedule", "duration"].map(|name| format!("spec.rotation.windows[{index}].{name}"));
        errors.length(&schedule, Some(&window.schedule), 1, MAX_TEXT_LENGTH);
        errors.refuse(!matches_pattern!(FIXED_TIMES, &window.schedule), &schedule, messages::WINDOW_WITHOUT_TIMES);
        errors.refuse(matches_pattern!(NO_SUCH_DATE, &window.schedule), &schedule, messages::WINDOW_ON_NO_DATE);
        errors.refuse(is_under_a_second(&window.duration), &duration, messages::WINDOW_UNDER_A_SECOND);
    }
    let fits = |jitter: &Duration| rotation.windows.iter().all(|window| jitter.is_shorter_than(&window.duration));
    errors.refuse(!rotation.jitter.as_ref().is_none_or(fits), "spec.rotation.jitter", messages::JITTER_OVER_WINDOW);
}

fn requests(spec: &JwtSecretPolicySpec, errors: &mut FieldErrors) {
    errors.length("spec.pin", spec.pin.as_ref(), 1, MAX_KID_LENGTH);
    errors.count("spec.revoke", spec.revoke.len(), MAX_REVOCATIONS);
    for (index, revoke) in spec.revoke.iter().enumerate() {
        errors.length(&format!("spec.revoke[{index}].kid"), Some(&revoke.kid), 1, MAX_KID_LENGTH);
    }
}

fn outputs(spec: &JwtSecretPolicySpec, errors: &mut FieldErrors) {
    if let Some(secret) = &spec.secret {
        errors.name("spec.secret.name", secret.name.as_ref());
        errors.count("spec.secret.labels", secret.labels.len(), MAX_ITEMS);
        errors.count("spec.secret.annotations", secret.annotations.len(), MAX_ITEMS);
        errors.count("spec.secret.templates", secret.templates.len(), MAX_ITEMS);
        for (name, text) in &secret.templates {
            errors.length(&format!("spec.secret.templates.{name}"), Some(text), 0, MAX_TEMPLATE_LENGTH);
        }
    }
    if let Some(publish) = &spec.publish {
        // A replica's algorithm is its owner's, which only the operator knows.
        errors.refuse(spec.algorithm.is_hmac() && spec.replica_of.is_none(), "spec.publish", messages::PUBLISH_HMAC);
        errors.name("spec.publish.configMap", publish.config_map.as_ref());
        let fits = |issuer: &String| issuer.len() <= MAX_URL_LENGTH && matches_pattern!(ISSUER, issuer);
        errors.refuse(!publish.issuer.as_ref().is_none_or(fits), "spec.publish.issuer", messages::BAD_ISSUER);
        let too_old = publish.max_age.as_ref().is_some_and(|age| spec.propagation_delay.is_shorter_than(age));
        errors.refuse(too_old, "spec.publish.maxAge", messages::MAX_AGE_OVER_DELAY);
        if let Some(verify) = &publish.verify {
            let field = "spec.publish.verify.audiences";
            errors.refuse(publish.issuer.is_none(), "spec.publish.verify", messages::VERIFY_WITHOUT_ISSUER);
            errors.refuse(verify.audiences.is_empty(), field, "must have at least 1 item");
            errors.count(field, verify.audiences.len(), MAX_ITEMS);
            verify.audiences.iter().for_each(|audience| errors.length(field, Some(audience), 1, MAX_URL_LENGTH));
        }
    }
    if let Some(share) = &spec.share {
        for (field, namespaces) in [("spec.share.publicKeys", &share.public_keys), ("spec.share.secret", &share.secret)]
        {
            errors.count(field, namespaces.len(), MAX_NAMESPACES);
            let wrong = !namespaces.iter().all(|name| matches_pattern!(NAMESPACE_OR_ANY, name));
            errors.refuse(wrong, field, "must list names of namespaces");
        }
        errors.refuse(share.secret.iter().any(|name| name == "*"), "spec.share.secret", messages::SECRET_TO_ANY);
        errors.count("spec.share.replicas", share.replicas.len(), MAX_NAMESPACES);
        for (index, replica) in share.replicas.iter().enumerate() {
            errors.name(&format!("spec.share.replicas[{index}].namespace"), Some(&replica.namespace));
            errors.name(&format!("spec.share.replicas[{index}].name"), Some(&replica.name));
        }
    }
}

/// Where private keys and their copies are kept.
fn custody(spec: &JwtSecretPolicySpec, errors: &mut FieldErrors) {
    if spec.key_store == Some(KeyStore::Transit) {
        errors.refuse(spec.algorithm.is_hmac(), "spec.keyStore", messages::TRANSIT_HMAC);
        errors.refuse(spec.import.is_some(), "spec.import", messages::TRANSIT_IMPORT);
        let shows_all = spec.secret.as_ref().is_some_and(|secret| secret.private_keys == Some(PrivateKeys::All));
        errors.refuse(shows_all, "spec.secret.privateKeys", messages::TRANSIT_PRIVATE_KEYS);
    }
    if let Some(owner) = &spec.replica_of {
        errors.name("spec.replicaOf.namespace", Some(&owner.namespace));
        errors.name("spec.replicaOf.name", Some(&owner.name));
        errors.name("spec.replicaOf.credentials", Some(&owner.credentials));
    }
    if let Some(escrow) = &spec.escrow {
        let field = "spec.escrow.recipients";
        errors.refuse(escrow.recipients.is_empty(), field, "must have at least 1 item");
        errors.count(field, escrow.recipients.len(), MAX_RECIPIENTS);
        let fits = |text: &String| text.len() <= MAX_RECIPIENT_LENGTH && matches_pattern!(RECIPIENT, text);
        errors.refuse(!escrow.recipients.iter().all(fits), field, messages::BAD_RECIPIENT);
        errors.name("spec.escrow.configMap", escrow.config_map.as_ref());
    }
}

/// Refuses to share the public keys of a policy that has none. This is not among the [`errors`], since a stored policy may
/// have such a spec, and its other terms must go on applying.
pub fn empty_key_set(spec: &JwtSecretPolicySpec) -> Option<FieldError> {
    let shares_public_keys = spec.share.as_ref().is_some_and(|share| !share.public_keys.is_empty());
    // A replica's algorithm is its owner's, which only the operator knows.
    (shares_public_keys && spec.algorithm.is_hmac() && spec.replica_of.is_none())
        .then(|| FieldError::new("spec.share.publicKeys", messages::EMPTY_KEY_SET))
}

/// Refuses a change of algorithm that would give a two-key app a public key where it expects its HMAC secret. Anyone
/// could then sign tokens for that app.
pub fn check_family_change(is_two_key: bool, from: Algorithm, to: Algorithm) -> Result<(), FieldError> {
    if is_two_key && from.is_hmac() != to.is_hmac() {
        return Err(FieldError::new("spec.algorithm", messages::TWO_KEYS_CHANGE_FAMILY));
    }
    Ok(())
}

/// Why an item of `spec.secret.labels` cannot go on the Secret. The API server would refuse the whole write.
pub fn bad_label(key: &str, value: &str) -> Option<FieldError> {
    let bad_value = !value.is_empty() && !matches_pattern!(LABEL_PART, value);
    let advice = bad_key(key).or(bad_value.then_some("a value has at most 63 letters, digits, '-', '_' and '.'"))?;
    Some(FieldError::new(format!("spec.secret.labels[{key:?}]"), advice))
}

/// Why an item of `spec.secret.annotations` cannot go on the Secret.
pub fn bad_annotation(key: &str, value: &str) -> Option<FieldError> {
    let advice = bad_key(key).or((value.len() > MAX_ANNOTATION_LENGTH).then_some("a value has at most 2048 bytes"))?;
    Some(FieldError::new(format!("spec.secret.annotations[{key:?}]"), advice))
}

fn bad_key(key: &str) -> Option<&'static str> {
    if key.starts_with(annotation::PREFIX) {
        return Some("the prefix keywheel.dev/ is the operator's; use another");
    }
    let (prefix, name) = key.split_once('/').map_or((None, key), |(prefix, name)| (Some(prefix), name));
    let fits = prefix.is_none_or(is_object_name) && matches_pattern!(LABEL_PART, name);
    (!fits).then_some("a key is an optional DNS prefix and '/', then at most 63 letters, digits, '-', '_' and '.'")
}
