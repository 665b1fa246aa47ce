//! Chooses the entry that an app signs with, or asks. Rotating the wrong one can lose stored data for good.
//!
//! `--key` decides. Failing that, a token that an entry has signed does, and failing that, the entries' contents and
//! names. An entry that may encrypt is never chosen, even if it also signs.

use anyhow::{Error, Result, anyhow, bail, ensure};
use keywheel_api::shell::word;

use super::{
    entry::{Content, Purpose, SecretEntry},
    token::Token,
};

const MAX_LISTED: usize = 12;
/// Every token is tried on every entry, so there is a limit to how many are taken from a Secret.
const MAX_STORED_TOKENS: usize = 64;

/// The tokens in the Secret, each with the entry that it is in.
pub fn stored_tokens<'a>(entries: &'a [SecretEntry]) -> impl Iterator<Item = (&'a str, &'a Token)> {
    entries.iter().flat_map(|entry| entry.tokens().iter().map(|token| (entry.name, token))).take(MAX_STORED_TOKENS)
}

pub fn signing_entry<'a>(
    entries: &'a [SecretEntry<'a>],
    key: Option<&str>,
    given: &[Token],
) -> Result<&'a SecretEntry<'a>> {
    if let Some(key) = key {
        return named(entries, key);
    }
    let mut likely = signers(entries, &given.iter().collect::<Vec<_>>());
    if given.is_empty() {
        likely = signers(entries, &stored_tokens(entries).map(|(_, token)| token).collect::<Vec<_>>());
    }
    ensure!(given.is_empty() || !likely.is_empty(), "{}", not_signed("any of the Secret's entries"));
    let proven: Vec<&str> = likely.iter().map(|entry| entry.name).collect();
    let roles: Vec<(Purpose, &SecretEntry)> = entries.iter().map(|entry| (entry.role(entries), entry)).collect();
    // A token in the Secret may be for some other purpose than the app's own are, so it does not outweigh a name.
    if given.is_empty() {
        let is_likely = |role: Purpose| role == Purpose::Signs || (role == Purpose::BareKey && proven.is_empty());
        let others = roles.iter().filter(|(role, entry)| is_likely(*role) && !proven.contains(&entry.name));
        likely.extend(others.map(|(_, entry)| *entry));
    }
    let has_rival = roles.iter().any(|(role, _)| matches!(role, Purpose::Unknown | Purpose::Everything));
    let is_contested = |entry: &SecretEntry| proven.is_empty() && entry.role(entries) == Purpose::BareKey && has_rival;
    match likely[..] {
        [only] if only.danger(entries).is_none() && !is_contested(only) => Ok(only),
        _ => Err(question(&roles, &proven)),
    }
}

fn named<'a>(entries: &'a [SecretEntry<'a>], key: &str) -> Result<&'a SecretEntry<'a>> {
    // The argument is not repeated, in case it is the key itself.
    let Some(entry) = entries.iter().find(|entry| entry.name == key) else {
        let names: Vec<String> = entries.iter().take(4 * MAX_LISTED).map(|entry| word(entry.name)).collect();
        bail!("--key takes the name of an entry, and the Secret has no such entry. It has: {}", names.join(" "));
    };
    let is_token = matches!(entry.content, Content::Tokens(_));
    ensure!(!is_token, "{key} has a token in it, and no key; give --key the entry that signed the token");
    Ok(entry)
}

/// The entries that sign such tokens. A token of an older key stands for the entry that has taken over from it.
fn signers<'a>(entries: &'a [SecretEntry<'a>], tokens: &[&Token]) -> Vec<&'a SecretEntry<'a>> {
    let has_signed = |entry: &&SecretEntry| tokens.iter().any(|token| entry.signature_of(token).is_some());
    let (older, newer): (Vec<_>, Vec<_>) = entries.iter().filter(has_signed).partition(|entry| entry.words.is_older());
    let signs = |entry: &&SecretEntry| {
        newer.iter().any(|signer| signer.name == entry.name)
            || older.iter().any(|signer| signer.words.is_akin_to(&entry.words))
    };
    entries.iter().filter(|entry| entry.can_sign() && !entry.words.is_older()).filter(signs).collect()
}

pub fn not_signed(by: &str) -> String {
    format!(
        "--token was not signed by {by}; check that it is whole, and that it comes from the app which reads this Secret. \
         If the key is inside a file of settings, first put it alone in an entry"
    )
}

/// Asks for `--key`, and says what is known of each entry that could be the answer.
fn question(roles: &[(Purpose, &SecretEntry)], proven: &[&str]) -> Error {
    let is_proven = |entry: &SecretEntry| proven.contains(&entry.name);
    let mut candidates: Vec<_> =
        roles.iter().filter(|(role, entry)| *role != Purpose::Other || is_proven(entry)).collect();
    candidates.sort_by_key(|(role, entry)| (!is_proven(entry), *role));
    if candidates.is_empty() {
        return anyhow!(
            "none of the Secret's {} entries has a private key, or looks like a signing secret; if one is, name it with \
             --key ENTRY, or give a token that the app issued with --token",
            roles.len()
        );
    }
    let line = |(role, entry): &&(Purpose, &SecretEntry)| {
        let what = match (role, is_proven(entry)) {
            (Purpose::Everything | Purpose::Encrypts, true) => "signed a token, but may also encrypt stored data",
            (_, true) => "signed a token",
            (Purpose::Everything, _) => "may encrypt stored data, as a secret of this name often does",
            (Purpose::Encrypts, _) => "may encrypt stored data, going by its name",
            (Purpose::Signs, _) => "looks like a signing key",
            _ if matches!(entry.content, Content::Text) => "is a secret that could be for anything",
            _ => "is a private key that could be for anything",
        };
        format!("\n  {} {what}", word(entry.name))
    };
    let or_token = if proven.is_empty() { ", or give a token that the app issued with --token" } else { "" };
    anyhow!(
        "cannot tell which entry to rotate; name it with --key ENTRY{or_token}. Do not name one that encrypts stored \
         data, which a rotation would make unreadable. Each signing key needs a policy and a Secret of its own.{}",
        candidates.iter().take(MAX_LISTED).map(line).collect::<String>()
    )
}
