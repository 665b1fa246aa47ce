//! Finds the PEM blocks in a text, and decides which of them are signing keys.
//!
//! The `pem` crate is not used here. It needs real line breaks, and does not say where in the text a block was, which is
//! what lets a key be replaced with everything around it left as it is.

use std::ops::Range;

use zeroize::Zeroizing;

use super::{
    FileKey, Form, KeyContainer, KeyFile, MAX_PARTS, Part,
    asn1::{self, Certificate},
    lines::Lines,
    unusable,
};
use crate::{KeyError, encoding::decode_any_base64};

pub(super) const BEGIN: &str = "-----BEGIN";
pub(super) const END: &str = "-----END";
pub(super) const DASHES: &str = "-----";
const MAX_LABEL_LENGTH: usize = 48;

struct Block<'a> {
    span: Range<usize>,
    /// With the space before it.
    label: &'a str,
    body: &'a str,
}

/// What a block that should hold a key or a certificate turned out to have.
struct Reading {
    key: Result<(FileKey, Form), KeyError>,
    certificate: Option<Certificate>,
    lines: Lines,
    is_private: bool,
}

pub(super) fn read(text: &str) -> Result<Option<KeyFile>, KeyError> {
    // A JWK may have a PEM in one of its members. It is read as JSON once its quotes are off.
    if !text.contains(BEGIN) || super::json::mentions_jwk(text) {
        return Ok(None);
    }
    let blocks = blocks(text)?;
    let mut readings: Vec<Option<Reading>> = blocks.iter().map(Block::read).collect();
    let warnings = leave_out_bystanders(&mut readings)?;
    let Some(first) = readings.iter().flatten().next() else { return Err(unusable::pem_without_key(text)) };

    let mut file = KeyFile { warnings, ..KeyFile::new(KeyContainer::Pem(first.lines.clone()), text) };
    for (block, reading) in blocks.into_iter().zip(readings) {
        let key = reading.map(|reading| reading.key).transpose()?;
        if key.is_some() && block.body.contains(':') {
            file.obstacle = Some("its PEM has headers, which describe the present key");
        }
        let key = key.map(|(key, form)| {
            let is_usual = block.label.strip_prefix(' ') == Some(form.usual_label(&key.material));
            (file.add_key(key), Form { label: (!is_usual).then(|| block.label.to_owned()), ..form })
        });
        file.parts.push(Part { span: block.span, key });
    }
    if text.contains("Private-Key: (") || text.contains(" Private-Key:") {
        file.obstacle = Some("it also has the private key as a text dump, which would outlive the key");
    }
    Ok(Some(file))
}

fn blocks(text: &str) -> Result<Vec<Block<'_>>, KeyError> {
    let (mut blocks, mut position) = (Vec::new(), 0);
    while let Some(start) = text[position..].find(BEGIN).map(|offset| position + offset) {
        if blocks.len() == MAX_PARTS {
            return Err(KeyError(format!("its PEM has over {MAX_PARTS} blocks; keep only the keys")));
        }
        let split = || {
            let (label, rest) = text[start + BEGIN.len()..].split_once(DASHES)?;
            let (body, rest) = rest.split_once(END).filter(|(body, _)| !body.contains(BEGIN))?;
            let (end_label, rest) = rest.split_once(DASHES)?;
            let is_label = |label: &str| label.len() <= MAX_LABEL_LENGTH && label.is_ascii();
            (is_label(label) && is_label(end_label)).then_some((label, body, text.len() - rest.len()))
        };
        let (label, body, end) = split().ok_or_else(unusable::damaged_pem)?;
        blocks.push(Block { span: start..end, label, body });
        position = end;
    }
    Ok(blocks)
}

impl Block<'_> {
    /// Returns `None` for a block that is not meant to hold a key, such as curve parameters.
    fn read(&self) -> Option<Reading> {
        let is_certificate = self.label.ends_with("CERTIFICATE");
        if !is_certificate && !self.label.contains("KEY") {
            return None;
        }
        // Headers, as in `keyID: ...`, are on lines of their own before the base64.
        let body: String = self.body.split_inclusive('\n').filter(|line| !line.contains(':')).collect();
        let (lines, digits) = Lines::unfold(&Zeroizing::new(body)).unzip();
        let der = digits.and_then(|digits| decode_any_base64(&digits));
        let key = match (unusable::pem_block(self.label, self.body, der.as_ref()), &der) {
            (Some(error), _) => Err(error),
            (None, Some(der)) => asn1::read_key(der.expose()),
            (None, None) => Err(unusable::damaged_pem()),
        };
        Some(Reading {
            is_private: key.as_ref().map_or(self.label.contains("PRIVATE"), |(_, form)| form.private),
            certificate: der.and_then(|der| Certificate::read(der.expose())),
            lines: lines.unwrap_or_default(),
            key,
        })
    }
}

/// Removes the readings of the blocks that are not signing keys, and returns the warnings about them.
///
/// Trusting every key in a bundle would let a certificate authority sign tokens. So where there are private keys, only
/// they count. Otherwise every public key and certificate does, apart from the certificates that issued others.
fn leave_out_bystanders(readings: &mut [Option<Reading>]) -> Result<Vec<String>, KeyError> {
    let all = || readings.iter().flatten();
    let keys = || all().filter_map(|reading| Some(&reading.key.as_ref().ok()?.0.material));
    let private: Vec<_> = keys().filter(|key| key.can_sign()).filter_map(|key| key.public().cloned()).collect();
    let certificates = all().filter_map(|reading| reading.certificate.as_ref());
    let issuers: Vec<_> = certificates.filter(|it| it.is_issued()).map(|it| it.issuer.clone()).collect();
    let has_keys = keys().next().is_some();
    let is_for_encryption =
        |reading: &Reading| has_keys && reading.key.as_ref().is_err_and(unusable::is_for_encryption);
    if private.is_empty()
        && let Some(Reading { key: Err(error), .. }) = all().find(|it| it.is_private && !is_for_encryption(it))
    {
        return Err(error.clone());
    }

    let mut has_strays = false;
    for slot in readings {
        slot.take_if(|reading| {
            let public = reading.key.as_ref().ok().and_then(|(key, _)| key.material.public());
            if public.is_some_and(|public| private.contains(public)) {
                return false;
            }
            let is_issuer = reading.certificate.as_ref().is_some_and(|it| issuers.contains(&it.subject));
            let is_stray = !private.is_empty() && !is_issuer && !is_for_encryption(reading);
            has_strays |= is_stray;
            is_stray || is_issuer || is_for_encryption(reading)
        });
    }
    let warning = "its PEM also has a key or certificate that does not belong to its private key, and that was not \
                   imported; if tokens need it, put it in an entry of its own and import that as previous";
    Ok(Vec::from_iter(has_strays.then(|| warning.to_owned())))
}

impl KeyFile {
    /// Adds a key, or completes it if an earlier block had it too. Returns its index.
    fn add_key(&mut self, key: FileKey) -> usize {
        let Some(index) = self.keys.iter().position(|known| known.material.public() == key.material.public()) else {
            self.keys.push(key);
            return self.keys.len() - 1;
        };
        let known = &mut self.keys[index];
        if key.material.can_sign() {
            known.material = key.material;
        }
        known.algorithm = known.algorithm.or(key.algorithm);
        known.is_pss |= key.is_pss;
        known.has_issued_certificate |= key.has_issued_certificate;
        known.members.extend(key.members);
        index
    }
}
