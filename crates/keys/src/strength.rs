//! Detects HMAC text that is a placeholder or a simple pattern instead of a real secret.

use std::collections::HashSet;

/// These secrets appear in tutorials and default configurations, and so in every list that attackers try.
const PLACEHOLDERS: [&str; 8] = [
    "super-secret-jwt-token-with-at-least-32-characters-long",
    "a-string-secret-at-least-256-bits-long",
    "your-256-bit-secret",
    "your-secret-key",
    "change-me",
    "changeme",
    "password",
    "secret",
];

/// The least estimated entropy that is accepted. It is low enough that sixteen random hex digits pass, so passing does
/// not prove that a secret is strong.
const MIN_ENTROPY_BITS: f64 = 24.0;

pub fn is_obviously_weak(secret: &[u8]) -> bool {
    let rest = match std::str::from_utf8(secret) {
        Ok(text) => {
            let plain = text.to_ascii_lowercase().replace('_', "-");
            PLACEHOLDERS.iter().fold(plain, |text, word| text.replace(word, "")).into_bytes()
        }
        Err(_) => secret.to_vec(),
    };
    // The estimate counts distinct pairs of neighbouring bytes. A byte adds nothing if it continues a run (aaaa, 1234)
    // or repeats an earlier pair (abab).
    let distinct_pairs: HashSet<_> = rest.windows(2).filter(|pair| pair[0].abs_diff(pair[1]) > 1).collect();
    let alphabet = rest.iter().collect::<HashSet<_>>().len().max(1);
    (distinct_pairs.len() as f64) * (alphabet as f64).log2() < MIN_ENTROPY_BITS
}
