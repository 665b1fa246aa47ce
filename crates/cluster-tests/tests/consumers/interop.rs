//! Every algorithm, signed by every library and verified by every library.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use testkit::volume::{Volume, bytes};
use testkit::{fixture::read, steps::*};

use crate::app::{App, Library, python};
use crate::recipe::Pace;
use crate::traffic::ROTATIONS;

const ALGORITHMS: [&str; 12] =
    ["HS256", "HS384", "HS512", "RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"];

/// The mounted recipe's policy, once for each algorithm. Its tokens and keys outlive the test.
fn apply_policies(ns: &Namespace) -> [String; 12] {
    ALGORITHMS.map(|algorithm| {
        let mut policy = Pace { ttl: 900, propagation_delay: 1, interval: None }.policy("mounted/policy.yaml");
        policy["spec"]["algorithm"] = json!(algorithm);
        policy["metadata"]["name"] = json!(algorithm.to_lowercase());
        ns.apply(policy);
        algorithm.to_lowercase()
    })
}

/// For each algorithm, its Secret before the first rotation and after each one, once the Next key is staged.
fn versions(ns: &Namespace) -> [Vec<Entries>; 12] {
    let mut versions: [Vec<Entries>; 12] = Default::default();
    let names = apply_policies(ns);
    for rotation in 0..=ROTATIONS {
        for (name, versions) in names.iter().zip(&mut versions) {
            versions.push(eventually(&format!("rotation {rotation} of {name}"), || {
                let entries = ns.secret(name)?;
                (items(&parse(&entries["jwks.json"])["keys"]).len() == rotation + 2).then_some(entries)
            }));
            ns.annotate(name, "keywheel.dev/rotate", &rotation.min(ROTATIONS - 1).to_string());
        }
    }
    versions
}

/// One token's header and claims with another's signature.
fn spliced(token: &str, other: &str) -> String {
    format!("{}.{}", token.rsplit_once('.').unwrap().0, other.rsplit_once('.').unwrap().1)
}

/// What went wrong with one algorithm, for each library.
fn faults(volume: &mut Volume, apps: &mut [(Library, App)], versions: &[Entries]) -> [BTreeSet<String>; 5] {
    let mut faults: [BTreeSet<String>; 5] = Default::default();
    let mut deliver = |entries: &Entries, apps: &mut [(Library, App)]| {
        volume.deliver(&bytes(entries));
        apps.iter_mut().for_each(|(_, app)| app.catch_up(entries));
    };
    let mut tokens = Vec::new();
    for (signed_at, entries) in versions.iter().enumerate() {
        deliver(entries, apps);
        for ((library, app), faults) in apps.iter_mut().zip(&mut faults) {
            match (app.sign("user"), app.sign("other")) {
                (Ok(token), Ok(other)) => tokens.push((signed_at, *library, spliced(&token, &other), token)),
                (Err(why), _) | (_, Err(why)) => drop(faults.insert(format!("cannot sign: {why}"))),
            }
        }
    }
    for (verified_at, entries) in versions.iter().enumerate() {
        deliver(entries, apps);
        for ((_, app), faults) in apps.iter_mut().zip(&mut faults) {
            for (signed_at, signer, forged, token) in &tokens {
                // A verifier holds the Retired keys, Current and Next, and nothing that was made later.
                let expected = (*signed_at <= verified_at + 1).then_some("user");
                let outcome = app.verify(token);
                if outcome.as_deref().ok() != expected {
                    faults.insert(format!("{signer:?}'s token of version {signed_at}, at {verified_at}: {outcome:?}"));
                }
                if app.verify(forged).is_ok() {
                    faults.insert("accepts a wrong signature".into());
                }
            }
        }
    }
    faults
}

#[test]
fn every_library_verifies_every_other_with_every_algorithm_across_rotations_as_the_docs_say() {
    let (ns, _operator) = start();
    let versions = versions(&ns);
    let mut volume = Volume::new(&bytes(&versions[0][0]));
    let mut apps = Library::ALL.map(|library| (library, library.start(volume.path())));

    let (mut table, mut details) = (String::new(), String::new());
    for (algorithm, versions) in ALGORITHMS.iter().zip(&versions) {
        assert!(versions.iter().all(|entries| entries["algorithm"] == *algorithm));
        let faults = faults(&mut volume, &mut apps, versions);
        let cells = faults.each_ref().map(|faults| if faults.is_empty() { "yes" } else { "no" });
        table += &format!("| {algorithm} | {} |\n", cells.join(" | "));
        for (library, faults) in Library::ALL.iter().zip(faults) {
            details.extend(faults.iter().take(3).map(|fault| format!("{algorithm}, {library:?}: {fault}\n")));
        }
    }
    assert!(details.is_empty(), "{details}");
    assert!(read("docs/interop.md").contains(&table), "docs/interop.md should have:\n{table}");
}

#[test]
fn for_every_algorithm_a_token_signed_with_current_key_verifies_against_the_key_set_in_pyjwt() {
    let (ns, _operator) = start();
    let secrets = apply_policies(&ns).map(|name| ns.entries(&name));
    let passed = python("crates/cluster-tests/tests/consumers/apps/plain_entries.py")
        .run_with_input(json!(secrets).to_string())
        .success();
    assert_eq!(passed.lines().collect::<Vec<_>>(), ALGORITHMS);
}

#[test]
fn no_library_takes_a_token_that_was_issued_for_an_audience() {
    let (ns, _operator) = running(json!({"algorithm": "ES256"}));
    let volume = Volume::new(&bytes(&ns.entries("auth")));
    let sign = |claims: Value| ns.keywheel(&["sign", "auth", "--claims", &claims.to_string()]).success();
    let (login, reset) = (sign(json!({"sub": "user"})), sign(json!({"sub": "user", "aud": "password-reset"})));
    for library in Library::ALL {
        let mut app = library.start(volume.path());
        assert_eq!(app.verify(login.trim()).as_deref(), Ok("user"), "{library:?}");
        assert!(app.verify(reset.trim()).is_err(), "{library:?}");
    }
}
