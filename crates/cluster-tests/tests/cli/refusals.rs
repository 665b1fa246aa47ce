//! One table of files, put to both `plan` and `kubectl apply`.

use std::thread;

use testkit::{cli::*, steps::*, tool};

/// A spec, and the field or the advice that its refusal has, or nothing if it is taken.
const SPECS: &[(&str, &str)] = &[
    ("{}", ""),
    ("null", ""),
    ("[]", "spec"),
    ("{ttl: null, rotation: null, secret: {labels: {a: null}}}", ""),
    ("{tll: 1h}", "spec.tll"),
    ("{TTL: 1h}", "spec.TTL"),
    ("{tll: null}", ""),
    ("{rotation: {intervall: 1d}}", "spec.rotation.intervall"),
    ("{revoke: [{kid: a, when: now}]}", "spec.revoke[0].when"),
    ("{ttl: 1h, ttl: 2h}", ""),
    ("{ttl: 1h, ttl: 2x}", "spec.ttl"),
    ("{<<: {ttl: 1h}, maxKeys: 3}", ""),
    ("{algorithm: hs256}", "spec.algorithm"),
    ("{algorithm: ES512}", "spec.algorithm"),
    ("{deletionPolicy: Orphan}", "spec.deletionPolicy"),
    ("{ttl: 3600}", "spec.ttl"),
    ("{ttl: 1M}", "spec.ttl"),
    ("{ttl: 1:30}", "spec.ttl"),
    ("{ttl: 0.5s}", "spec.ttl"),
    ("{ttl: 1.1h, maxRetention: 3960s, rotation: {minInterval: 0s}}", ""),
    ("{ttl: 73h}", "spec.maxRetention"),
    ("{maxRetention: 720h}", ""),
    ("{maxRetention: 720h0.5s}", "spec.maxRetention"),
    ("{maxRetention: 3650d, ttl: 1825d, allowLongRetention: true}", ""),
    ("{maxRetention: 31d, allowLongRetention: false}", "spec.maxRetention"),
    ("{kidFormat: Dated, hmacEncoding: Base64}", ""),
    ("{kidFormat: Libtrust}", "spec.kidFormat"),
    ("{algorithm: ES256, kidFormat: thumbprint}", "spec.kidFormat"),
    ("{algorithm: ES256, kidFormat: SpkiSha256, hmacEncoding: Text, secret: {privateKeys: All}}", ""),
    ("{algorithm: ES256, hmacEncoding: Hex}", "spec.hmacEncoding"),
    ("{secret: {privateKeys: Some}}", "spec.secret.privateKeys"),
    ("{algorithm: ES256, publish: {maxAge: 10m, flushCaches: true}}", ""),
    ("{algorithm: ES256, publish: {maxAge: 0s}}", ""),
    ("{algorithm: ES256, publish: {maxAge: 10m0.5s}}", "spec.publish.maxAge"),
    ("{algorithm: ES256, publish: {maxAge: soon}}", "spec.publish.maxAge"),
    ("{cleanupInterval: 3651d}", "spec.cleanupInterval"),
    ("{retentionFactor: 1000, maxKeys: 1000}", ""),
    ("{retentionFactor: 0.99}", "spec.retentionFactor"),
    ("{retentionFactor: '2'}", "spec.retentionFactor"),
    ("{maxKeys: 1}", "spec.maxKeys"),
    ("{maxKeys: 2.0}", ""),
    ("{maxKeys: 2.5}", "spec.maxKeys"),
    ("{maxKeys: 0x10, retentionFactor: 1_0}", ""),
    ("{maxKeys: 01750, retentionFactor: 1e2}", ""),
    ("{maxKeys: 99999999999}", "spec"),
    ("{algorithm: RS256, maxKeys: 101}", "spec.maxKeys"),
    ("{algorithm: RS256, keySize: 1024}", "spec.keySize"),
    ("{keySize: 2048}", "spec.keySize"),
    ("{suspend: yes}", ""),
    ("{suspend: Off}", ""),
    ("{suspend: 'true'}", "spec.suspend"),
    ("{suspend: yEs}", "quote it"),
    ("{rotation: {trigger: 1234567}}", "spec.rotation.trigger"),
    ("{rotation: {trigger: 0912345}}", "quote it"),
    ("{rotation: {trigger: 12345e6}}", "spec.rotation.trigger"),
    ("{rotation: {trigger: '12e4567'}}", ""),
    ("{rotation: {trigger: 'nO', timeZone: 'nULL'}, pin: é}", ""),
    ("{rotation: {trigger: n}}", "spec.rotation.trigger"),
    ("{rotation: {trigger: 2027-01-01}, pin: !!str 12}", ""),
    ("{rotation: {trigger: '1234567'}}", ""),
    ("{rotation: {interval: 1d, schedule: '@daily'}}", "spec.rotation"),
    ("{rotation: {interval: 9m}}", "spec.rotation.interval"),
    ("{rotation: {schedule: ''}}", "spec.rotation.schedule"),
    ("{rotation: {schedule: whenever}}", ""),
    ("{rotation: {windows: [], jitter: 0s}}", ""),
    ("{rotation: {windows: [{schedule: '@weekly', duration: 1.1h}], jitter: 3959.5s}}", ""),
    ("{rotation: {windows: [{schedule: '@weekly', duration: 1.1h}], jitter: 3960s}}", "spec.rotation.jitter"),
    ("{rotation: {jitter: soon}}", "spec.rotation.jitter"),
    ("{rotation: {windows: [{schedule: '@weekly'}]}}", "spec.rotation.windows[0].duration"),
    ("{rotation: {windows: [{schedule: '@weekly', duration: 0s}]}}", "spec.rotation.windows[0].duration"),
    ("{rotation: {windows: [{schedule: '@every 1h', duration: 1h}]}}", "spec.rotation.windows[0].schedule"),
    ("{rotation: {windows: [{schedule: '0 2 * *', duration: 1h}]}}", "spec.rotation.windows[0].schedule"),
    ("{rotation: {windows: [{schedule: '0 2 31 Apr ?', duration: 1h}]}}", "spec.rotation.windows[0].schedule"),
    ("{rotation: {windows: [{schedule: ' 0 2 31 4 6 ', duration: 1h}]}}", ""),
    ("{pin: ''}", "spec.pin"),
    ("{revoke: [a]}", "spec.revoke[0]"),
    ("{revoke: [null]}", "spec.revoke[0]"),
    ("{revoke: [{}]}", "spec.revoke[0].kid"),
    ("{revoke: [{kid: a, at: 2027-01-01T12:00:00.5+02:00}]}", ""),
    ("{revoke: [{kid: a, at: 2027-01-01}]}", "spec.revoke[0].at"),
    ("{revoke: [{kid: a, at: '2027-02-30T12:00:00Z'}]}", "spec.revoke[0].at"),
    ("{revoke: [{kid: a, at: '9999-12-31T23:59:59Z'}]}", "spec.revoke[0].at"),
    ("{revoke: [{kid: a, at: '2027-01-01T12:00:00.0123456789Z'}]}", "spec.revoke[0].at"),
    ("{import: {secretName: old}}", "spec.import.current"),
    ("{import: {secretName: Old, current: {key: A}}}", "spec.import.secretName"),
    ("{import: {secretName: old, current: {key: a/b}}}", "spec.import.current.key"),
    ("{secret: {labels: {a: 1}}}", "spec.secret.labels.a"),
    ("{secret: {templates: {1: a, A: '{{'}}}", ""),
    ("{publish: {}}", "spec.publish"),
    ("{algorithm: ES256, publish: {issuer: 'https://a.example/b?c'}}", "spec.publish.issuer"),
    ("{share: {secret: ['*']}}", "spec.share.secret"),
    ("{algorithm: ES256, share: {publicKeys: [A]}}", "spec.share.publicKeys"),
    ("{algorithm: ES256, share: {publicKeys: [a]}}", ""),
    ("{share: {publicKeys: [a]}}", "spec.share.publicKeys"),
    ("{share: {publicKeys: [], secret: [a]}}", ""),
    ("{share: {publicKeys: [a]}, replicaOf: {namespace: a, name: b, credentials: c}}", ""),
];

/// Text of [`HEAD`], what replaces it, and the field that is refused.
const HEADS: &[(&str, &str, &str)] = &[
    ("/v1", "/v2", "apiVersion"),
    ("JwtSecretPolicy", "JWTSecretPolicy", "kind"),
    ("kind: JwtSecretPolicy\n", "", "kind"),
    ("{name: auth}", "{}", "metadata.name"),
    ("auth", "Auth", "metadata.name"),
    ("auth", "123", "metadata.name"),
    ("auth", "a123456789b123456789c123456789d123456789e123456789f123456789g123", "metadata.name"),
    ("auth", "auth, label: {}", "metadata.label"),
    ("auth", "auth, labels: {a: 'b c'}", "metadata.labels"),
    ("auth", "auth, annotations: {a: true}", "metadata.annotations"),
    ("auth", "auth, annotations: {'a b': c}", "metadata.annotations"),
    ("auth", "auth, creationTimestamp: null, annotations: {keywheel.dev/rotate: a}", ""),
    ("kind:", "ttl: 1h\nkind:", "ttl"),
    ("kind:", "status: {currentKid: 1}\nkind:", ""),
    ("kind:", "status: {current: a}\nkind:", "status.current"),
];

#[test]
fn plan_refuses_exactly_what_kubectl_apply_refuses() {
    let ns = namespace();
    let specs = SPECS.iter().map(|(spec, field)| (format!("{HEAD}spec: {spec}\n"), *field));
    let cases: Vec<_> = specs.chain(HEADS.iter().map(|(old, new, field)| (HEAD.replace(old, new), *field))).collect();
    let disagreement = |(file, field): &(String, &str)| {
        let server = ns.command(tool("kubectl")).args(["apply", "--dry-run=server", "-f", "-"]).run_with_input(file);
        let ours = plan(file, &["--rotations", "0"]);
        let agree = match *field {
            "" => server.status.success() && matches!(ours.status.code(), Some(0 | 3)),
            field => !server.status.success() && ours.status.code() == Some(1) && ours.stderr.contains(field),
        };
        (!agree).then(|| format!("{file}  kubectl: {}{}\n  plan: {}", server.stdout, server.stderr, ours.stderr))
    };
    let found: Vec<String> = thread::scope(|scope| {
        let check = |chunk: &[_]| chunk.iter().filter_map(disagreement).collect::<Vec<_>>();
        let workers: Vec<_> =
            cases.chunks(cases.len() / 4 + 1).map(|chunk| scope.spawn(move || check(chunk))).collect();
        workers.into_iter().flat_map(|worker| worker.join().unwrap()).collect()
    });
    assert!(found.is_empty(), "{}", found.join("\n"));
}
