//! No part of the fixtures goes unchecked.

use crate::{fixture, upgrade};

#[test]
fn every_captured_scene_has_a_test() {
    for (set, scenes) in std::iter::zip(fixture::SETS, [upgrade::v1::SCENES, upgrade::v2::SCENES]) {
        assert_eq!(fixture::list(set, "cluster"), scenes.iter().map(|scene| scene.to_string()).collect(), "{set}");
    }
}
