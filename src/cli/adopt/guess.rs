//! Guesses which of a Secret's entries an app signs with, and how. Every guess is noted, so that a person can check it.

use std::cmp::Reverse;

use anyhow::{Result, anyhow, bail};

use super::names::Words;
use crate::{
    api::{Algorithm, Family, HmacEncoding, Import, ImportEntry, JwtSecretPolicySpec, validate::MAX_KID_LENGTH},
    jose::{
        KeyFile, Material, SecretBytes,
        import::{Contents, Expected, Found, parse},
    },
    render::Entries,
    resource::Object,
};

/// What having a private key in a key file adds to an entry's score. It outweighs every name but one that mentions signing.
const KEY_FILE_SCORE: i32 = 4;

pub struct Guess {
    pub spec: JwtSecretPolicySpec,
    pub notes: Vec<String>,
}

impl Guess {
    pub fn of(secret: &Object) -> Result<Self> {
        let entries = secret.entries();
        let mut guess = Self { spec: JwtSecretPolicySpec { suspend: true, ..Default::default() }, notes: Vec::new() };
        let name = guess.current_entry(&entries)?;
        let encoding = named_encoding(name, &entries[name]);
        let expected = Expected { algorithm: Algorithm::HS256, encoding, is_text: false, may_be_list: false };
        let contents = parse(entries[name].expose(), expected).map_err(|why| anyhow!("cannot import {name}: {why}"))?;
        let (index, kid) = guess.signer(name, &contents)?;
        let signer = &contents.keys[index];
        let is_declared = contents.file.as_ref().is_some_and(|file| file.keys[index].algorithm.is_some());
        guess.spec.algorithm = if is_declared { signer.algorithm } else { guess.algorithm(signer, &entries) };
        guess.spec.key_size =
            signer.material.rsa_bits().and_then(|bits| (bits > 2048).then_some(if bits > 3072 { 4096 } else { 3072 }));
        if contents.file.is_none() {
            guess.encoding(name, &entries[name], encoding);
        }
        let kid = kid.or_else(|| signer.kid.is_none().then(|| guess.kid(&entries))?);
        let previous = guess.previous_entry(name, &signer.material, &entries);
        guess.notes.push(format!(
            "No token lives longer than {}. If one does, refresh tokens and sessions included, raise ttl, and beyond {} \
             maxRetention too.",
            guess.spec.ttl, guess.spec.max_retention
        ));
        guess.spec.import = Some(Import {
            secret_name: secret.metadata.name.clone(),
            current: ImportEntry { key: name.into(), kid, format: None },
            previous: previous.map(|name| ImportEntry { key: name.into(), ..Default::default() }),
            follow: false,
        });
        Ok(guess)
    }

    /// The likeliest entry, even if it cannot be imported. Taking the next best would rotate the wrong secret.
    fn current_entry<'a>(&mut self, entries: &'a Entries) -> Result<&'a str> {
        let rank = |(name, bytes): (&'a String, &SecretBytes)| {
            let words = Words::of(name);
            let bonus = match KeyFile::read(bytes.expose()) {
                Ok(Some(file)) => file.keys.iter().any(|key| key.material.can_sign()).then_some(KEY_FILE_SCORE)?,
                Err(_) if String::from_utf8_lossy(bytes.expose()).contains("PRIVATE KEY") => KEY_FILE_SCORE,
                // Settings such as JWT_ISSUER and JWT_ALGORITHM are text too.
                _ if entries.len() == 1 => 1,
                _ => words
                    .has(&["secret", "secretkey", "jwtsecret", "key", "keys", "jwk", "jwks", "hmac"])
                    .then_some(0)?,
            };
            let score = words.score()? + bonus;
            (score > 0 && !words.is_older() && !bytes.expose().is_empty()).then_some((Reverse(score), name.len(), name))
        };
        let mut ranked: Vec<_> = entries.iter().filter_map(rank).collect();
        ranked.sort_unstable();
        let names: Vec<&str> = ranked.into_iter().map(|(.., name)| name.as_str()).collect();
        match names[..] {
            [] => bail!(
                "none of the Secret's {} entries has a private key, or a name such as JWT_SECRET; write the policy \
                 yourself, with the entry's name in spec.import.current.key",
                entries.len()
            ),
            [name] => self.notes.push(format!("The app signs with {name}, and encrypts no stored data with it.")),
            [name, ref others @ ..] => self.notes.push(format!(
                "The app signs with {name}, and encrypts no stored data with it. It could also be {}. Each signing key \
                 needs a policy and a Secret of its own.",
                others[..others.len().min(8)].join(" or ")
            )),
        }
        Ok(names[0])
    }

    /// Which key of the entry signs, and its kid if the policy has to name it.
    fn signer(&mut self, name: &str, Contents { file, keys }: &Contents) -> Result<(usize, Option<String>)> {
        let mut signers: Vec<usize> = (0..keys.len()).filter(|index| keys[*index].material.can_sign()).collect();
        let is_allowed = |index: &usize| file.as_ref().is_none_or(|file| file.keys[*index].is_allowed_to_sign());
        if signers.iter().any(is_allowed) {
            signers.retain(is_allowed);
        }
        match signers[..] {
            [] => bail!("cannot import {name}: it has no private key to sign with"),
            [only] => Ok((only, None)),
            [first, ..] => {
                let count = signers.len();
                self.notes.push(format!("Of the {count} private keys in {name}, the first signs. If not, change kid."));
                Ok((first, Some(keys[first].name())))
            }
        }
    }

    /// The algorithm of a key whose file does not give one.
    fn algorithm(&mut self, signer: &Found, entries: &Entries) -> Algorithm {
        let (usual, family) = (signer.algorithm, signer.material.family());
        let named = entries.iter().find_map(|(name, bytes)| {
            let text = str::from_utf8(bytes.expose()).ok()?.trim();
            let algorithm: Algorithm = serde_json::from_value(text.into()).ok()?;
            (algorithm.family() == family).then_some((name, algorithm))
        });
        if matches!(family, Family::Hmac | Family::Rsa) {
            self.notes.push(match named {
                Some((name, algorithm)) => format!("The algorithm is {algorithm}, as {name} says."),
                None => {
                    format!("The algorithm is {usual}. If the header of a token has another alg, change algorithm.")
                }
            });
        }
        named.map_or(usual, |(_, algorithm)| algorithm)
    }

    fn encoding(&mut self, name: &str, bytes: &SecretBytes, named: HmacEncoding) {
        let decodes = |encoding: &HmacEncoding| encoding.decode_entry(bytes.expose()).is_ok();
        if named != HmacEncoding::Text {
            self.spec.hmac_encoding = Some(named);
            self.notes.push(format!("The app decodes {name}, going by its name. If not, remove hmacEncoding."));
        } else if let Some(encoding) = ENCODINGS.into_iter().find(decodes) {
            self.notes.push(format!("The app uses {name} as it is. If it decodes it, add hmacEncoding: {encoding:?}."));
        }
    }

    fn kid(&mut self, entries: &Entries) -> Option<String> {
        let is_kid = |name: &str| Some(Words::of(name)).is_some_and(|words| words.is_kid() && !words.is_older());
        let (name, bytes) = entries.iter().find(|(name, _)| is_kid(name))?;
        let kid = str::from_utf8(bytes.expose()).ok()?.trim();
        // The policy is not secret, so a kid that is part of another entry stays out of it.
        let is_elsewhere =
            |other: &SecretBytes| kid.len() >= 16 && String::from_utf8_lossy(other.expose()).contains(kid);
        let is_public = !entries.iter().any(|(other, bytes)| other != name && is_elsewhere(bytes));
        ((1..=MAX_KID_LENGTH).contains(&kid.len()) && is_public).then(|| {
            self.notes.push(format!("Tokens carry the kid in {name}."));
            kid.to_owned()
        })
    }

    /// An entry that is named as an older key, or else a set that has the signing key's public half and more.
    fn previous_entry<'a>(&mut self, current: &str, signer: &Material, entries: &'a Entries) -> Option<&'a str> {
        let words = Words::of(current);
        let is_older = |name: &&String| {
            Some(Words::of(name))
                .is_some_and(|other| other.is_older() && other.score().is_some() && other.is_akin_to(&words))
        };
        let lists_more = |(name, bytes): &(&String, &SecretBytes)| {
            let keys = KeyFile::read(bytes.expose()).ok().flatten().map(|file| file.keys).unwrap_or_default();
            let has_signer = keys.iter().any(|key| key.material.fingerprint() == signer.fingerprint());
            *name != current && has_signer && keys.len() > 1
        };
        let mut names: Vec<&String> = entries.keys().filter(is_older).collect();
        // Of a key and its public half, the key comes first. An import keeps the other in step with it.
        names.sort_by_key(|name| Words::of(name).has(&["public", "pub", "crt", "cert"]));
        names.extend(entries.iter().filter(lists_more).map(|(name, _)| name));
        let (first, others) = names.split_first()?;
        let others: Vec<&str> = others.iter().take(8).map(|name| name.as_str()).collect();
        self.notes.push(match &others[..] {
            [] => format!("The app also accepts what is in {first}."),
            _ => {
                format!("The app also accepts what is in {first}, and no key that is only in {}.", others.join(" or "))
            }
        });
        Some(first)
    }
}

const ENCODINGS: [HmacEncoding; 3] = [HmacEncoding::Hex, HmacEncoding::Base64, HmacEncoding::Base64Url];

/// The encoding that an entry's name gives, as in `JWT_SECRET_BASE64`.
fn named_encoding(name: &str, bytes: &SecretBytes) -> HmacEncoding {
    let words = Words::of(name);
    let is_named = |encoding: &HmacEncoding| match encoding {
        HmacEncoding::Hex => words.has(&["hex"]),
        _ => words.has(&["base64", "b64", "base64url"]),
    };
    ENCODINGS.into_iter().filter(is_named).find(|it| it.decode_entry(bytes.expose()).is_ok()).unwrap_or_default()
}
