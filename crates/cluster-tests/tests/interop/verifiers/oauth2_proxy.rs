//! oauth2-proxy, which checks bearer tokens in front of an app.

use std::net::SocketAddr;

use testkit::{Background, command, http::request, program::*, verifiers::*};

struct Oauth2Proxy {
    process: Background,
    address: SocketAddr,
}

impl Oauth2Proxy {
    /// `keywheel serve` stands in for the app too.
    fn start(issuer: &Issuer) -> Self {
        let mut proxy = command(install("oauth2-proxy").join("env/bin/oauth2-proxy"));
        let address = free_address();
        let (listener, app) = (address.to_string(), issuer.http_address.to_string());
        let settings = issuer.settings("oauth2-proxy.cfg", &[("0.0.0.0:4180", &listener), ("api.prod.svc", &app)]);
        proxy.env_clear().env("OAUTH2_PROXY_COOKIE_SECRET", "a cookie secret that is 32 long.");
        proxy.arg("--config").arg(settings);
        Self { process: Background::spawn(&mut proxy, &issuer.dir.join("oauth2-proxy.log")), address }
    }
}

impl Verifier for Oauth2Proxy {
    fn process(&mut self) -> &mut Background {
        &mut self.process
    }

    fn ask(&self, token: &str) -> anyhow::Result<Answer> {
        request(self.address, "GET /healthz", Some(token), "")?.answer(403)
    }
}

#[test]
fn oauth2_proxy_takes_every_valid_token_and_drops_dead_keys() {
    let issuer = Issuer::start("oauth2-proxy", &SHORT_DURATIONS);
    rotate_expire_and_revoke("oauth2-proxy", &issuer, &mut Oauth2Proxy::start(&issuer));
}

#[test]
fn oauth2_proxy_drops_a_revoked_key_through_a_rotation_when_kids_are_thumbprints() {
    let thumbprints = [("algorithm: RS256", "algorithm: RS256\n  kidFormat: Thumbprint")];
    let issuer = Issuer::start("oauth2-proxy", &[&SHORT_DURATIONS[..], &thumbprints].concat());
    let mut proxy = Oauth2Proxy::start(&issuer);
    let mut traffic = Caller::start(&issuer, &mut proxy);

    let Revocation { kid, successor } = revoke_signer(&mut traffic);
    let kept_for = traffic.await_flush(&kid);
    assert!(traffic.signer.modulus != successor, "a key whose kid is its thumbprint got a second kid");
    println!("With kidFormat: Thumbprint, oauth2-proxy refused the revoked key {kept_for:.1?} after its removal.");
}
