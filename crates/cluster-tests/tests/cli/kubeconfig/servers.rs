//! The server's address, and the check of its certificate.

use serde_json::json;
use testkit::{Background, eventually, tool};

use super::scene::{PASSWORD, Scene, base64};

/// `kubectl proxy` as bob, and its `HOST:PORT`. It speaks plain HTTP, and adds bob's token to a request that has none.
fn kubectl_proxy(scene: &Scene, prefix: &str) -> (Background, String) {
    let config = scene.write("bob", scene.config(json!({}), json!({"token": scene.bob})).to_string());
    let mut command = scene.files(&[&config]).command(tool("kubectl"), &["proxy", "--port=0", "--api-prefix", prefix]);
    let proxy = Background::spawn(&mut command, &scene.path("proxy.log"));
    let address =
        eventually("kubectl proxy", || Some(proxy.log().split_once(" on ")?.1.strip_suffix('\n')?.to_owned()));
    (proxy, address)
}

#[test]
fn a_server_may_have_a_path() {
    let scene = Scene::new();
    let (_proxy, address) = kubectl_proxy(&scene, "/k8s/clusters/c-1/");
    for tail in ["", "/", "?unused=1"] {
        let cluster = json!({"server": format!("http://{address}/k8s/clusters/c-1{tail}")});
        scene.file(scene.config(cluster, json!(null)).to_string()).both_are("bob");
    }
    scene.cluster(json!({"server": format!("{}/", scene.ns.cluster().server())})).both_are("alice");
}

#[test]
fn a_server_without_a_scheme_is_plain_http_and_gets_no_credentials() {
    let scene = Scene::new();
    let (_proxy, address) = kubectl_proxy(&scene, "/");
    scene.cluster(json!({"server": address, "certificate-authority-data": null})).both_are("bob");

    let bare = scene.ns.cluster().server().trim_start_matches("https://");
    scene.cluster(json!({"server": bare})).both_fail(&["has no scheme", "put https:// in front"]);
    scene.cluster(json!({"server": format!("https://a:{PASSWORD}")})).both_fail(&["its server is not a URL"]);
}

#[test]
fn a_password_in_the_servers_url_is_not_shown() {
    let scene = Scene::new();
    let server = scene.ns.cluster().server().replace("://", &format!("://alice:{PASSWORD}@"));
    let untrusted = json!({"server": server, "certificate-authority-data": null});
    scene.cluster(untrusted).both_fail(&["cannot reach the cluster at", scene.ns.cluster().server()]);
}

#[test]
fn the_servers_certificate_is_checked_by_name_and_authority() {
    let scene = Scene::new();
    scene.cluster(json!({"tls-server-name": "kubernetes.default"})).both_are("alice");
    scene.cluster(json!({"tls-server-name": "other"})).both_fail(&["set tls-server-name to a name that"]);

    let other = std::fs::read_to_string(scene.ns.cluster().dir().join("client-ca.crt")).unwrap();
    let trusting = |pem: &str| scene.cluster(json!({"certificate-authority-data": base64(pem)}));
    trusting(&other).both_fail(&["the certificate authority that signed it"]);
    trusting("text").both_fail(&["cannot use the cluster \"test\"", "has no certificate in it"]);
    let damaged = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n";
    trusting(&format!("{damaged}{other}{}", scene.authority())).both_are("alice");

    let system = scene.cluster(json!({"certificate-authority-data": null}));
    system.env("SSL_CERT_FILE", scene.ns.cluster().ca_file()).both_are("alice");
    scene.cluster(json!({"certificate-authority-data": null, "insecure-skip-tls-verify": true})).both_are("alice");
}
