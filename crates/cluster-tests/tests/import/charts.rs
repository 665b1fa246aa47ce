//! `keywheel adopt` on Secrets with the entries that popular charts give them. It never picks a key that may encrypt.

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use testkit::{binary, imports::*, steps::*};

use crate::adopt::*;

const DAY: i64 = 86_400;

/// Makes the Secret `name`. Each entry without a value of its own gets a random secret.
fn chart_secret(ns: &Namespace, name: &str, secrets: &[&str], others: &[(&str, &str)]) -> Entries {
    let random = openssl(&format!("rand -hex {}", 32 * secrets.len() + 1), "");
    let secrets = secrets.iter().enumerate().map(|(place, entry)| (*entry, &random[64 * place..][..64]));
    ns.app_secret(name, None, &secrets.chain(others.iter().copied()).collect::<Vec<_>>());
    ns.entries(name)
}

fn living(key: impl AsRef<[u8]>, algorithm: &str, header: Value, seconds: i64) -> String {
    let issued = now() - 60;
    token_with(key, algorithm, header, json!({"iat": issued, "exp": issued + seconds, "aud": "app"}))
}

#[track_caller]
fn assert_shows_none(output: &str, secrets: impl IntoIterator<Item = impl AsRef<str>>) {
    for secret in secrets {
        let secret = secret.as_ref().trim();
        if secret.len() >= 32 {
            let (middle, end) = (&secret[secret.len() / 2..][..12], &secret[secret.len() - 12..]);
            assert!(!output.contains(middle) && !output.contains(end));
        }
    }
}

#[test]
fn it_asks_if_it_cannot_tell_or_the_entry_may_encrypt() {
    let ns = namespace();
    let key = rsa();
    let certificate = self_signed(&key);
    let tls = [("tls.key", &*key), ("tls.crt", &certificate)];
    let rails = format!("production:\n  db_key_base: {}\n  openid_connect_signing_key: |\n{key}", random_text());
    let laravel = format!("base64:{}", openssl("rand -base64 32", "").trim());
    let mastodon = ["SECRET_KEY_BASE", "OTP_SECRET", "VAPID_PRIVATE_KEY"];
    let superset = ["SUPERSET_SECRET_KEY", "PREVIOUS_SECRET_KEY", "DB_PASS"];
    for (name, secrets, others, says) in [
        ("mastodon", &mastodon[..], &[][..], "SECRET_KEY_BASE may encrypt"),
        ("crypto", &["cryptoKey"], &[], "cryptoKey may encrypt"),
        ("superset", &superset, &[], "SUPERSET_SECRET_KEY may encrypt"),
        ("argocd", &["server.secretkey", "admin.password"], &tls, "server.secretkey is a secret"),
        ("harbor", &["secret", "secretKey", "CSRF_KEY"], &tls, "secretKey may encrypt"),
        ("n8n", &["N8N_ENCRYPTION_KEY"], &[], "N8N_ENCRYPTION_KEY may encrypt"),
        ("jwt-encryption", &["key"], &[], "key may encrypt"),
        ("grafana", &["admin-password", "GF_SECURITY_SECRET_KEY"], &[], "GF_SECURITY_SECRET_KEY may encrypt"),
        ("airflow", &["fernet-key"], &[], "fernet-key may encrypt"),
        ("hydra", &["secretsSystem", "secretsCookie"], &[("dsn", "postgres://db/hydra")], "secretsSystem may encrypt"),
        ("laravel", &["APP_PREVIOUS_KEYS"], &[("APP_KEY", &*laravel)], "APP_KEY may encrypt"),
        ("gitlab", &[], &[("secrets.yml", &*rails)], "secrets.yml is a private key"),
        ("gitea", &["JWT_SECRET", "LFS_JWT_SECRET", "SECRET_KEY"], &[], "LFS_JWT_SECRET looks like a signing key"),
        ("authelia", &["reset_password.jwt.hmac.key", "oidc.hmac.key", "storage.encryption.key"], &[], "oidc.hmac.key"),
        ("refresh", &["JWT_SECRET", "JWT_REFRESH_SECRET"], &[], "JWT_REFRESH_SECRET looks like"),
        ("bot", &["SLACK_SIGNING_SECRET", "SIGNUP_SECRET"], &[], "SLACK_SIGNING_SECRET is a secret"),
        ("web", &[], &[("key.pem", &*key), ("cert.pem", &certificate)], "key.pem is a private key"),
        ("github-app", &[], &[("private-key.pem", &*key)], "private-key.pem is a private key"),
        ("mixed", &["SESSION_SECRET"], &[("private.pem", &*key)], "SESSION_SECRET is a secret"),
        ("lone", &["value"], &[], "--token"),
    ] {
        let entries = chart_secret(&ns, name, secrets, others);
        let output = ns.keywheel(&["adopt", name]);
        assert_eq!(output.stdout, "", "{name}");
        let message = output.failure();
        assert_says(&message, &["--key ENTRY", says]);
        assert_shows_none(&message, entries.values());
    }
}

#[test]
fn it_picks_the_one_entry_that_is_plainly_for_tokens() {
    let ns = namespace();
    let key = p256();
    let set = json!({"keys": [jwk(&key, "ES256", json!({"kid": "a"}))]}).to_string();
    let settings = [("JWT_KEY_FILE", "/etc/keys/some/long/path/jwt.key"), ("JWT_SECRET_ENCODING", "utf8")];
    for (name, secrets, others, wanted) in [
        ("oathkeeper", &[][..], &[("mutator.id_token.jwks.json", &*set)][..], "mutator.id_token.jwks.json"),
        ("unnamed", &["password"], &[("config", &*set)], "config"),
        ("n8n", &["N8N_ENCRYPTION_KEY", "N8N_USER_MANAGEMENT_JWT_SECRET"], &[], "N8N_USER_MANAGEMENT_JWT_SECRET"),
        ("rails", &["SECRET_KEY_BASE", "DEVISE_JWT_SECRET_KEY"], &[("tls.key", &*key)], "DEVISE_JWT_SECRET_KEY"),
        ("airflow", &["jwt-secret", "fernet-key", "webserver-secret-key"], &[], "jwt-secret"),
        ("shop-jwt", &["secret"], &[], "secret"),
        ("settings", &["JWTSigningKey", "JWT_ENCRYPTION_KEY", "JWT_KEY_PASSWORD"], &settings, "JWTSigningKey"),
        ("pair", &["ENCRYPTION_KEY"], &[("private.pem", &*key)], "private.pem"),
    ] {
        chart_secret(&ns, name, secrets, others);
        assert_eq!(spec_of(&adopt(&ns, name))["import"]["current"]["key"], wanted);
    }
}

#[test]
fn key_answers_the_question_and_a_token_does_unless_the_entry_may_encrypt() {
    let (ns, _operator) = start();
    let key = rsa();
    let argo = chart_secret(&ns, "argocd", &["server.secretkey"], &[("tls.key", &key)]);
    let findings = |spec: &Value| [&spec["import"]["current"]["key"], &spec["algorithm"], &spec["ttl"]].map(text);
    let session = living(&argo["server.secretkey"], "HS384", json!({}), 7 * DAY);
    let manifest = ns.keywheel(&["adopt", "argocd", "--token", &session]).success();
    assert_shows_none(&manifest, argo.values().chain([&session]));
    let spec = follow_steps(&ns, &manifest)["spec"].take();
    assert_eq!(findings(&spec), ["server.secretkey", "HS384", "7d"]);
    ns.keywheel(&["verify", "argocd", &session, "--audience", "app"]).success();

    chart_secret(&ns, "harbor", &["secret", "secretKey"], &[("tls.key", &key)]);
    let pull = living(&key, "PS256", json!({"kid": "$(echo x)"}), 1800);
    let header = format!("Authorization: Bearer {pull}\r\n");
    let manifest = ns.command(binary()).args(["adopt", "harbor", "--token", "-"]).run_with_input(header).success();
    assert_says(&prose(&manifest), &["the app included, take its keys from jwks.json"]);
    let spec = follow_steps(&ns, &manifest)["spec"].take();
    assert_eq!(findings(&spec), ["tls.key", "PS256", "30m"]);
    assert_eq!(ns.signer("harbor"), "$(echo x)");

    let superset = chart_secret(&ns, "superset", &["SUPERSET_SECRET_KEY"], &[]);
    let access = living(&superset["SUPERSET_SECRET_KEY"], "HS256", json!({}), 900);
    let question = ns.keywheel(&["adopt", "superset", "--token", &access]).failure();
    assert_says(&question, &["SUPERSET_SECRET_KEY signed a token, but may also encrypt", "--key ENTRY"]);
    let manifest = ns.keywheel(&["adopt", "superset", "--key", "SUPERSET_SECRET_KEY"]).success();
    assert_says(&prose(&manifest), &["often encrypts stored data"]);
    assert_eq!(follow_steps(&ns, &manifest)["spec"]["import"]["current"]["key"], "SUPERSET_SECRET_KEY");
}

#[test]
fn tokens_in_the_secret_show_the_key_and_set_a_ttl_that_outlasts_them() {
    let (ns, _operator) = start();
    let (secret, end) = (random_text(), now() + 1825 * DAY);
    let [anon, service] = ["anon", "service_role"].map(|role| {
        token_with(&secret, "HS256", json!({}), json!({"role": role, "iat": end - 1826 * DAY, "exp": end}))
    });
    let foreign = living(random_text(), "HS256", json!({}), 3000 * DAY);
    let entries = [("secret", &*secret), ("anonKey", &anon), ("serviceKey", &service), ("licenseKey", &foreign)];
    ns.app_secret("app", None, &entries);
    let manifest = adopt(&ns, "app");
    assert_says(&prose(&manifest), &["token in anonKey", "token in serviceKey", &format!("exp is {}", time(end))]);
    assert!(!manifest.contains("licenseKey"));
    assert_shows_none(&manifest, entries.map(|(_, value)| value));
    assert_says(&ns.keywheel(&["adopt", "app", "--key", "anonKey"]).failure(), &["has a token in it"]);

    assert_eq!(follow_steps(&ns, &hurried(&manifest))["spec"]["ttl"], "1826d");
    let old = ns.signer("app");
    ns.resume_and_rotate("app");
    assert!(seconds(&ns.key("app", &old)["expiresAt"]) > end);
    assert!(ns.verifies("app", &anon));

    let endless = token_with(&secret, "HS256", json!({}), json!({"role": "anon"}));
    ns.app_secret("endless", None, &[("secret", &secret), ("kong.yml", &format!("credentials:\n- key: {endless}\n"))]);
    assert_says(&prose(&adopt(&ns, "endless")), &["token in kong.yml, which has no exp"]);
}

#[test]
fn a_token_shows_how_the_secret_is_decoded_and_the_next_one_has_its_length() {
    let (ns, _operator) = start();
    let bytes = BASE64_STANDARD.decode(openssl("rand -base64 32", "").trim()).unwrap();
    let secret = BASE64_URL_SAFE_NO_PAD.encode(&bytes);
    chart_secret(&ns, "gitea", &["LFS_JWT_SECRET", "SECRET_KEY"], &[("JWT_SECRET", &secret)]);
    let tokens = [3600, 730 * 3600].map(|seconds| living(&bytes, "HS256", json!({}), seconds));
    let manifest = ns.keywheel(&["adopt", "gitea", "--token", &tokens[0], "--token", &tokens[1]]).success();
    let spec = follow_steps(&ns, &hurried(&manifest))["spec"].take();
    assert_eq!([&spec["hmacEncoding"], &spec["ttl"]], ["Base64Url", "730h"]);
    let next = BASE64_URL_SAFE_NO_PAD.decode(&ns.resume_and_rotate("gitea")["JWT_SECRET"]).unwrap();
    assert!(next.len() == 32 && next != bytes);
}

#[test]
fn a_token_shows_which_key_of_a_set_signs_and_may_be_of_the_previous_key() {
    let (ns, _operator) = start();
    let [a, b] = [(); 2].map(|()| random_text());
    ns.app_secret("set", None, &[("keys", &json!([oct("a", &a), oct("b", &b)]).to_string())]);
    follow_steps(&ns, &ns.keywheel(&["adopt", "set", "--token", &token(&b, "HS256", json!({"kid": "b"}))]).success());
    assert_eq!(ns.signer("set"), "b");

    chart_secret(&ns, "two", &["OTHER_SECRET"], &[("TOKEN_SECRET", &a), ("TOKEN_SECRET_OLD", &b)]);
    let refresh = living(&b, "HS256", json!({"kid": 7}), 90 * DAY);
    let spec = follow_steps(&ns, &ns.keywheel(&["adopt", "two", "--token", &refresh]).success())["spec"].take();
    assert_eq!(spec["import"]["current"]["key"], "TOKEN_SECRET");
    assert_eq!([&spec["ttl"], &spec["rotation"]["interval"]], ["90d", "91d"]);
    assert!(ns.accepts("two", "7") && ns.signer("two") != "7");
}

#[test]
fn a_wrong_key_or_token_is_explained_and_never_repeated() {
    let ns = namespace();
    let (secret, stranger) = (random_text(), random_text());
    chart_secret(&ns, "app", &["OTHER"], &[("JWT_SECRET", &format!("{secret}\n"))]);
    let [trimmed, foreign] = [&secret, &stranger].map(|key| token(key, "HS256", json!({})));
    let unknown = token(&secret, "HS256", json!({"alg": "ES512"}));
    for (arguments, says) in [
        (&["--key", &*secret][..], "It has: JWT_SECRET OTHER"),
        (&["--token", &secret], "takes a signed JWT"),
        (&["--token", &foreign], "not signed by any of"),
        (&["--token", &trimmed, "--key", "OTHER"], "not signed by OTHER"),
        (&["--token", &trimmed], "after it has trimmed it"),
        (&["--token", &unknown], "alg of --token"),
    ] {
        let message = ns.keywheel(&[&["adopt", "app"], arguments].concat()).failure();
        assert_says(&message, &[says]);
        assert_shows_none(&message, arguments);
    }
}

#[test]
fn a_secret_that_a_hook_or_a_controller_writes_is_imported_into_a_new_one() {
    let (ns, _operator) = start();
    for (name, annotation, says) in [
        ("hook", "helm.sh/hook", "Helm hook"),
        ("synced", "reconcile.external-secrets.io/data-hash", "External Secrets"),
    ] {
        let before = chart_secret(&ns, name, &["JWT_SECRET"], &[]);
        ns.patch("Secret", name, json!({"metadata": {"annotations": {annotation: "pre-install,pre-upgrade"}}}));
        let manifest = adopt(&ns, name);
        assert_says(&prose(&manifest), &[says]);
        follow_steps(&ns, &manifest);
        assert_eq!(ns.entries(name), before);
        assert_eq!(ns.entries(&format!("{name}-keys"))["current.key"], before["JWT_SECRET"]);
    }
}
