//! No command of the runbook goes untried.

use testkit::repository;

/// The headings of the parts that tests follow, in the page's order. Those tests are in the suites
/// `commands` and `regions`.
const FOLLOWED: [&str; 12] = [
    "Revoke",
    "Check",
    "A provider's key",
    "A bad rotation",
    "Read the message",
    "Confirm",
    "Fail-over",
    "If both were the owner for a time",
    "Back up",
    "Restore",
    "Restore after GitOps has made the policy",
    "After a recovery: claim",
];

#[test]
fn every_part_of_the_runbook_that_has_commands_is_followed_by_a_test() {
    let page = std::fs::read_to_string(repository("docs/runbook.md")).unwrap();
    let parts = page.split("\n##").filter(|part| part.contains("```sh\n"));
    let headings = parts.map(|part| part.lines().next().unwrap().trim_start_matches(['#', ' ']));
    assert_eq!(headings.collect::<Vec<_>>(), FOLLOWED);
}
