//! The security model names a test for each thing that a party cannot do.

use std::fs::{read_dir, read_to_string};
use std::path::Path;

use testkit::repository;

fn sources(folder: &Path) -> String {
    let paths = read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let read = |path: &Path| match path.extension() {
        Some(extension) if extension == "rs" => read_to_string(path).unwrap(),
        None if path.is_dir() && !path.ends_with("tools") => sources(path),
        _ => String::new(),
    };
    paths.map(|path| read(&path)).collect()
}

#[test]
fn each_line_of_the_table_of_parties_names_a_test_that_exists() {
    let page = read_to_string(repository("docs/security.md")).unwrap();
    let tests = ["tests", "crates"].map(|folder| sources(&repository(folder))).concat();
    let table = page.split("## What each party can do").nth(1).unwrap().lines().filter(|line| line.starts_with('|'));
    let names: Vec<&str> = table.skip(2).map(|row| row.rsplit('`').nth(1).unwrap()).collect();
    assert!(names.len() > 10);
    for name in names {
        assert!(tests.contains(&format!("fn {name}()")), "no test is called {name}");
    }
}
