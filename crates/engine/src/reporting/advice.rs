//! Commands that messages offer to the user.

/// Flux removes whatever was set under a field manager whose name starts with `kubectl`, as kubectl's own do.
const FIELD_MANAGER: &str = "keywheel-label";

/// The command that gives an object these labels, so that they last under a GitOps tool.
pub fn label_command(kind: &str, namespace: &str, name: &str, labels: &[(&str, &str)]) -> String {
    let labels: Vec<_> = labels.iter().map(|(label, value)| format!("{label}={value}")).collect();
    let (kind, labels) = (kind.to_lowercase(), labels.join(" "));
    format!("kubectl label {kind} {name} -n {namespace} {labels} --overwrite --field-manager={FIELD_MANAGER}")
}
