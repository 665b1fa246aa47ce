//! The escrow, opened with the real `age`.

use serde_json::json;
use testkit::{cli::*, program::install, steps::*};

#[test]
fn age_brings_back_a_policy_that_was_deleted_with_all_its_objects() {
    let (bin, dir) = (install("age").join("env/bin"), tempfile::tempdir().unwrap());
    for (name, flags) in [("classic", &[][..]), ("post-quantum", &["-pq"])] {
        let key = dir.path().join(name);
        command(bin.join("age-keygen")).args(flags).arg("-o").arg(&key).run().success();
        let recipient = command(bin.join("age-keygen")).arg("-y").arg(&key).run().success();
        let spec = json!({"algorithm": "ES256", "escrow": {"recipients": [recipient.trim()]}});
        let (ns, mut operator) = start_with(spec.clone());
        let mut tokens = vec![sign(&ns)];
        ns.rotate("auth");
        tokens.push(sign(&ns));
        let sealed = ns.kubectl(&["get", "configmap", "auth-escrow", "-o", r"jsonpath={.data.keyring\.age}"]).success();

        operator.kill();
        ns.kubectl(&["delete", "jsp/auth", "secret/auth", "secret/auth-keyring", "configmap/auth-escrow"]).success();
        operator.restart();
        let ring = command(bin.join("age")).args(["-d", "-i"]).arg(&key).run_with_input(sealed).success();
        ns.command(testkit::binary()).args(["restore", "auth", "-f", "-", "--yes"]).run_with_input(ring).success();
        ns.ready_policy("auth", quick(spec));
        assert!(tokens.iter().all(|token| accepts(&ns, token)), "{name}");
    }
}
