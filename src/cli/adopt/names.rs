//! What an entry's name suggests about its contents.

use std::collections::BTreeSet;

const OLDER: [&str; 9] = ["previous", "prev", "old", "fallback", "fallbacks", "secondary", "last", "retired", "legacy"];
const NEWER: [&str; 3] = ["current", "primary", "active"];
/// These say how a key is stored, and nothing about which key it is.
const FORMS: [&str; 12] =
    ["private", "public", "priv", "pub", "pem", "der", "crt", "cert", "json", "key", "keys", "secret"];
/// An entry that has one of these in its name is a credential for something else, unless its name also mentions signing.
const UNRELATED: [&str; 14] = [
    "db", "database", "postgres", "redis", "client", "api", "webhook", "aws", "s3", "smtp", "stripe", "license", "ssh",
    "tls",
];
/// An entry that has one of these in its name is never a signing key. Rotating a key that encrypts would lose data.
const NEVER: [&str; 13] = [
    "enc",
    "encrypt",
    "encryption",
    "cipher",
    "fernet",
    "password",
    "passphrase",
    "pass",
    "salt",
    "url",
    "uri",
    "id",
    "kid",
];

/// The words of a name such as `JWT_SECRET`, `jwt.key` or `jwtSecret`, in lower case.
pub struct Words(BTreeSet<String>);

impl Words {
    pub fn of(name: &str) -> Self {
        let (mut spaced, mut after_lower_case) = (String::new(), false);
        for c in name.chars() {
            spaced.extend((after_lower_case && c.is_ascii_uppercase()).then_some(' '));
            spaced.push(if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { ' ' });
            after_lower_case = c.is_ascii_lowercase();
        }
        Self(spaced.split_whitespace().map(Into::into).collect())
    }

    pub fn has(&self, words: &[&str]) -> bool {
        words.iter().any(|word| self.0.contains(*word))
    }

    pub fn mentions_signing(&self) -> bool {
        self.0.iter().any(|word| ["jwt", "jwk", "jws", "sign", "hmac"].iter().any(|start| word.starts_with(start)))
    }

    pub fn is_older(&self) -> bool {
        self.has(&OLDER)
    }

    pub fn is_kid(&self) -> bool {
        self.has(&["kid"]) || (self.mentions_signing() && self.has(&["key"]) && self.has(&["id"]))
    }

    /// How much the name sounds like a signing key's. It is absent if the entry must not be taken for one.
    pub fn score(&self) -> Option<i32> {
        let (signs, is_key) = (self.mentions_signing(), self.has(&["secret", "secrets", "key", "keys", "secretkey"]));
        let is_for_sessions = is_key && self.has(&["token", "session", "auth", "oidc"]);
        let is_unrelated = !signs && self.has(&UNRELATED);
        let score = 4 * i32::from(signs) + i32::from(is_key) + i32::from(is_for_sessions) - 2 * i32::from(is_unrelated);
        (!self.has(&NEVER)).then_some(score)
    }

    /// Whether two names are for the same thing, apart from which is older and how each is stored.
    pub fn is_akin_to(&self, other: &Self) -> bool {
        let tells = |word: &&String| {
            ![&OLDER[..], &NEWER, &FORMS].concat().contains(&word.as_str()) && word.parse::<u32>().is_err()
        };
        self.0.iter().filter(tells).eq(other.0.iter().filter(tells))
    }
}
