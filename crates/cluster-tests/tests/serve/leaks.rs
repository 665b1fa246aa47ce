//! Key material must appear nowhere but in Secrets.

use std::collections::{BTreeSet, HashSet};

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use testkit::client::request;
use testkit::{items, sharing::*, wait_until};

const IMPORTED: &str = "q7Zp0vX2mL9cR4tYw8KbN1sHd6GfJ3uEa5oVi0xT";
/// So short that a key with its middle masked is still found, and so long that chance finds nothing.
const FRAGMENT: usize = 12;

/// Every fragment of every secret, as text, in base64 of either alphabet at any alignment, and in hex.
struct Fragments(HashSet<Vec<u8>>);

impl Fragments {
    fn of(members: &BTreeSet<String>) -> Self {
        let mut fragments = HashSet::new();
        // The member's own text counts too, for a JWK that is encoded once more.
        let secrets = members.iter().flat_map(|it| [BASE64_URL_SAFE_NO_PAD.decode(it).unwrap(), it.clone().into()]);
        for secret in secrets {
            for bytes in secret.windows(FRAGMENT) {
                let hex = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
                let texts = [BASE64_STANDARD.encode(bytes), BASE64_URL_SAFE_NO_PAD.encode(bytes), hex];
                fragments.extend(texts.map(|text| text.as_bytes()[..FRAGMENT].to_vec()));
                fragments.insert(bytes.to_vec());
            }
        }
        Self(fragments)
    }

    fn are_in(&self, text: &str) -> bool {
        text.as_bytes().windows(FRAGMENT).any(|window| self.0.contains(window))
    }
}

fn collect_private_members(value: &Value, found: &mut BTreeSet<String>) {
    if value.get("kty").is_some() {
        found.extend(["k", "d", "p", "q", "dp", "dq", "qi"].iter().filter_map(|it| Some(value[it].as_str()?.into())));
    }
    let children = value.as_object().into_iter().flat_map(|object| object.values()).chain(items(value));
    children.for_each(|child| collect_private_members(child, found));
}

#[test]
fn a_full_run_puts_key_material_in_no_config_map_reply_status_event_metric_or_log() {
    let ([ns, billing, guest], operator) = tenants();
    let server = ns.serve().watch(billing.name()).watch(guest.name()).args(&["--log-level=debug"]).start();
    let record = |kind| [&ns, &billing, &guest].map(|ns| Versions::of(ns, kind));
    let [secrets, config_maps, policies, events] = ["Secret", "ConfigMap", "JwtSecretPolicy", "Event"].map(record);
    let (mut replies, mut metrics, mut signing) = (String::new(), String::new(), Vec::new());
    let mut sample = || {
        for path in [jwks_path(&ns, "auth"), discovery_path(&ns, "auth"), jwks_path(&ns, "auth-keyring")] {
            replies += &format!("{:?}", request(server.address(), &format!("GET {path}"), &[]));
        }
        metrics += &operator.metrics().text;
        let entries = ns.entries("auth");
        signing.extend(["current.key", "current.jwk"].map(|name| entries[name].clone()));
    };

    billing.create(placeholder(&ns, "Secret", "keys"));
    ns.app_secret("legacy", Some("auth"), &[("KEY", IMPORTED)]);
    let import = json!({"secretName": "legacy", "current": {"key": "KEY"}});
    ns.policy("auth", json!({"algorithm": "ES256", "import": import}));
    ns.await_condition("auth", "Stalled");
    let spec = json!({
        "ttl": "2s", "propagationDelay": "1s", "cleanupInterval": "1s", "import": import,
        "secret": {"templates": {"KEY": "{{ current.key }}"}}, "share": {"secret": [billing.name()]},
    });
    ns.ready_policy("auth", spec);
    sample();
    ns.rotate("auth");

    // Templates that fail with a key in hand, and a write of the whole Secret that the API server refuses.
    for text in ["{{ current.key + 1 }}", "{{ current.key | int }}", "{{ current[current.key] }}"] {
        ns.edit("auth", json!({"secret": {"templates": {"KEY": text}}}));
        ns.await_condition("auth", "Stalled");
        sample();
    }
    ns.edit("auth", json!({"secret": {"templates": {"KEY": "{{ current.key }}"}}}));
    let mut frozen = placeholder(&ns, "Secret", "frozen");
    frozen["immutable"] = json!(true);
    billing.create(frozen);
    ns.await_condition("auth", "Degraded");
    sample();
    billing.delete("Secret", "frozen");

    let every_half = "{% for key in keys %}{{ key.algorithm }}{{ key.key }}{{ key.cert if key.cert is defined else '' }}{% endfor %}";
    ns.edit("auth", json!({"secret": {"privateKeys": "All", "templates": {"ALL": every_half}}}));
    // An HMAC policy cannot share its public keys, but these copies are filled while its HMAC keys are still accepted.
    ns.edit("auth", json!({"algorithm": "RS256", "share": {"publicKeys": ["*"]}}));
    for (subscriber, kind) in [(&billing, "ConfigMap"), (&guest, "Secret"), (&guest, "ConfigMap")] {
        subscriber.create(placeholder(&ns, kind, "keys"));
    }
    for algorithm in ["RS256", "ES256", "EdDSA"] {
        ns.edit("auth", json!({"algorithm": algorithm, "publish": {"issuer": ISSUER}}));
        wait_until(algorithm, || {
            sample();
            let (status, body) = server.get(&jwks_path(&ns, "auth"));
            ns.entries("auth")["algorithm"] == algorithm && status == 200 && body.contains(algorithm)
        });
        sample();
    }
    ns.edit("auth", json!({"revoke": [{"kid": ns.signer("auth")}]}));
    ns.await_event("auth", "KeyRevoked");
    ns.await_event("auth", "KeyPruned");
    ns.delete("Secret", "auth-keyring");
    ns.await_event("auth", "KeyringRecovered");
    sample();

    let all = |versions: &[Versions]| versions.iter().flat_map(Versions::all).collect::<Vec<_>>();
    let mut members = BTreeSet::new();
    for ring in all(&secrets).iter().filter_map(|secret| secret["data"]["keyring.json"].as_str()) {
        collect_private_members(&serde_json::from_slice(&BASE64_STANDARD.decode(ring).unwrap()).unwrap(), &mut members);
    }
    let fragments = Fragments::of(&members);
    // The search must find keys where they belong, or its finding nothing elsewhere would prove nothing.
    assert!(fragments.are_in(IMPORTED) && signing.iter().all(|key| fragments.are_in(key)));
    assert!(fragments.are_in(&json!(all(&secrets[1..2])).to_string()));

    let metadata: Vec<_> = all(&secrets).iter().map(|secret| secret["metadata"].clone()).collect();
    for (place, sign_of_life, text) in [
        ("ConfigMaps", "RS256", json!(all(&config_maps)).to_string()),
        ("policies", "InvalidTemplate", json!(all(&policies)).to_string()),
        ("Events", "KeyRotated", json!(all(&events)).to_string()),
        ("Secrets' metadata", "keywheel.dev/keys", json!(metadata).to_string()),
        ("a guest's Secret", "jwks.json", json!(all(&secrets[2..])).to_string()),
        ("replies", "RS256", replies),
        ("metrics", "jwt_secrets_active_count", metrics),
        ("the operator's log", "DEBUG", operator.log()),
        ("the server's log", "DEBUG", server.log()),
    ] {
        assert!(text.contains(sign_of_life), "nothing was recorded of {place}");
        assert!(!fragments.are_in(&text), "there is key material in {place}:\n{text}");
    }
}
