//! No part of the fixtures goes unchecked.

use crate::{fixture, upgrade};

#[test]
fn every_captured_scene_has_a_test() {
    assert_eq!(fixture::list("cluster"), upgrade::SCENES.iter().map(|scene| scene.to_string()).collect());
}
