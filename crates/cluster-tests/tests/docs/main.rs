//! The examples in the README and the manual work on a cluster. `tests/manual` checks the rest of those pages.

mod manifests;

/// The path and the text of each page in `docs/`, and of those beside the README.
fn pages() -> Vec<(std::path::PathBuf, String)> {
    let docs = std::fs::read_dir(testkit::repository("docs")).unwrap().map(|entry| entry.unwrap().path());
    let paths = docs.chain(["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "SECURITY.md"].map(testkit::repository));
    paths.map(|path| (path.clone(), std::fs::read_to_string(path).unwrap())).collect()
}
