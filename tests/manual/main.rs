//! The README and the manual stay true to the product.

mod labels;
mod links;
mod reference;
mod runbook;
mod security;

/// The path and the text of each page in `docs/`, and of those beside the README.
fn pages() -> Vec<(std::path::PathBuf, String)> {
    let docs = std::fs::read_dir(testkit::repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = docs.chain(["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "SECURITY.md"].map(testkit::repository));
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}
