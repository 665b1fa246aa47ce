//! Links between pages, and to files.

use std::fs::{read_dir, read_to_string};

use regex_lite::Regex;
use testkit::repository;

use crate::pages;

/// A heading's anchor, as GitHub makes it.
fn anchor(heading: &str) -> String {
    let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
    words.chars().filter(|c| c.is_alphanumeric() || *c == '-').collect()
}

#[test]
fn every_link_leads_to_a_file_and_a_heading_that_exist() {
    let link = Regex::new(r"\]\(([^):#]*)(?:#([^)]+))?\)").unwrap();
    let mut checked = 0;
    let recipes = read_dir(repository("examples/software")).unwrap().map(|it| it.unwrap().path().join("README.md"));
    for (page, text) in pages().into_iter().chain(recipes.map(|path| (path.clone(), read_to_string(path).unwrap()))) {
        for found in link.captures_iter(&text) {
            let target = if found[1].is_empty() { page.clone() } else { page.with_file_name(&found[1]) };
            let has = |wanted: &str| {
                read_to_string(&target).unwrap().lines().any(|line| line.starts_with('#') && anchor(line) == wanted)
            };
            let leads_there = target.exists() && found.get(2).is_none_or(|wanted| has(wanted.as_str()));
            assert!(leads_there, "{} has a broken link: {}", page.display(), &found[0]);
            checked += 1;
        }
    }
    assert!(checked > 50);
}

#[test]
fn the_readme_lists_every_page() {
    let readme = read_to_string(repository("README.md")).unwrap();
    for (page, _) in pages().iter().filter(|(page, _)| !page.ends_with("README.md")) {
        let link = page.strip_prefix(repository("")).unwrap();
        assert!(readme.contains(&format!("({})", link.display())), "{}", page.display());
    }
}
