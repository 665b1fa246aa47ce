//! `plan` on a policy that is in a cluster.

use serde_json::json;
use testkit::{cli::*, keywheel, steps::*};

#[test]
fn from_what_kubectl_prints_it_goes_on_from_the_live_keys() {
    let (ns, _operator) = running(json!({"algorithm": "ES256"}));
    run(&ns, "rotate auth --wait").success();
    let status = ns.status("auth");
    let replan = |file: &str| json_of(keywheel().args(["plan", "-f", "-", "-o", "json"]).run_with_input(file));
    for arguments in [&["get", "jsp", "auth", "-o", "yaml"][..], &["get", "jsp", "-o", "json", "--show-managed-fields"]]
    {
        let plan = replan(&ns.kubectl(arguments).success());
        let first = |action: &str| items(&plan[0]["events"]).iter().find(|event| event["action"] == action).unwrap();
        let (rotated, expired, retired) = (first("KeyRotated"), first("KeyExpired"), &status["keys"][2]);
        assert_eq!((&rotated["at"], &rotated["kid"]), (&status["nextRotationAt"], &status["nextKid"]));
        assert_eq!((&expired["at"], &expired["kid"]), (&retired["expiresAt"], &retired["kid"]));
    }

    let mut edited = live(&ns);
    edited["spec"]["algorithm"] = json!("EdDSA");
    let dropped = &replan(&edited.to_string())[0]["events"][0];
    assert_eq!((&dropped["action"], &dropped["kid"]), (&json!("KeyPruned"), &json!(kid(&ns, "nextKid"))));
}
