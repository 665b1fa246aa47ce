//! Renders `secret.templates`. Anyone who can write a policy can make the operator run a template, so their size, their
//! work and their output are all limited.

use std::{cell::OnceCell, sync::LazyLock};

use keywheel_api::{
    names::entry,
    reason::{Finding, Reason, clip},
    validate::is_entry_name,
};
use keywheel_keys::SecretBytes;
use keywheel_ring::Ring;
use minijinja::{
    Environment, Error, ErrorKind, UndefinedBehavior, Value,
    machinery::{Token, tokenize},
};

use super::{
    context::{FIELDS_BY_NAME, KEY_FIELDS, KEY_NAMES, OTHER_NAMES, context},
    cost::check_cost,
    filters,
    panics::catch_panic,
    probe::Probe,
};

const MAX_TEXT_LENGTH: usize = 8 * 1024;
/// The limit on the output of all of a policy's templates together. It leaves room for the standard entries within a
/// Secret's 1 MiB.
const MAX_OUTPUT_BYTES: usize = 512 * 1024;
/// minijinja charges one unit of fuel for each instruction or 64 bytes. Together with [`check_cost`], this limit bounds
/// both time and memory.
const FUEL: u64 = 30_000;

static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = Environment::new();
    environment.set_undefined_behavior(UndefinedBehavior::Strict);
    environment.set_fuel(Some(FUEL));
    // These filters are removed because they can repeat values in ways that `check_cost` does not track.
    ["batch", "slice", "groupby", "sum", "format", "pprint"]
        .into_iter()
        .for_each(|name| environment.remove_filter(name));
    environment.set_formatter(|out, state, value| match value.is_none() || value.is_undefined() {
        true => Err(ErrorKind::UndefinedError.into()),
        false => minijinja::escape_formatter(out, state, value),
    });
    environment.set_auto_escape_callback(|_| minijinja::AutoEscape::None);
    filters::add_to(&mut environment);
    environment
});

/// Renders templates against one ring, within one budget of output.
pub struct Templates<'a> {
    ring: &'a Ring,
    context: OnceCell<Value>,
    bytes_left: usize,
}

impl<'a> Templates<'a> {
    pub fn new(ring: &'a Ring) -> Self {
        Self { ring, context: OnceCell::new(), bytes_left: MAX_OUTPUT_BYTES }
    }

    pub fn render(&mut self, name: &str, text: &str) -> Result<SecretBytes, Finding> {
        catch_panic(|| self.run(name, text))
            .unwrap_or_else(|| Err("it cannot be computed; simplify it".into()))
            .map_err(|why| {
                Reason::InvalidTemplate.because(format!("spec.secret.templates[{:?}]: {why}", clip(name, 253)))
            })
    }

    fn run(&mut self, name: &str, text: &str) -> Result<SecretBytes, String> {
        if !is_entry_name(name) {
            return Err("an entry's name has only letters, digits, '-', '_' and '.'".into());
        }
        if entry::STANDARD.contains(&name) {
            return Err("that entry is the operator's own; choose another name".into());
        }
        if text.len() > MAX_TEXT_LENGTH {
            return Err("a template has at most 8 KiB".into());
        }
        check_cost(text)?;
        // The detail of a syntax error is safe to show. No key has been read yet, so it can quote only the template.
        let template = ENVIRONMENT.template_from_str(text).map_err(|error| {
            format!("{}{}", clip(error.detail().unwrap_or("its syntax is wrong"), 200), line_of(&error))
        })?;
        if let Some(unknown) = template.undeclared_variables(true).iter().filter(|path| !is_known(path)).min() {
            return Err(format!(
                "{} is not defined; use {} or {}, and of a key {}, {}",
                clip(unknown, 64),
                KEY_NAMES.join(", "),
                OTHER_NAMES.join(", "),
                KEY_FIELDS.join(", "),
                FIELDS_BY_NAME.join(", ")
            ));
        }
        let context = match self.would_list_public_key_as_secret(text) {
            true => context(self.ring, |key| key.algorithm().is_hmac()),
            false => self.context.get_or_init(|| context(self.ring, |_| true)).clone(),
        };
        let output = SecretBytes::from(template.render(context).map_err(|error| explain(&error))?);
        if String::from_utf8_lossy(output.expose()).contains(filters::BinaryKey::AS_TEXT) {
            return Err("it prints a key that is not text; give the key straight to b64encode or b64urlencode".into());
        }
        let bytes_left = self.bytes_left.checked_sub(output.expose().len());
        self.bytes_left = bytes_left.ok_or("a policy's templates may give at most 512 KiB together")?;
        Ok(output)
    }

    /// An app that signs with an HMAC secret takes each bare key in a list for another one. Its list has no asymmetric keys.
    fn would_list_public_key_as_secret(&self, text: &str) -> bool {
        let ring = self.ring;
        ring.current().is_some_and(|key| key.algorithm().is_hmac())
            && ring.accepted_keys().any(|key| !key.algorithm().is_hmac())
            && Probe::of(text, ring.settings().max_keys).lists_bare_text()
    }
}

fn is_known(path: &str) -> bool {
    let mut parts = path.split('.');
    let name = parts.next().unwrap_or_default();
    if KEY_NAMES.contains(&name) {
        return parts.next().is_none_or(|field| KEY_FIELDS.contains(&field) || FIELDS_BY_NAME.contains(&field));
    }
    OTHER_NAMES.contains(&name) || ENVIRONMENT.globals().any(|(global, _)| global == name)
}

/// Describes a rendering error by its kind and line only, because the error's detail may quote a key.
fn explain(error: &Error) -> String {
    let what = match error.kind() {
        ErrorKind::UndefinedError => {
            "it uses something that these keys lack, such as pub of an HMAC key, pkcs1 of an EC key or a time that is not set".into()
        }
        ErrorKind::UnknownFilter => {
            "unknown filter; besides minijinja's there are tojson, b64encode, b64urlencode, merge and unix".into()
        }
        ErrorKind::OutOfFuel => "it does too much work; simplify it".into(),
        kind => kind.to_string(),
    };
    format!("{what}{}", line_of(error))
}

fn line_of(error: &Error) -> String {
    error.line().map(|line| format!(" (line {line})")).unwrap_or_default()
}

/// The variables that `text` reads, each with the fields that it names, such as `current.key`. A template that would be
/// refused reads none.
pub(super) fn variables(text: &str) -> Vec<String> {
    let read = || {
        (text.len() <= MAX_TEXT_LENGTH).then(|| check_cost(text).ok())??;
        Some(ENVIRONMENT.template_from_str(text).ok()?.undeclared_variables(true).into_iter().collect())
    };
    catch_panic(read).flatten().unwrap_or_default()
}

/// Whether `text` renders with these variables, within the limits of any template.
pub(super) fn renders(text: &str, context: Value) -> bool {
    let render = || {
        let is_allowed = text.len() <= MAX_TEXT_LENGTH && check_cost(text).is_ok();
        is_allowed && ENVIRONMENT.template_from_str(text).is_ok_and(|template| template.render(context).is_ok())
    };
    catch_panic(render).unwrap_or(false)
}

/// Whether `text` may read a key's `cert`. The word may follow a loop's variable, so [`variables`] would not show it.
pub fn uses_certificates(text: &str) -> bool {
    let is_cert = |(token, _): (Token, _)| matches!(token, Token::Ident("cert") | Token::Str("cert"));
    text.len() <= MAX_TEXT_LENGTH
        && text.contains("cert")
        && tokenize(text, false, Default::default()).map_while(Result::ok).any(is_cert)
}
