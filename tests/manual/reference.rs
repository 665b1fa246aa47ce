//! The parts of the manual that are generated from the product, or must list all of something.

use std::fs::{read_to_string, write};

use regex_lite::Regex;
use serde_json::Value;
use testkit::{Run, items, keywheel, repository};

const REFERENCE: &str = "\n## Reference\n";

/// Checks what follows a page's heading "Reference". `make generate` has it written instead.
fn assert_reference(page: &str, reference: &str) {
    let path = repository(page);
    let text = read_to_string(&path).unwrap();
    let wanted = format!("{}{REFERENCE}{reference}", text.split_once(REFERENCE).unwrap().0);
    if std::env::var_os("KEYWHEEL_UPDATE_DOCS").is_some() {
        write(&path, &wanted).unwrap();
    }
    assert!(read_to_string(&path).unwrap() == wanted, "{page} is stale: run `make generate`");
}

#[test]
fn the_commands_are_what_help_prints() {
    let help = keywheel().arg("--help").run().success();
    let commands = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    let names = commands.map(|line| line.split_whitespace().next().unwrap()).filter(|name| *name != "help");
    let section = |name: &str| {
        let help = keywheel().args([name, "-h"]).run().success();
        let own = help.trim_end().split("\n\n").filter(|part| !part.starts_with("Cluster:")).collect::<Vec<_>>();
        format!("\n### {name}\n\n```text\n{}\n```\n", own.join("\n\n"))
    };
    let shared = help.split("\n\n").find(|part| part.starts_with("Cluster:")).unwrap().trim_end();
    let sections: String = names.map(section).collect();
    assert_reference("docs/cli.md", &format!("\nEvery command also takes:\n\n```text\n{shared}\n```\n{sections}"));
}

/// A row of the table for each field under `schema`.
fn rows(prefix: &str, schema: &Value) -> String {
    let row = |(name, field): (&String, &Value)| {
        let path = format!("{prefix}{name}");
        let choices: Vec<String> = items(&field["enum"]).iter().map(|it| it.to_string().replace('"', "")).collect();
        let mut kind = if choices.is_empty() { field["type"].as_str().unwrap().into() } else { choices.join(", ") };
        if items(&schema["required"]).iter().any(|required| required == name) {
            kind += ", required";
        }
        if let Some(default) = field.get("default").filter(|it| !it.is_object() && !it.is_array()) {
            kind += &format!("; default `{}`", default.to_string().trim_matches('"'));
        }
        let meaning = field["description"].as_str().unwrap_or_else(|| panic!("{path} has no doc")).replace('\n', " ");
        let below = match name.as_str() {
            // Their fields are Kubernetes' own.
            "conditions" => String::new(),
            _ => rows(&format!("{path}."), field) + &rows(&format!("{path}[]."), &field["items"]),
        };
        format!("| `{path}` | {kind} | {meaning} |\n{below}")
    };
    schema["properties"].as_object().into_iter().flatten().map(row).collect()
}

#[test]
fn the_fields_are_what_the_crd_has() {
    let crd: Value = serde_saphyr::from_str(&keywheel().arg("crd").run().success()).unwrap();
    let parts = &crd["spec"]["versions"][0]["schema"]["openAPIV3Schema"]["properties"];
    let table = |part| format!("\n### {part}\n\n| Field | Type | Meaning |\n|---|---|---|\n{}", rows("", &parts[part]));
    let tables = ["spec", "status"].map(table).concat();
    assert_reference(
        "docs/policy.md",
        &format!("\nThis is the CRD's own text, as `kubectl explain jsp` shows it.\n{tables}"),
    );
}

/// Asserts that `page` names, as code, everything that `pattern` captures in `source`.
fn assert_names_all(page: &str, source: &str, pattern: &str) {
    let [text, source] = [page, source].map(|path| read_to_string(repository(path)).unwrap());
    let names: Vec<_> = Regex::new(pattern).unwrap().captures_iter(&source).map(|found| found[1].to_owned()).collect();
    assert!(names.len() > 5);
    for name in names {
        assert!(text.contains(&format!("`{name}`")), "{page} does not explain {name}");
    }
}

#[test]
fn every_reason_is_explained() {
    assert_names_all("docs/troubleshooting.md", "crates/api/src/reason.rs", r"(?m)^    ([A-Z]\w+),$");
}

#[test]
fn every_name_that_a_template_sees_is_explained() {
    assert_names_all("docs/secret.md", "crates/engine/src/render/context.rs", r#""(\w+)"[,\]]"#);
}
