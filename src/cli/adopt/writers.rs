//! Finds out whether something writes a Secret as a whole, and so would undo an import in place.

use keywheel_api::validate::is_object_name;
use keywheel_engine::resource::Meta;

/// The labels and annotations that such writers leave, each with what it means.
const MARKS: [(&str, &str); 7] = [
    ("helm.sh/hook", "the Secret is a Helm hook, which Helm deletes and makes again"),
    ("argocd.argoproj.io/hook", "the Secret is an Argo CD hook, which Argo CD deletes and makes again"),
    ("cert-manager.io/certificate-name", "cert-manager writes the Secret"),
    ("reconcile.external-secrets.io/data-hash", "External Secrets writes the Secret"),
    ("secrets-store.csi.k8s.io/managed", "the Secrets Store CSI driver writes the Secret"),
    ("reflector.v1.k8s.emberstack.com/reflects", "the Secret is a copy that Reflector makes"),
    ("replicator.v1.mittwald.de/replicated-from-version", "the Secret is a copy that kubernetes-replicator makes"),
];

/// Why the Secret's entries cannot be left to keywheel, if they cannot.
pub fn other_writer(secret: &Meta) -> Option<String> {
    let owner = secret.owner_references.iter().find(|owner| owner.controller == Some(true));
    // The API server lets an owner be called anything, a command included.
    let owned =
        owner.map(|owner| match is_object_name(&owner.kind.to_ascii_lowercase()) && is_object_name(&owner.name) {
            true => format!("the {} {} owns the Secret", owner.kind, owner.name),
            false => "an owner with an invalid name owns the Secret".into(),
        });
    let mark = MARKS.iter().find(|(key, _)| secret.annotation(key).or(secret.label(key)).is_some());
    let what = owned.or(mark.map(|(_, meaning)| (*meaning).into()))?;
    Some(format!("{what}, and that would undo each rotation."))
}
