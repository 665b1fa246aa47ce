//! Flux removes a label that `kubectl label` set under its own field manager.

use crate::pages;

#[test]
fn every_command_that_sets_a_label_names_a_field_manager() {
    let mut commands = 0;
    for (page, text) in pages() {
        for line in text.lines().filter(|line| line.contains("kubectl label ") && line.contains("keywheel.dev/")) {
            assert!(line.contains(" --field-manager=keywheel-label"), "{}: {line}", page.display());
            commands += 1;
        }
    }
    assert!(commands > 3);
}
