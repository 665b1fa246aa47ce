//! Somebody who may edit the ConfigMaps of the policy's namespace, and nothing else.

use age::pq::Identity;

use crate::*;

fn published() -> (Namespace, Operator) {
    start_with(json!({"algorithm": "ES256", "publish": {"issuer": ISSUER}}))
}

#[test]
fn a_key_that_they_add_is_removed_and_flushed_whatever_revision_they_give() {
    for seems_newer in [false, true] {
        let (ns, _operator) = published();
        let (signer, key) = (ns.signer("auth"), ns.entries("auth")["current.key"].clone());
        let keys = [keys_in(&ns, "auth-jwks"), vec![public_jwk("mine")]].concat();
        editor(&ns, "configmaps").patch("ConfigMap", "auth-jwks", with_keys(&keys, seems_newer));

        let renamed = ns.successor("auth", &signer);
        assert!(ns.entries("auth")["current.key"] == key && ns.accepts("auth", &signer) && renamed != "mine");
        assert!(!await_copy(&ns, &ns, "ConfigMap", "auth-jwks")["jwks.json"].contains("mine"));
        assert_eq!((ns.history("auth", "KidStaged").len(), ns.condition("auth", "Stalled")), (1, None));
    }
}

#[test]
fn they_cannot_keep_their_key_in_by_saying_that_the_entry_is_their_own() {
    let (ns, _operator) = published();
    let mut edit = with_keys(&[public_jwk("mine")], false);
    edit["metadata"]["annotations"] = json!({"keywheel.dev/managed": "{}", "keywheel.dev/revision": null});
    editor(&ns, "configmaps").patch("ConfigMap", "auth-jwks", edit);
    await_copy(&ns, &ns, "ConfigMap", "auth-jwks");
    ns.await_clear("auth", "Stalled");
}

#[test]
fn a_key_that_they_drop_is_put_back_and_named_and_nothing_is_revoked() {
    let (ns, _operator) = published();
    let (entries, token) = (ns.entries("auth"), sign(&ns));
    editor(&ns, "configmaps").patch("ConfigMap", "auth-jwks", with_keys(&keys_in(&ns, "auth-jwks")[1..], true));
    ns.announced("auth", "Warning", "KeysPutBack", &entries["current.kid"]);
    await_copy(&ns, &ns, "ConfigMap", "auth-jwks");
    ns.await_clear("auth", "Degraded");
    assert!(ns.entries("auth") == entries && accepts(&ns, &token) && ns.condition("auth", "Stalled").is_none());
}

#[test]
fn a_ring_that_they_put_in_the_escrow_is_restored_only_after_a_yes() {
    let key = Identity::generate();
    let spec = json!({"algorithm": "ES256", "escrow": {"recipients": [key.to_public().to_string()]}});
    let ((ns, _operator), (theirs, _other)) = (start_with(spec.clone()), start_with(spec));
    let forged = theirs.get("ConfigMap", "auth-escrow").unwrap();
    let annotations = json!({"keywheel.dev/escrow": forged["metadata"]["annotations"]["keywheel.dev/escrow"]});
    let edit = json!({"metadata": {"annotations": annotations}, "data": forged["data"]});
    editor(&ns, "configmaps").patch("ConfigMap", "auth-escrow", edit);
    assert_says(&ns.because("auth", "Degraded", "EscrowConflict"), &["keys of their own", "has never had"]);

    // Their ring says that it is this policy's, and one of its keys has the kid of the real signer.
    let restore = |file: &str, more: &[&str]| {
        ns.command(testkit::binary()).args(["restore", "auth", "-f", "-"]).args(more).run_with_input(file)
    };
    let (signer, next) = (ns.signer("auth"), text(&theirs.status("auth")["nextKid"]));
    let ring = theirs.entries("auth-keyring")["keyring.json"].replace(theirs.name(), ns.name());
    let ring = ring.replace(&theirs.signer("auth"), &signer);
    let version = ns.version("auth-keyring");
    assert_says(&restore(&ring, &[]).failure(), &["has never had", &signer, &next, "nothing was restored", "--yes"]);

    // Nor can a file of the policy's own keys revoke one of them unasked.
    let mut own = parse(&ns.entries("auth-keyring")["keyring.json"]);
    own["revocations"] = json!([{"kid": signer, "at": time(now())}]);
    assert_says(&restore(&own.to_string(), &[]).failure(), &["revokes", &signer, "nothing was restored"]);
    assert_eq!(ns.version("auth-keyring"), version);

    restore(&ring, &["--yes"]).success();
    assert!(ns.accepts("auth", &next));
}
