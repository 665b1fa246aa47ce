//! Every public item of the crate, used as an app may use it. This file stops compiling when one goes or changes.

use std::collections::BTreeMap;
use std::error::Error;
use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::io;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;
use std::time::SystemTime;

use k8s_openapi::apimachinery::pkg::apis::meta::v1::{Condition, ObjectMeta, Time};
use keywheel::api::{
    Algorithm, DeletionPolicy, Duration, DurationError, EntryFormat, Escrow, HistoryEntry, HmacEncoding, Holder,
    Import, ImportEntry, JwtSecretPolicy, JwtSecretPolicySpec, JwtSecretPolicyStatus, KeyState, KeyStatus, KeyStore,
    KeyringStatus, KidFormat, OtherKid, PrivateKeys, Publish, ReplicaOf, ReplicaStatus, Revoke, Rotation, SecretOutput,
    Share, Verify, WaitingForWindow, Window,
};
use keywheel::token::{Checks, Keys, LoadError, SignError, Signed, Status, Vault, VaultError, Verified, VerifyError};
use kube::{CustomResourceExt, Resource};
use schemars::JsonSchema;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use testkit::fixture;

/// Compiles if each type has these traits, and can be shared between threads.
macro_rules! implement {
    ($($type:ty),+: $($traits:tt)+) => {
        const _: fn() = || {
            fn check<T: Send + Sync + 'static + $($traits)+>() {}
            $(check::<$type>();)+
        };
    };
}

/// Compiles if the struct has these public fields, of these types.
macro_rules! fields {
    ($struct:ty { $($field:ident: $type:ty),+ $(,)? }) => {
        $(const _: fn($struct) -> $type = |it| it.$field;)+
    };
}

/// Compiles if the enum has these variants. The fields of a tuple variant are named by position.
macro_rules! variants {
    ($enum:ident { $($variant:ident $({ $($field:tt: $type:ty),+ })?),+ $(,)? }) => {
        $(const _: fn($enum) -> bool = |it| matches!(it, $enum::$variant { .. });
        $($(const _: fn($enum) -> Option<$type> = |it| match it {
            $enum::$variant { $field: value, .. } => Some(value),
            _ => None,
        };)+)?)+
    };
}

// keywheel::token

type Span = std::time::Duration;

const _: fn(PathBuf) -> Result<Keys, LoadError> = Keys::open;
const _: fn(&'static str) -> Result<Keys, LoadError> = Keys::open;
const _: fn(&Keys, &Value) -> Result<Signed, SignError> = Keys::sign::<Value>;
const _: fn(&Keys, &str, Span) -> Result<Signed, SignError> = Keys::sign_for::<str>;
const _: fn(&Keys, &str) -> Result<Verified<Value>, VerifyError> = Keys::verify::<Value>;
const _: fn(&Keys, &str, &Checks) -> Result<Verified<Value>, VerifyError> = Keys::verify_with::<Value>;
const _: fn(&Keys) -> Status = Keys::status;
const _: fn(&Keys) -> Result<(), LoadError> = Keys::reload;
const _: [fn(Checks, String) -> Checks; 2] = [Checks::issuer, Checks::audience];
const _: [fn(Checks, &'static str) -> Checks; 2] = [Checks::issuer, Checks::audience];
const _: fn(Checks, Span) -> Checks = Checks::leeway;
const _: fn() -> Result<Vault, VaultError> = Vault::from_env;
const _: fn(&Vault, String) = Vault::set_token;
const _: fn(&Vault, &'static str) = Vault::set_token;
const _: fn(&Keys, &Vault, &Value, Option<Span>) = |keys, vault, claims, lifetime| {
    fn check(_: impl Future<Output = Result<Signed, SignError>> + Send) {}
    check(keys.sign_with::<Value>(vault, claims, lifetime));
};

fields!(Status { last_reload: SystemTime, last_error: Option<LoadError>, accepted_keys: usize, can_sign: bool });
fields!(Signed { token: String, kid: Arc<str>, issued_at: SystemTime, expires_at: SystemTime });
fields!(Verified<Value> { claims: Value, kid: Arc<str>, is_current: bool, expires_at: SystemTime });

variants!(LoadError {
    Read { path: PathBuf, cause: Arc<io::Error> },
    Entry { entry: &'static str, problem: String },
    NoKeys,
    Thread { 0: Arc<io::Error> },
});
variants!(SignError { NoSigningKey, Claims { 0: String }, LifetimeTooShort, TooLarge, Crypto });
variants!(SignError { KeyInTransit, Vault { 0: VaultError } });
variants!(VerifyError {
    TooLarge,
    Malformed { 0: &'static str },
    UnknownKey { kid: String },
    WrongAlgorithm,
    BadSignature,
    Expired { at: SystemTime },
    NotYetValid { until: SystemTime },
    WrongIssuer,
    WrongAudience,
    Claims { 0: String },
});

implement!(Keys, Status, Signed, Verified<Value>, Checks, Vault: Clone + Debug);
implement!(Checks: Default);
implement!(LoadError, SignError, VerifyError, VaultError: Clone + Error);
implement!(SignError, VerifyError, VaultError: Eq);
implement!(VaultError: Into<SignError>);

// keywheel::api

const _: fn(&str, JwtSecretPolicySpec) -> JwtSecretPolicy = JwtSecretPolicy::new;
const _: fn(&Duration) -> u32 = Duration::seconds;

fields!(JwtSecretPolicy { metadata: ObjectMeta, spec: JwtSecretPolicySpec, status: Option<JwtSecretPolicyStatus> });
fields!(JwtSecretPolicySpec {
    algorithm: Algorithm,
    key_size: Option<i32>,
    ttl: Duration,
    retention_factor: f64,
    max_retention: Duration,
    cleanup_interval: Duration,
    propagation_delay: Duration,
    max_keys: i32,
    deletion_policy: DeletionPolicy,
    suspend: bool,
    rotation: Option<Rotation>,
    pin: Option<String>,
    revoke: Vec<Revoke>,
    import: Option<Import>,
    secret: Option<SecretOutput>,
    publish: Option<Publish>,
    share: Option<Share>,
    key_store: Option<KeyStore>,
    kid_format: Option<KidFormat>,
    hmac_encoding: Option<HmacEncoding>,
    allow_long_retention: Option<bool>,
    max_hold: Option<Duration>,
    escrow: Option<Escrow>,
    replica_of: Option<ReplicaOf>,
});
fields!(Rotation {
    interval: Option<Duration>,
    schedule: Option<String>,
    time_zone: Option<String>,
    trigger: Option<String>,
    min_interval: Option<Duration>,
    windows: Vec<Window>,
    jitter: Option<Duration>,
});
fields!(Revoke { kid: String, at: Option<Time> });
fields!(Import { secret_name: String, current: ImportEntry, previous: Option<ImportEntry>, follow: bool });
fields!(ImportEntry { key: String, kid: Option<String>, format: Option<EntryFormat> });
fields!(SecretOutput {
    name: Option<String>,
    labels: BTreeMap<String, String>,
    annotations: BTreeMap<String, String>,
    templates: BTreeMap<String, String>,
    private_keys: Option<PrivateKeys>,
});
fields!(Publish {
    config_map: Option<String>,
    issuer: Option<String>,
    flush_caches: Option<bool>,
    max_age: Option<Duration>,
    verify: Option<Verify>,
});
fields!(Share { public_keys: Vec<String>, secret: Vec<String> });
fields!(JwtSecretPolicyStatus {
    observed_generation: Option<i64>,
    conditions: Vec<Condition>,
    secret_name: Option<String>,
    retention: Option<String>,
    current_kid: Option<String>,
    next_kid: Option<String>,
    last_rotation_at: Option<Time>,
    next_rotation_at: Option<Time>,
    accepted_keys: Option<i32>,
    keys: Vec<KeyStatus>,
    history: Vec<HistoryEntry>,
    waiting_for_window: Option<WaitingForWindow>,
    holders: Vec<Holder>,
    replicas: Vec<ReplicaStatus>,
    pods_unseen: bool,
    keyring: Option<KeyringStatus>,
    observed_revoke_all: Option<String>,
});
fields!(KeyStatus {
    kid: String,
    state: KeyState,
    algorithm: Algorithm,
    created_at: Time,
    activated_at: Option<Time>,
    retired_at: Option<Time>,
    expires_at: Option<Time>,
    other_kids: Vec<OtherKid>,
});
fields!(HistoryEntry { at: Time, action: String, kid: Option<String>, by: Option<String>, reason: Option<String> });
fields!(Window { schedule: String, duration: Duration });
fields!(Verify { audiences: Vec<String> });
fields!(Escrow { recipients: Vec<String>, config_map: Option<String> });
fields!(ReplicaOf { namespace: String, name: String, credentials: String });
fields!(WaitingForWindow { opens_at: Option<Time>, changes: Vec<String> });
fields!(ReplicaStatus { namespace: String, name: String, behind_since: Option<Time>, lacks: Vec<String> });
fields!(KeyringStatus { id: String, revision: i64 });
fields!(Holder {
    kind: String,
    namespace: String,
    name: String,
    pods: Vec<String>,
    removed_kids: Vec<String>,
    signing_kid: Option<String>,
    missing_kid: Option<String>,
    unknown_keys: bool,
    wildcard: bool,
});
fields!(OtherKid {
    kid: String,
    state: KeyState,
    created_at: Option<Time>,
    activated_at: Option<Time>,
    retired_at: Option<Time>,
    expires_at: Option<Time>,
});

variants!(Algorithm { HS256, HS384, HS512, RS256, RS384, RS512, PS256, PS384, PS512, ES256, ES384, EdDSA });
variants!(DeletionPolicy { Retain, Delete });
variants!(KeyState { Next, Current, Retired, Expired });
variants!(KeyStore { Secret, Transit });
variants!(KidFormat { Dated, Thumbprint, SpkiSha256, Libtrust });
variants!(HmacEncoding { Text, Base64, Base64Url, Hex });
variants!(PrivateKeys { Current, All });
const _: EntryFormat = EntryFormat::Text;

implement!(JwtSecretPolicy: Clone + Debug + Serialize + DeserializeOwned + JsonSchema);
implement!(JwtSecretPolicy: Resource<DynamicType = ()> + CustomResourceExt);
implement!(
    JwtSecretPolicySpec, Rotation, Revoke, Import, ImportEntry, SecretOutput, Publish, Share, JwtSecretPolicyStatus,
    KeyStatus, HistoryEntry, Algorithm, DeletionPolicy, KeyState, Duration, Window, Verify, Escrow, ReplicaOf,
    WaitingForWindow, ReplicaStatus, KeyringStatus, Holder, OtherKid, KeyStore, KidFormat, HmacEncoding, PrivateKeys,
    EntryFormat:
    Clone + Debug + PartialEq + Serialize + DeserializeOwned + JsonSchema
);
implement!(
    JwtSecretPolicySpec, Rotation, Revoke, Import, ImportEntry, SecretOutput, Publish, Share, JwtSecretPolicyStatus,
    Algorithm, DeletionPolicy, Verify, Escrow, ReplicaOf, Holder, KeyStore, KidFormat, HmacEncoding, PrivateKeys:
    Default
);
implement!(Algorithm, DeletionPolicy, KeyState, KeyStore, KidFormat, HmacEncoding, PrivateKeys, EntryFormat: Copy + Eq);
implement!(Algorithm, KeyState, Duration, WaitingForWindow, ReplicaStatus, Holder: Display);
implement!(Algorithm: Hash);
implement!(Duration: Eq + FromStr<Err = DurationError>);
implement!(DurationError: Clone + Eq + Error);

#[test]
fn the_api_types_read_each_captured_policy_and_write_it_back_whole() {
    let scenes = |set| fixture::list(set, "cluster").into_iter().map(move |name| (set, name));
    for (set, name) in fixture::SETS.into_iter().flat_map(scenes) {
        let scene: Value = fixture::load(set, "cluster", &name);
        let captured = &scene["objects"][0];
        let policy: JwtSecretPolicy = serde_json::from_value(captured.clone()).unwrap();
        let mut written = serde_json::to_value(&policy).unwrap();
        // The API server writes the number 2.0 as 2.
        let factor = &captured["spec"]["retentionFactor"];
        assert_eq!(written["spec"]["retentionFactor"].as_f64(), factor.as_f64(), "{name}");
        written["spec"]["retentionFactor"] = factor.clone();
        assert_eq!(&written, captured, "{name}");
    }
}
