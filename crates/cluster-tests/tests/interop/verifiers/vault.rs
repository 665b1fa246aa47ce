//! Vault's JWT auth method, which gives a Vault token to whoever logs in with a valid JWT.

use std::fs;

use serde_json::{Value, json};
use testkit::verifiers::{issuer::POLICY, *};
use testkit::{Background, http::request, program::recipe, sharing::placeholder, steps::*, vault::Vault};

struct JwtAuth(Vault);

/// Starts a server, and makes the requests that the commands of the recipe make.
fn start(issuer: &Issuer) -> JwtAuth {
    let vault = Vault::start(false);
    vault.request("POST sys/auth/jwt", json!({"type": "jwt"}));
    vault.request("POST auth/jwt/config", parse(&fs::read_to_string(issuer.settings("config.json", &[])).unwrap()));
    vault.request("POST auth/jwt/role/api", parse(&recipe("vault/role.json", &[])));
    JwtAuth(vault)
}

impl Verifier for JwtAuth {
    fn process(&mut self) -> &mut Background {
        &mut self.0.process
    }

    fn claims(&self) -> Value {
        json!({"aud": "vault"})
    }

    fn ask(&self, token: &str) -> anyhow::Result<Answer> {
        let login = json!({"role": "api", "jwt": token}).to_string();
        request(self.0.address, "POST /v1/auth/jwt/login", None, &login)?.answer(400)
    }
}

#[test]
fn vault_takes_every_valid_token_and_drops_dead_keys() {
    let issuer = Issuer::start("vault", &SHORT_DURATIONS);
    rotate_expire_and_revoke("Vault", &issuer, &mut start(&issuer));
}

#[test]
fn vault_drops_a_revoked_key_though_apps_have_no_slot_for_a_second_kid() {
    let issuer = Issuer::start("vault", &SHORT_DURATIONS);
    issuer.ns.edit(POLICY, json!({"maxKeys": 2}));
    issuer.ns.ready(POLICY);
    let mut vault = start(&issuer);
    let mut traffic = Caller::start(&issuer, &mut vault);
    let kid = revoke_signer(&mut traffic).kid;
    traffic.await_flush(&kid);
    assert_eq!(issuer.ns.history(POLICY, "KidStaged"), [] as [Value; 0]);
}

#[test]
fn vault_drops_a_revoked_key_though_only_a_replica_has_an_issuer() {
    let (mut issuer, owner) = (Issuer::start("vault", &SHORT_DURATIONS), namespace());
    let (cluster, here) = (owner.cluster(), json!({"namespace": owner.name(), "name": "region"}));
    owner.create(placeholder(&owner, "Secret", "region"));
    let spec = json!({"algorithm": "RS256", "ttl": "5s", "propagationDelay": "3s", "share": {"replicas": [here]}});
    owner.policy(POLICY, spec);
    let (ca, token) = (fs::read_to_string(cluster.ca_file()).unwrap(), cluster.admin_token());
    issuer.ns.app_secret("owner", Some(POLICY), &[("server", cluster.server()), ("ca.crt", &ca), ("token", &token)]);
    issuer.ns.edit(POLICY, json!({"replicaOf": {"namespace": owner.name(), "name": "region", "credentials": "owner"}}));
    issuer.operator = issuer.ns.operator().watch(owner.name()).args(&["--allow-remote", cluster.server()]).start();
    wait_until("the replica to have just its owner's keys", || {
        let kids = owner.accepted_kids(POLICY);
        !kids.is_empty() && issuer.published().into_keys().all(|kid| kids.contains(&kid))
    });

    let mut vault = start(&issuer);
    let mut traffic = Caller::start(&issuer, &mut vault);
    let kid = traffic.save_signer();
    traffic.write_off_signer();
    owner.keywheel(&["revoke", POLICY, "--yes", &kid]).success();
    traffic.await_flush(&kid);
}

#[test]
fn vault_drops_a_strangers_key_that_it_has_fetched() {
    let mut issuer = Issuer::start("vault", &SHORT_DURATIONS);
    issuer.ns.ready_policy("theirs", json!({"algorithm": "RS256", "ttl": "5s"}));
    let (theirs, own) = (issuer.ns.entries("theirs"), issuer.ns.entries(POLICY));

    // `serve` lets the key through only while the status has no thumbprints, as after a restore.
    issuer.operator.kill();
    let status = issuer.ns.path("JwtSecretPolicy", POLICY) + "/status";
    issuer.ns.request("PATCH", &status, &json!({"status": {"keys": null, "keyring": null}})).unwrap();
    let keys = [items(&parse(&own["jwks.json"])["keys"]), &items(&parse(&theirs["jwks.json"])["keys"])[..1]].concat();
    issuer.ns.patch("ConfigMap", "auth-jwks", json!({"data": {"jwks.json": json!({"keys": keys}).to_string()}}));
    wait_until("their key to be served", || issuer.published().contains_key(&theirs["current.kid"]));
    let (mut vault, stranger) = (start(&issuer), SigningKey::from_secret(&theirs));
    assert_eq!(Caller::start(&issuer, &mut vault).forge(&stranger), Answer::Accepted);

    issuer.operator.restart();
    let mut traffic = Caller::start(&issuer, &mut vault);
    traffic.until("a new kid to sign", |traffic| traffic.signer.kid != own["current.kid"]);
    wait_until("their key to be refused", || traffic.forge(&stranger) != Answer::Accepted);
}
