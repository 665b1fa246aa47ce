//! The public names that can be read from the binary and the chart.

use regex_lite::Regex;
use serde_json::Value;
use testkit::{
    Run,
    fixture::{Names, assert_names_remain},
    items, keywheel, repository, text,
};

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

#[test]
fn the_crd_keeps_its_names_fields_types_and_defaults() {
    let crd: Value = serde_saphyr::from_str(&keywheel().arg("crd").run().success()).unwrap();
    let spec = &crd["spec"];
    let mut names = Names::new();
    names.extend(["group", "scope"].map(|part| format!("crd {part} {}", text(&spec[part]))));
    names.extend(["kind", "plural", "singular"].map(|part| format!("crd {part} {}", text(&spec["names"][part]))));
    names.extend(items(&spec["names"]["shortNames"]).iter().map(|name| format!("crd shortName {}", text(name))));
    for version in items(&spec["versions"]).iter().filter(|version| version["served"] == true) {
        let prefix = format!("crd {}", text(&version["name"]));
        let columns = items(&version["additionalPrinterColumns"]);
        names.extend(columns.iter().map(|column| format!("{prefix} column {}", text(&column["name"]))));
        names.extend(members(&version["subresources"]).map(|(name, _)| format!("{prefix} subresource {name}")));
        let schema = &version["schema"]["openAPIV3Schema"];
        add_schema(&mut names, &format!("{prefix} field "), schema, schema);
    }
    assert_names_remain(&["crd"], &names);
}

/// Adds what a JSON schema allows at `path` and below it. `root` is the document in which references are looked up.
fn add_schema(names: &mut Names, path: &str, schema: &Value, root: &Value) {
    let schema = schema["$ref"].as_str().map_or(schema, |reference| root.pointer(&reference[1..]).unwrap());
    if !std::ptr::eq(schema, root) {
        let types = schema.get("type").map(|it| it.as_array().map_or(std::slice::from_ref(it), Vec::as_slice));
        names.extend(types.into_iter().flatten().map(|type_| format!("{path} type {}", text(type_))));
        names.extend(items(&schema["enum"]).iter().map(|value| format!("{path} allows {value}")));
        names.extend(schema.get("default").map(|value| format!("{path} default {value}")));
    }
    for (name, field) in members(&schema["properties"]) {
        let path = format!("{path}.{name}");
        // A field that becomes required refuses manifests that were good.
        if !items(&schema["required"]).iter().any(|required| required == name) {
            names.insert(format!("{path} optional"));
        }
        add_schema(names, &path, field, root);
    }
    for (keyword, step) in [("items", "[]"), ("additionalProperties", ".*")] {
        if schema[keyword].is_object() {
            add_schema(names, &format!("{path}{step}"), &schema[keyword], root);
        }
    }
}

#[test]
fn the_chart_keeps_its_values_and_alerts() {
    fn add_values(names: &mut Names, path: &str, values: &Value) {
        for (name, value) in members(values) {
            names.insert(format!("{path}.{name}"));
            add_values(names, &format!("{path}.{name}"), value);
        }
    }
    let read = |file| std::fs::read_to_string(repository("charts/keywheel").join(file)).unwrap();
    let mut names = Names::new();
    add_values(&mut names, "chart value ", &serde_saphyr::from_str(&read("values.yaml")).unwrap());
    let schema = serde_json::from_str(&read("values.schema.json")).unwrap();
    add_schema(&mut names, "chart schema ", &schema, &schema);
    let alerts: Value = serde_saphyr::from_str(&read("files/alerts.yaml")).unwrap();
    let rules = items(&alerts["groups"]).iter().flat_map(|group| items(&group["rules"]));
    names.extend(rules.filter_map(|rule| Some(format!("alert {}", rule["alert"].as_str()?))));
    assert_names_remain(&["chart", "alert"], &names);
}

#[test]
fn the_command_line_keeps_its_commands_and_flags() {
    let mut names = Names::new();
    add_command(&mut names, &[]);
    assert_names_remain(&["command"], &names);
}

/// Adds what the help of `keywheel WORDS` lists, and that of each command under it.
fn add_command(names: &mut Names, words: &[&str]) {
    let help = keywheel().args(words).arg("-h").run().success();
    let command = [&["command", "keywheel"], words].concat().join(" ");
    let parameter = Regex::new(r"^ +(?:(-\w), )?(--[\w-]+|[<\[][A-Z]+[>\]])( <)?").unwrap();
    let choices = Regex::new(r"\[possible values: (.*?)\]").unwrap();
    for (line, found) in help.lines().filter_map(|line| Some((line, parameter.captures(line)?))) {
        // Nobody types the name of a positional argument, so only its choices count.
        let mut name = command.clone();
        if found[2].starts_with("--") {
            name += &format!(" {}", &found[2]);
            names.insert(if found.get(3).is_some() { format!("{name} VALUE") } else { name.clone() });
            names.extend(found.get(1).map(|short| format!("{name} short {}", short.as_str())));
        }
        if let Some(found) = choices.captures(line) {
            names.extend(found[1].split(", ").map(|choice| format!("{name} allows {choice}")));
        }
    }
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1).take_while(|line| !line.is_empty());
    for word in listed.filter_map(|line| line.split_whitespace().next()) {
        names.insert(format!("{command} {word}"));
        if word != "help" {
            add_command(names, &[words, &[word]].concat());
        }
    }
}
