//! What each entry of a Secret is. Its contents say what it can be, and its name only decides among those things.

use keywheel_api::{Algorithm, HmacEncoding};
use keywheel_keys::{
    KeyFile, Material, SecretBytes, SecretCodec, decode_text,
    import::{Expected, is_blank, parse},
};

use super::{names::Words, token::Token};

pub struct SecretEntry<'a> {
    pub name: &'a str,
    pub bytes: &'a SecretBytes,
    pub words: Words,
    /// The same, with those of the Secret's name if the entry's own say nothing.
    full_name: Words,
    pub content: Content,
}

pub enum Content {
    /// A key file. It may have only public keys, or no signing key at all.
    Keys(KeyFile),
    /// A private key in a file that keywheel cannot read.
    UnreadableKey,
    Tokens(Vec<Token>),
    /// Anything else, which could be an HMAC secret.
    Text,
    /// Nothing, a URL or a path.
    Setting,
}

/// What an entry is taken for while no token shows more.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// It is a private JWK, or it is named as the key of JWTs.
    Signs,
    /// A private key whose name says nothing.
    BareKey,
    /// A key or a secret that could be for anything.
    Unknown,
    /// See [`Words::is_all_purpose`].
    Everything,
    Encrypts,
    /// It is not a key, or not the newest one.
    Other,
}

/// How an entry made a token's signature.
#[derive(Clone, Copy, PartialEq)]
pub enum Signature {
    /// With the key at this place in its file.
    Key(usize),
    /// As an HMAC secret, decoded in this way.
    Secret(HmacEncoding),
    /// As an HMAC secret, without the white space around it.
    Trimmed,
}

impl<'a> SecretEntry<'a> {
    pub fn read(secret: &str, name: &'a str, bytes: &'a SecretBytes) -> Self {
        let (words, text) = (Words::of(name), decode_text(bytes.expose()));
        let content = match (KeyFile::read(bytes.expose()), Token::find_all(bytes.expose())) {
            (Ok(Some(file)), _) => Content::Keys(file),
            (_, tokens) if !tokens.is_empty() => Content::Tokens(tokens),
            (Err(_), _) if text.contains("PRIVATE KEY") => Content::UnreadableKey,
            _ if is_blank(bytes.expose()) || is_location(text.trim()) => Content::Setting,
            _ => Content::Text,
        };
        Self { name, bytes, full_name: words.in_secret(secret), words, content }
    }

    pub fn file(&self) -> Option<&KeyFile> {
        if let Content::Keys(file) = &self.content { Some(file) } else { None }
    }

    pub fn tokens(&self) -> &[Token] {
        if let Content::Tokens(tokens) = &self.content { tokens } else { &[] }
    }

    pub fn can_sign(&self) -> bool {
        match &self.content {
            Content::Keys(file) => file.keys.iter().any(|key| key.material.can_sign()),
            Content::UnreadableKey | Content::Text => true,
            Content::Tokens(_) | Content::Setting => false,
        }
    }

    /// Why it may be what some stored data is encrypted with, if it may. `beside` is all of the Secret's entries.
    pub fn danger(&self, beside: &[SecretEntry]) -> Option<Purpose> {
        // Django and Flask take older keys under this name, so an app that has it is made to rotate its secret.
        let has_fallbacks =
            beside.iter().any(|other| other.words.has(&["fallbacks"]) && other.words.is_akin_to(&self.words));
        match &self.content {
            Content::Keys(file) if file.keys.iter().any(|key| key.material.can_sign() && key.is_marked()) => None,
            _ if self.full_name.says_it_encrypts() => Some(Purpose::Encrypts),
            Content::Text if self.words.is_all_purpose() && !has_fallbacks => Some(Purpose::Everything),
            _ => None,
        }
    }

    pub fn role(&self, beside: &[SecretEntry]) -> Purpose {
        let name = &self.full_name;
        if !self.can_sign() || self.words.is_older() {
            return Purpose::Other;
        }
        if matches!(self.content, Content::Text) {
            let is_named = name.says_it_signs_tokens() && name.ends_in_key();
            let is_plausible = (name.mentions_key() || name.says_it_encrypts()) && self.is_fit_secret();
            return match self.danger(beside) {
                _ if !is_named && !is_plausible => Purpose::Other,
                Some(danger) => danger,
                None if is_named || self.words.is_all_purpose() => Purpose::Signs,
                None => Purpose::Unknown,
            };
        }
        match self.danger(beside) {
            Some(danger) => danger,
            None if name.is_foreign() => Purpose::Unknown,
            None if name.says_it_signs_tokens() || self.file().is_some_and(KeyFile::is_jwk) => Purpose::Signs,
            None if !self.words.is_bare() => Purpose::Unknown,
            None if self.algorithm_named_in(beside).is_some() => Purpose::Signs,
            None if self.has_certificate_in(beside) => Purpose::Unknown,
            None => Purpose::BareKey,
        }
    }

    fn is_fit_secret(&self) -> bool {
        let expected =
            Expected { algorithm: Algorithm::HS256, encoding: HmacEncoding::Text, is_text: false, may_be_list: false };
        parse(self.bytes.expose(), expected).is_ok()
    }

    fn has_certificate_in(&self, entries: &[SecretEntry]) -> bool {
        let own = || self.file().into_iter().flat_map(|file| &file.keys).map(|key| key.material.public());
        let mut keys = entries.iter().filter_map(SecretEntry::file).flat_map(|file| &file.keys);
        keys.any(|key| key.has_certificate() && own().any(|own| own == key.material.public()))
    }

    /// An entry such as `JWT_ALGORITHM` that names an algorithm for this entry's kind of key.
    pub fn algorithm_named_in<'b>(&self, entries: &'b [SecretEntry]) -> Option<(&'b str, Algorithm)> {
        entries.iter().find_map(|entry| {
            let text = str::from_utf8(entry.bytes.expose()).ok()?.trim();
            let algorithm: Algorithm = serde_json::from_value(text.into()).ok()?;
            let fits = match self.file() {
                Some(file) => file.keys.iter().any(|key| key.material.family() == algorithm.family()),
                None => algorithm.is_hmac(),
            };
            fits.then_some((entry.name, algorithm))
        })
    }

    /// The ways in which an app could decode it, likeliest first.
    pub fn encodings(&self) -> impl Iterator<Item = HmacEncoding> {
        use HmacEncoding::{Base64, Base64Url, Hex};
        // Text of letters and digits is in both alphabets. Base64url is usually written without padding.
        let is_url = self.words.has(&["base64url"]) || !self.bytes.expose().trim_ascii().len().is_multiple_of(4);
        let all = if is_url { [Hex, Base64Url, Base64] } else { [Hex, Base64, Base64Url] };
        all.into_iter().filter(|encoding| encoding.decode_entry(self.bytes.expose()).is_ok())
    }

    /// How it made the signature of `token`, if it did.
    pub fn signature_of(&self, token: &Token) -> Option<Signature> {
        let bytes = self.bytes.expose();
        let signs = |secret: SecretBytes| token.is_signed_by(&Material::Hmac(secret));
        let place_in = |file: &KeyFile| file.keys.iter().position(|key| token.is_signed_by(&key.material));
        match &self.content {
            Content::Keys(file) => place_in(file).map(Signature::Key),
            Content::Text => {
                let mut encodings = [HmacEncoding::Text].into_iter().chain(self.encodings());
                (encodings.find(|encoding| encoding.decode_entry(bytes).is_ok_and(signs)).map(Signature::Secret))
                    .or_else(|| signs(bytes.trim_ascii().into()).then_some(Signature::Trimmed))
                    .or_else(|| place_in(&KeyFile::read_secrets(bytes, false)?).map(Signature::Key))
            }
            _ => None,
        }
    }
}

/// Whether `text` is a URL or a path. A secret in base64 may start with a slash too, but then it has capitals.
fn is_location(text: &str) -> bool {
    let is_path = text.starts_with('/') && !text.contains(|c: char| c.is_ascii_uppercase());
    is_path || text.split_once("://").is_some_and(|(scheme, _)| scheme.chars().all(|c| c.is_ascii_lowercase()))
}
