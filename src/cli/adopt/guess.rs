//! Works out how an app signs with its entry. Every guess is noted, so that a person can check it.

use anyhow::{Result, anyhow, bail, ensure};
use jiff::Timestamp;
use keywheel_api::{
    Algorithm, Family, HmacEncoding, Import, ImportEntry, JwtSecretPolicySpec, validate::MAX_KID_LENGTH,
};
use keywheel_engine::resource::Object;
use keywheel_keys::{
    Material,
    import::{Contents, Expected, Found, parse},
};

use super::{
    choice::{not_signed, signing_entry, stored_tokens},
    entry::{SecretEntry, Signature},
    lifetime::SignedToken,
    token::Token,
};

const MAX_OTHERS_NAMED: usize = 8;

#[derive(Default)]
pub struct Guess {
    pub spec: JwtSecretPolicySpec,
    /// What a token has shown.
    pub facts: Vec<String>,
    pub notes: Vec<String>,
    pub warnings: Vec<String>,
}

impl Guess {
    /// `key` is the entry that a person has named, and `given` are the tokens that they have given.
    pub fn of(secret: &Object, key: Option<&str>, given: &[Token]) -> Result<Self> {
        let data = secret.entries();
        let entries: Vec<_> =
            data.iter().map(|(name, bytes)| SecretEntry::read(&secret.metadata.name, name, bytes)).collect();
        let mut guess = Self::default();
        guess.spec.suspend = true;
        let entry = signing_entry(&entries, key, given)?;
        let stored = stored_tokens(&entries).map(|(entry, token)| SignedToken { token, entry: Some(entry) });
        let mut tokens: Vec<_> = given.iter().map(|token| SignedToken { token, entry: None }).chain(stored).collect();

        let proof = tokens.iter().find_map(|signed| Some((signed, entry.signature_of(signed.token)?)));
        guess.note_choice(entry, &entries, key.is_some() || proof.is_some());
        let (current, signer) = guess.current(entry, &entries, proof)?;
        let previous = guess.previous_entry(entry, &signer, &entries);

        let has_signed = |token: &Token| previous.into_iter().chain([entry]).any(|it| it.signature_of(token).is_some());
        ensure!(given.iter().all(has_signed), "{}", not_signed(entry.name));
        tokens.retain(|signed| has_signed(signed.token));
        guess.fit_ttl(&tokens, Timestamp::now());
        let previous = previous.map(|previous| {
            let is_its_own = |token: &&Token| entry.signature_of(token).is_none();
            let kid = tokens.iter().map(|signed| signed.token).find(is_its_own).and_then(|token| token.kid.as_deref());
            let has_kids = previous.file().is_some_and(|file| file.keys.iter().any(|key| key.kid.is_some()));
            let kid = kid.filter(|kid| !has_kids && is_printable_kid(kid, &entries)).map(Into::into);
            ImportEntry { key: previous.name.into(), kid, format: None }
        });
        let secret_name = secret.metadata.name.clone();
        guess.spec.import = Some(Import { secret_name, current, previous, follow: false });
        Ok(guess)
    }

    fn note_choice(&mut self, entry: &SecretEntry, entries: &[SecretEntry], is_known_to_sign: bool) {
        let name = entry.name;
        if entry.danger(entries).is_some() {
            self.warnings.push(format!(
                "An entry with a name like {name} often encrypts stored data. If this one does, do not resume the \
                 policy: the first rotation would make that data unreadable."
            ));
        } else if is_known_to_sign {
            self.notes.push(format!("The app encrypts no stored data with {name}."));
        } else {
            self.notes.push(format!("The app signs with {name}, and encrypts no stored data with it."));
        }
    }

    /// Sets the algorithm and the encoding, and returns `spec.import.current` with the key that signs.
    fn current(
        &mut self,
        entry: &SecretEntry,
        entries: &[SecretEntry],
        proof: Option<(&SignedToken, Signature)>,
    ) -> Result<(ImportEntry, Material)> {
        let name = entry.name;
        let encoding = match proof {
            Some((_, Signature::Secret(encoding))) => encoding,
            Some((_, Signature::Trimmed)) => bail!(
                "the app signs with {name} after it has trimmed it, and keywheel would keep the white space as part of \
                 the key; store the entry without the white space at its ends, which changes nothing for the app"
            ),
            None if entry.file().is_none() => self.encoding(entry),
            _ => HmacEncoding::Text,
        };
        self.spec.hmac_encoding = (encoding != HmacEncoding::Text).then_some(encoding);
        let expected = Expected { algorithm: Algorithm::HS256, encoding, is_text: false, may_be_list: false };
        let contents = parse(entry.bytes.expose(), expected).map_err(|why| anyhow!("cannot import {name}: {why}"))?;
        let (place, is_one_of_several) = self.signer(name, &contents, proof)?;
        let signer = &contents.keys[place];
        let token = proof.map(|(signed, _)| signed.token).filter(|token| token.is_signed_by(&signer.material));

        let declared = contents.file.as_ref().and_then(|file| file.keys[place].algorithm);
        let known = declared.or(token.and_then(|token| token.algorithm));
        self.spec.algorithm = known.unwrap_or_else(|| self.algorithm(signer, entry.algorithm_named_in(entries)));
        self.spec.key_size =
            signer.material.rsa_bits().and_then(|bits| (bits > 2048).then_some(if bits > 3072 { 4096 } else { 3072 }));
        if let Some(token) = token {
            let decoded = self.spec.hmac_encoding.map(|encoding| format!(", decoded as {encoding:?},"));
            let algorithm = token.algorithm.unwrap_or(self.spec.algorithm);
            self.facts.push(format!("{name}{} has signed a token with {algorithm}.", decoded.unwrap_or_default()));
        }
        let kid = match token {
            _ if is_one_of_several => Some(keywheel_ring::name_of(signer)),
            _ if signer.kid.is_some() => None,
            Some(token) => token.kid.clone().filter(|kid| is_printable_kid(kid, entries)),
            None => self.kid(entries),
        };
        Ok((ImportEntry { key: name.into(), kid, format: None }, signer.material.clone()))
    }

    /// Which key of the entry signs, and whether the policy has to name it.
    fn signer(
        &mut self,
        name: &str,
        Contents { file, keys }: &Contents,
        proof: Option<(&SignedToken, Signature)>,
    ) -> Result<(usize, bool)> {
        let mut signers: Vec<usize> = (0..keys.len()).filter(|index| keys[*index].material.can_sign()).collect();
        let is_allowed = |index: &usize| file.as_ref().is_none_or(|file| file.keys[*index].is_allowed_to_sign());
        if signers.iter().any(is_allowed) {
            signers.retain(is_allowed);
        }
        let count = signers.len();
        match (&signers[..], proof) {
            ([], _) => bail!("cannot import {name}: it has no private key to sign with"),
            ([only], _) => Ok((*only, false)),
            // A token in the Secret may be years old.
            (_, Some((SignedToken { entry: None, .. }, Signature::Key(place)))) if signers.contains(&place) => {
                self.notes
                    .push(format!("Of the {count} private keys in {name}, the one that signed --token still signs."));
                Ok((place, true))
            }
            ([first, ..], _) => {
                self.notes.push(format!(
                    "Of the {count} private keys in {name}, the first signs. To be sure, give a new token to --token."
                ));
                Ok((*first, true))
            }
        }
    }

    /// The algorithm of a key for which neither its file nor a token gives one.
    fn algorithm(&mut self, signer: &Found, named: Option<(&str, Algorithm)>) -> Algorithm {
        let (usual, family) = (signer.algorithm, signer.material.family());
        let named = named.filter(|(_, algorithm)| algorithm.family() == family);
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

    /// The encoding that an entry's name gives, as in `JWT_SECRET_BASE64`.
    fn encoding(&mut self, entry: &SecretEntry) -> HmacEncoding {
        let (name, words) = (entry.name, &entry.words);
        let is_named = |encoding: &HmacEncoding| match encoding {
            HmacEncoding::Hex => words.has(&["hex"]),
            _ => words.has(&["base64", "b64", "base64url"]),
        };
        let named = entry.encodings().find(is_named);
        if named.is_some() {
            self.notes.push(format!("The app decodes {name}, going by its name. If not, remove hmacEncoding."));
        } else if let Some(encoding) = entry.encodings().next() {
            self.notes.push(format!("The app uses {name} as it is. If it decodes it, add hmacEncoding: {encoding:?}."));
        }
        named.unwrap_or_default()
    }

    fn kid(&mut self, entries: &[SecretEntry]) -> Option<String> {
        let entry = entries.iter().find(|entry| is_kid_entry(entry))?;
        let kid = str::from_utf8(entry.bytes.expose()).ok()?.trim();
        is_printable_kid(kid, entries).then(|| {
            self.notes.push(format!("Tokens carry the kid in {}.", entry.name));
            kid.to_owned()
        })
    }

    /// An entry that is named as an older key, or else a set that has the signing key's public half and more.
    fn previous_entry<'a>(
        &mut self,
        current: &SecretEntry,
        signer: &Material,
        entries: &'a [SecretEntry<'a>],
    ) -> Option<&'a SecretEntry<'a>> {
        let others = || entries.iter().filter(|entry| entry.name != current.name && entry.tokens().is_empty());
        let is_older = |entry: &&SecretEntry| entry.words.is_older() && entry.words.is_akin_to(&current.words);
        let lists_more = |entry: &&SecretEntry| {
            let keys = entry.file().map_or(&[][..], |file| &file.keys);
            keys.len() > 1 && keys.iter().any(|key| key.material.fingerprint() == signer.fingerprint())
        };
        let mut found: Vec<&SecretEntry> = others().filter(is_older).collect();
        // Of a key and its public half, the key comes first. An import keeps the other in step with it.
        found.sort_by_key(|entry| entry.words.has(&["public", "pub", "crt", "cert"]));
        found.extend(others().filter(lists_more));
        let (first, others) = found.split_first()?;
        let others: Vec<&str> = others.iter().take(MAX_OTHERS_NAMED).map(|entry| entry.name).collect();
        let name = first.name;
        self.notes.push(match &others[..] {
            [] => format!("The app also accepts what is in {name}."),
            _ => format!("The app also accepts what is in {name}, and no key that is only in {}.", others.join(" or ")),
        });
        Some(first)
    }
}

fn is_kid_entry(entry: &SecretEntry) -> bool {
    entry.words.is_kid() && !entry.words.is_older() && !entry.words.is_foreign() && entry.tokens().is_empty()
}

/// Whether a policy may have `kid`. A policy is not secret, so a kid that is part of a secret entry stays out of it.
fn is_printable_kid(kid: &str, entries: &[SecretEntry]) -> bool {
    let has_it = |entry: &SecretEntry| kid.len() >= 16 && String::from_utf8_lossy(entry.bytes.expose()).contains(kid);
    let is_secret = entries.iter().any(|entry| !entry.words.is_kid() && entry.can_sign() && has_it(entry));
    (1..=MAX_KID_LENGTH).contains(&kid.chars().count()) && !is_secret
}
