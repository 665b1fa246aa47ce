//! Policy files as people save them, and files that are too much.

use serde_json::{Value, json};
use testkit::{
    Run,
    cli::{HEAD, START, assert_says, plan},
    keywheel,
};

fn clean() -> String {
    format!(
        "{HEAD}spec:\n  ttl: 8h # café\n  rotation:\n    interval: 7d\n  secret:\n    templates:\n      A: |\n        {{{{ ttl }}}}\n"
    )
}

#[test]
fn every_way_to_save_a_policy_gives_the_same_plan() {
    let text = clean();
    let object: Value = serde_saphyr::from_str(&text).unwrap();
    let other = json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "other"}});
    let list = json!({"apiVersion": "v1", "kind": "List", "items": [other, object]});
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
    let expected = plan(&text, &[]).success();
    assert_says(&expected, &["retention 16h", "2027-01-22T00:00:00Z"]);

    for (form, bytes) in [
        ("a mark and CRLF", windows.clone().into()),
        ("UTF-16LE", utf16(&windows, u16::to_le_bytes)),
        ("UTF-16BE", utf16(&windows, u16::to_be_bytes)),
        ("JSON", format!("{object:#}").into()),
        ("JSON with tabs and a mark", format!("\u{feff}{object:#}").replace("  ", "\t").into()),
        ("JSON objects in a row", format!("{other}\n{object}").into()),
        ("a JSON list", list.to_string().into()),
        ("a YAML list", serde_saphyr::to_string(&list).unwrap().into()),
        ("several documents", format!("---\n# nothing\n---\n{other}\n---\n{text}---\n").into()),
        ("files joined together", format!("{other}\n---\n{windows}").into()),
    ] {
        assert_eq!(plan(bytes, &[]).success(), expected, "{form}");
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    assert_eq!(keywheel().args(["plan", "--at", START, "-f"]).arg(file.path()).run().success(), expected);
}

#[test]
fn each_policy_of_a_file_is_planned() {
    let file = format!("{HEAD}---\n{}", HEAD.replace("auth", "second"));
    assert_says(&plan(file, &[]).success(), &["auth: ", "second: "]);
}

#[test]
fn a_file_that_cannot_be_used_is_refused_with_the_cause() {
    let nest = |level: u32| format!("a{level}: &a{level} [{}]\n", format!("*a{},", level - 1).repeat(9));
    let deep_bomb: String = ["a0: &a0 [x]\n".into()].into_iter().chain((1..20).map(nest)).collect();
    let wide_bomb = format!("a: &a {}\nb: [{}]", "x".repeat(500_000), "*a,".repeat(40_000));
    for (file, cause) in [
        (Vec::new(), "holds no JwtSecretPolicy"),
        (format!("{HEAD}#{}", "x".repeat(1 << 20)).into(), "over 1 MiB"),
        (deep_bomb.into(), "aliases"),
        (wide_bomb.into(), "aliases"),
        (format!("a: {}", "[".repeat(100_000)).into(), "standard input"),
        ([HEAD.as_bytes(), b"# caf\xe9"].concat(), "line 4 is not UTF-8"),
        (HEAD.encode_utf16().flat_map(u16::to_le_bytes).collect(), "save the file as UTF-8"),
        (format!("{HEAD}spec: {{rotation: {{trigger: 12e4567}}}}").into(), "quote it"),
        (format!("{HEAD}spec: {{ttl: 1h").into(), "line 4"),
        (b"just words".into(), "apiVersion and kind"),
    ] {
        let output = plan(file, &[]);
        assert_eq!(output.status.code(), Some(1), "{output:?}");
        assert_says(&output.stderr, &[cause]);
    }
    assert_says(&keywheel().args(["plan", "-f", "/dev/zero"]).run().failure(), &["over 1 MiB"]);
    assert_says(&keywheel().args(["plan", "-f", "absent.yaml"]).run().failure(), &["cannot read absent.yaml"]);
}

#[test]
fn a_syntax_error_does_not_quote_a_secret_that_is_in_the_file() {
    let error = plan("kind: Secret\nstringData:\n  key: \"hunter2-hunter2\n  other: [", &[]).failure();
    assert!(error.contains("not valid YAML") && !error.contains("hunter2"), "{error}");
}
