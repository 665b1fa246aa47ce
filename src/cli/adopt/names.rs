//! What an entry's name suggests about its contents.

use std::collections::BTreeSet;

const OLDER: &[&str] = &["previous", "prev", "old", "fallback", "fallbacks", "secondary", "last", "retired", "legacy"];
const NEWER: &[&str] = &["current", "primary", "active"];
const KEY: &[&str] = &["key", "keys", "secret", "secrets"];
/// These say how a key is stored, and nothing about which key it is.
const FORMS: &[&str] = &[
    "private",
    "public",
    "priv",
    "pub",
    "pem",
    "der",
    "crt",
    "cert",
    "json",
    "txt",
    "value",
    "base64",
    "base64url",
    "b64",
    "hex",
    "rsa",
    "ec",
    "ecdsa",
    "ed25519",
];
const JWT: &[&str] = &["jwt", "jwts", "jwk", "jwks", "jws"];
/// Webhooks, packages and images are signed too, so these count only in a name that has no word but the usual ones.
const SIGNING: &[&str] = &["sign", "signing", "signer", "signature", "hmac"];
const TOKENS: &[&str] = &["token", "tokens", "auth", "oauth", "oauth2", "oidc", "id", "access", "refresh", "session"];
/// A key with one of these in its name is for another protocol, or another party has to know it.
const FOREIGN: &[&str] = &[
    "tls", "ssl", "ssh", "ca", "saml", "dkim", "vapid", "gpg", "pgp", "acme", "webhook", "client", "license", "github",
    "apple", "apns", "google", "firebase", "aws", "s3", "slack", "stripe", "zoom",
];
/// Data that was stored under such a key, encrypted or hashed, is lost once the key has changed.
const ENCRYPTION: &[&str] = &[
    "enc", "jwe", "cipher", "fernet", "aes", "kek", "dek", "master", "salt", "pepper", "otp", "totp", "seal", "sealed",
    "storage", "backup",
];

/// The words of a name such as `JWT_SECRET`, `jwt.key`, `jwtSecret` or `jwtsecret`, in lower case and in their order.
#[derive(Clone)]
pub struct Words(Vec<String>);

impl Words {
    pub fn of(name: &str) -> Self {
        let (mut spaced, mut after_lower_case) = (String::new(), false);
        for c in name.chars() {
            spaced.extend((after_lower_case && c.is_ascii_uppercase()).then_some(' '));
            spaced.push(if c.is_ascii_alphanumeric() { c.to_ascii_lowercase() } else { ' ' });
            after_lower_case = c.is_ascii_lowercase();
        }
        Self(spaced.split_whitespace().flat_map(split_compound).map(Into::into).collect())
    }

    /// An entry's name, with its Secret's name in front if it says nothing by itself, as `key` or `private.pem` does.
    pub fn in_secret(&self, secret: &str) -> Self {
        if self.is_bare() { Self([Self::of(secret).0, self.0.clone()].concat()) } else { self.clone() }
    }

    pub fn has(&self, words: &[&str]) -> bool {
        self.0.iter().any(|word| words.contains(&word.as_str()))
    }

    fn without<'a>(&'a self, lists: &'a [&[&str]]) -> impl DoubleEndedIterator<Item = &'a str> {
        let is_listed = |word: &str| lists.iter().any(|list| list.contains(&word)) || is_version(word);
        self.0.iter().map(String::as_str).filter(move |word| !is_listed(word))
    }

    /// The words that say which key it is, as opposed to how old it is or how it is stored.
    fn subject(&self) -> BTreeSet<&str> {
        self.without(&[OLDER, NEWER, KEY, FORMS]).collect()
    }

    pub fn is_bare(&self) -> bool {
        self.subject().is_empty()
    }

    /// Whether two names are for the same thing, apart from which is older and how each is stored.
    pub fn is_akin_to(&self, other: &Self) -> bool {
        self.subject() == other.subject()
    }

    pub fn is_older(&self) -> bool {
        self.has(OLDER)
    }

    pub fn is_foreign(&self) -> bool {
        self.has(FOREIGN)
    }

    pub fn mentions_key(&self) -> bool {
        self.has(KEY)
    }

    /// Whether it names a key, and not a setting of one, as `JWT_SECRET_FILE` or `JWT_ISSUER` does.
    pub fn ends_in_key(&self) -> bool {
        let last = self.without(&[OLDER, NEWER, FORMS]).next_back();
        last.is_none_or(|word| [KEY, JWT, SIGNING].concat().contains(&word))
    }

    pub fn says_it_signs_tokens(&self) -> bool {
        let is_usual = self.without(&[OLDER, NEWER, KEY, FORMS, SIGNING, TOKENS]).next().is_none();
        (self.has(JWT) && !self.is_foreign()) || (self.has(SIGNING) && is_usual)
    }

    pub fn says_it_encrypts(&self) -> bool {
        self.has(ENCRYPTION) || self.0.iter().any(|word| word.contains("crypt"))
    }

    /// Whether it is the one secret that a framework derives everything from, as `SECRET_KEY`, `SECRET_KEY_BASE`,
    /// `APP_KEY` and Ory's `secretsSystem` are. Many apps both sign and encrypt with it.
    pub fn is_all_purpose(&self) -> bool {
        // Argo CD's stores nothing under this key.
        let is_argo_cd = self.0 == ["server", "secret", "key"];
        let is_secret_key = self.has(&["secret"]) && self.has(&["key"]) && !is_argo_cd;
        let is_the_apps = self.mentions_key() && self.has(&["app", "application", "system", "base"]);
        (is_secret_key || is_the_apps) && !self.says_it_signs_tokens()
    }

    pub fn is_kid(&self) -> bool {
        let is_key_id = self.has(&["key"]) && self.0.last().is_some_and(|last| last == "id");
        self.has(&["kid"]) || (is_key_id && self.says_it_signs_tokens())
    }
}

/// Takes apart a word such as `jwtsigningkey`.
fn split_compound(word: &str) -> Vec<&str> {
    if let Some(rest) = word.strip_prefix("jwt").filter(|rest| rest.len() > 1) {
        return [vec!["jwt"], split_compound(rest)].concat();
    }
    let ending = ["key", "secret"].into_iter().find_map(|end| Some((word.strip_suffix(end)?, end)));
    match ending {
        Some((start, end)) if !start.is_empty() => vec![start, end],
        _ => vec![word],
    }
}

/// Whether `word` is such as `2`, `v1` or `hs256`.
fn is_version(word: &str) -> bool {
    ["", "v", "hs", "rs", "ps", "es"]
        .iter()
        .filter_map(|start| word.strip_prefix(start))
        .any(|n| n.parse::<u32>().is_ok())
}
