//! The `oidc` auth-provider, with an issuer that accepts each refresh token once.

use std::fs::read_to_string;
use std::os::unix::fs::PermissionsExt;
use std::sync::{Arc, Mutex};

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::{Value, json};
use testkit::{Run, assert_says, binary, imports::merged, tool};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::listener::{Head, listen};
use super::scene::{PASSWORD, Scene, base64};

struct Issuer {
    url: String,
    renewals: Arc<Mutex<usize>>,
}

impl Issuer {
    /// Its ID token is alice's, which is a JWT that the API server accepts. The client `public` must name itself in the form,
    /// and the client `private` in a header, with its secret.
    fn start(scene: &Scene) -> Self {
        let (renewals, id_token) = (Arc::<Mutex<usize>>::default(), scene.alice.clone());
        let count = renewals.clone();
        let address = listen(Some(scene.ns.cluster()), move |mut stream| {
            let (count, id_token) = (count.clone(), id_token.clone());
            async move {
                let head = Head::read(&mut stream).await?;
                let mut form = vec![0; head.header("content-length").map_or(0, |length| length.parse().unwrap())];
                stream.read_exact(&mut form).await?;
                let (code, body) = reply(&head, &String::from_utf8_lossy(&form), &mut count.lock().unwrap(), &id_token);
                let reply = format!("HTTP/1.0 {code} Reply\r\nContent-Type: application/json\r\n\r\n{body}");
                stream.write_all(reply.as_bytes()).await?;
                stream.shutdown().await
            }
        });
        Self { url: format!("https://{address}/"), renewals }
    }

    fn renewals(&self) -> usize {
        *self.renewals.lock().unwrap()
    }

    /// A user whose ID token has expired, with `changes` to its settings.
    fn user(&self, scene: &Scene, changes: Value) -> Value {
        let config = json!({
            "idp-issuer-url": self.url, "idp-certificate-authority-data": base64(scene.authority()),
            "client-id": "public", "id-token": expired(), "refresh-token": format!("{PASSWORD}+{}", self.renewals()),
        });
        json!({"auth-provider": {"name": "oidc", "config": merged(config, changes)}})
    }
}

fn reply(head: &Head, form: &str, renewals: &mut usize, id_token: &str) -> (u16, Value) {
    let has = |field: &str| form.split('&').any(|found| found == field);
    let private = format!("Basic {}", base64(format!("private:{PASSWORD}")));
    match head.target() {
        "/.well-known/openid-configuration" => {
            (200, json!({"token_endpoint": format!("https://{}/token", head.header("host").unwrap())}))
        }
        "/token" if !has("client_id=public") && head.header("authorization") != Some(&private) => {
            (401, json!({"error": "invalid_client", "error_description": form}))
        }
        "/token" if has("grant_type=refresh_token") && has(&format!("refresh_token={PASSWORD}%2B{renewals}")) => {
            *renewals += 1;
            let refresh_token = format!("{PASSWORD}+{renewals}");
            (200, json!({"access_token": "unused", "id_token": id_token, "refresh_token": refresh_token}))
        }
        "/token" => (400, json!({"error": "invalid_grant", "error_description": form})),
        _ => (404, Value::Null),
    }
}

fn expired() -> String {
    format!("e30.{}.{PASSWORD}", BASE64_URL_SAFE_NO_PAD.encode(r#"{"exp": 1e9}"#))
}

#[test]
fn kubectl_and_keywheel_take_turns_to_renew_a_token_and_each_uses_what_the_other_saved() {
    let scene = Scene::new();
    let issuer = Issuer::start(&scene);
    let mut config = scene.config(json!({}), issuer.user(&scene, json!({})));
    // These are text only while they are in quotes.
    let others = ["y", "no", "010", "1e3", "null", "1:30", "2001-01-01"]
        .map(|name| json!({"name": name, "user": {"token": name}}));
    config["users"].as_array_mut().unwrap().extend(others);
    let (first, file) = (scene.write("first", "{}"), scene.write("real", config.to_string()));
    std::fs::set_permissions(&file, PermissionsExt::from_mode(0o600)).unwrap();
    std::os::unix::fs::symlink(&file, scene.path("link")).unwrap();
    let case = scene.files(&[&first, &scene.path("link")]);
    let expire = || scene.write("real", read_to_string(&file).unwrap().replace(&scene.alice, &expired()));
    let view = || case.command(tool("kubectl"), &["config", "view", "--raw"]).run().success();

    let before = view();
    case.keywheel_says(&[&case.refusal_of("alice")]);
    assert_eq!(view(), before.replace(&expired(), &scene.alice).replace("+0\n", "+1\n"));
    assert_eq!(std::fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
    case.both_are("alice");
    assert_eq!(issuer.renewals(), 1);

    expire();
    case.both_are("alice");
    assert_eq!(issuer.renewals(), 2);

    expire();
    std::thread::scope(|threads| {
        for _ in 0..4 {
            threads.spawn(|| case.keywheel_says(&[&case.refusal_of("alice")]));
        }
    });
    assert_eq!(issuer.renewals(), 3);
    assert_eq!(read_to_string(first).unwrap(), "{}");
}

#[test]
fn a_client_may_have_a_secret_and_a_user_no_id_token_yet() {
    let scene = Scene::new();
    let issuer = Issuer::start(&scene);
    let changes = json!({
        "client-id": "private", "client-secret": PASSWORD, "id-token": "",
        "idp-certificate-authority-data": "", "idp-certificate-authority": scene.ns.cluster().ca_file(),
    });
    let case = || scene.user(issuer.user(&scene, changes.clone()));
    assert_says(&case().kubectl().failure(), &["alice"]);
    case().keywheel_says(&["alice"]);
    assert_eq!(issuer.renewals(), 2);
}

#[test]
fn a_token_that_cannot_be_renewed_is_explained_and_not_shown() {
    let scene = Scene::new();
    let issuer = Issuer::start(&scene);
    for (changes, problem) in [
        (json!({"refresh-token": ""}), "it has no refresh-token; log in"),
        (json!({"refresh-token": PASSWORD}), "refused the refresh-token (400 Bad Request); log in"),
        (json!({"client-id": "other", "client-secret": PASSWORD}), "check client-id and client-secret"),
        (json!({"idp-issuer-url": format!("{}other", issuer.url)}), "no discovery document"),
        (json!({"idp-certificate-authority-data": ""}), "idp-certificate-authority"),
    ] {
        scene.user(issuer.user(&scene, changes)).both_fail(&["id-token has expired", problem]);
    }

    // The refresh token is not spent if its successor would be lost.
    let config = scene.config(json!({}), issuer.user(&scene, json!({}))).to_string();
    let mut piped = scene.files(&[]).command(binary(), &["status", "--kubeconfig=/dev/stdin"]);
    assert_says(&piped.run_with_input(config).failure(), &["could not be saved", "a file that you can write"]);
    assert_eq!(issuer.renewals(), 0);
}
