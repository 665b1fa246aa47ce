//! What is left for a person to do, in an order that loses no token.

use keywheel_api::validate::is_entry_name;
use keywheel_engine::{grant_command, restart_label_command};

use super::{
    print::{Comment, interval},
    readers::Readers,
    trial::Trial,
};

/// `waits` says that the operator would hold back every rotation, for want of a second key.
pub fn steps(trial: &Trial, readers: &Readers, waits: bool) -> Vec<Comment> {
    let (name, namespace) = (&trial.policy.meta.name, &trial.policy.meta.namespace);
    let mut steps = labels(trial, readers);
    steps.push(Comment(
        "Apply this file. The policy is suspended, so no key changes. If the app issues JWTs, check a live one.".into(),
        vec![format!("keywheel verify {name} \"$TOKEN\" -n {namespace}")],
    ));
    steps.extend(if trial.is_in_place() { hand_over(trial) } else { move_over(trial) });
    let resume = "Remove suspend and import from this file, and apply it again.";
    let interval = interval(&trial.policy.spec).unwrap_or("30 days".into());
    if waits {
        steps.push(format!("{resume} No key rotates yet, for the reason under Warnings.").into());
        steps.extend(second_key(trial, &interval));
    } else {
        steps.push(format!("{resume} The keys then rotate every {interval}.").into());
    }
    steps
}

fn labels(trial: &Trial, readers: &Readers) -> Vec<Comment> {
    let mut steps = Vec::new();
    if let Some(source) = trial.policy.import_source_id().filter(|_| trial.needs_label) {
        let text = "Let the policy use the Secret. If a chart or manifest defines it, put the label there too.";
        steps.push(Comment(text.into(), vec![grant_command(&trial.policy, &source)]));
    }
    let unlabelled = || readers.found.iter().filter(|reader| reader.unlabelled.is_some());
    let commands = unlabelled().flat_map(|reader| &reader.unlabelled).map(restart_label_command);
    if unlabelled().next().is_some() {
        let exception = " One that mounts the keys needs no label if it reads its files again as they change.";
        let exception = if unlabelled().any(|reader| !reader.reads_once) { exception } else { "" };
        steps.push(Comment(
            format!("Let keywheel restart the workloads when their keys change.{exception}"),
            commands.collect(),
        ));
    }
    steps
}

/// For an import in place.
fn hand_over(trial: &Trial) -> Vec<Comment> {
    let entries = trial.entries().join(" and ");
    let mut steps =
        vec![Comment::from(format!("Stop your chart or pipeline from writing {entries}, and deploy that."))];
    if trial.has_only_a_private_key() {
        steps.push(Comment::from(
            "Have all that verifies these tokens, the app included, take its keys from jwks.json in this Secret. keywheel \
             cannot see a verifier that has its own copy of the public key.",
        ));
    }
    steps
}

/// For an import into a new Secret.
fn move_over(trial: &Trial) -> Vec<Comment> {
    let (old, new) = (&trial.import().secret_name, trial.policy.secret_id());
    vec![Comment::from(format!(
        "Move every signer and verifier from the Secret {old} to the Secret {}. Signers read current.key, and verifiers \
         jwks.json. An app that cannot needs spec.secret.templates for its entries.",
        new.name()
    ))]
}

/// The app's code comes first. An entry that the app is given and ignores would pass for a second key.
fn second_key(trial: &Trial, interval: &str) -> [Comment; 2] {
    let entry = trial.name_for_second_key();
    let template = format!("    {entry:?}: \"{{{{ secondary.key }}}}\"");
    let mut fields = vec!["secret:".to_owned()];
    fields.extend(trial.output_name().map(|name| format!("  name: {name:?}")));
    fields.extend(["  templates:".into(), template]);
    [
        format!("Change the app to also accept tokens of the key in {entry}, if that is set, and deploy it.").into(),
        Comment(
            format!(
                "Only then add this to spec, apply it, and give {entry} to the pods that verify. The keys then rotate \
                 every {interval}."
            ),
            fields,
        ),
    ]
}

impl Trial {
    /// Whether the app's one entry is a private key. Its verifiers then get the public half from somewhere else.
    fn has_only_a_private_key(&self) -> bool {
        let mut entries = self.ring.adopted().values();
        matches!((entries.next(), entries.next()), (Some(only), None) if !only.hmac && !only.slots().all)
    }

    pub fn output_name(&self) -> Option<&str> {
        self.policy.spec.secret.as_ref()?.name.as_deref()
    }

    /// A name in the style of the signing key's, which the Secret does not have.
    fn name_for_second_key(&self) -> String {
        let current = &self.import().current.key;
        let is_variable = !current.contains(|c: char| c.is_ascii_lowercase());
        let names = match is_variable {
            true => [format!("{current}_PREVIOUS"), format!("{current}_SECONDARY")],
            false => [format!("previous-{current}"), format!("secondary-{current}")],
        };
        let is_free = |name: &String| is_entry_name(name) && !self.entry_names.contains(name);
        names.into_iter().find(is_free).unwrap_or("SECONDARY_KEY".into())
    }
}
