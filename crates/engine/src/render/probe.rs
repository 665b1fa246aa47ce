//! Finds out which keys a template reads, by rendering it with stand-ins that note what is asked of them.
//!
//! A template's variables cannot show that for the list `keys`, of which it may take a slice or a single item.

use std::sync::{Arc, Mutex};

use keywheel_api::KeyState;
use minijinja::{
    Value,
    value::{Enumerator, Object},
};

use super::{
    context::{KEY_FIELDS, KEY_NAMES},
    template::{renders, variables},
};

/// The list has at most this many Retired stand-ins. A template that reads them all is taken to have no limit.
const MAX_RETIRED: usize = 8;
const TIME: &str = "2000-01-01T00:00:00Z";

/// The fields that a template reads of one key.
#[derive(Clone, Debug, Default)]
pub(super) struct Fields(Vec<String>);

/// What a template reads of each key.
pub(super) struct Probe {
    /// Of the keys that it reaches by name, in the order of [`KEY_NAMES`].
    pub named: [Fields; 4],
    /// Of the items of `keys`: the Current key, the Next key, and the Retired ones. It is absent if the template does not
    /// render with stand-ins.
    pub listed: Option<Vec<Fields>>,
    pub reads_list: bool,
    pub reads_jwks: bool,
}

impl Fields {
    fn has_any(&self, names: &[&str]) -> bool {
        self.0.iter().any(|field| names.contains(&field.as_str()))
    }

    pub fn shows_key(&self) -> bool {
        self.shows_public_half() || self.has_any(&["key", "jwk", "pkcs1", "sec1", "transit"])
    }

    /// Whether it asks for the public half as such, which only a verifier has a use for.
    pub fn shows_public_half(&self) -> bool {
        self.has_any(&["pub", "cert"])
    }

    /// Whether it shows the key as bare text, from which an app cannot tell a public key from an HMAC secret.
    pub fn shows_bare_text(&self) -> bool {
        self.has_any(&["key"]) && !self.has_any(&["algorithm"])
    }
}

impl Probe {
    pub fn of(text: &str, max_keys: usize) -> Self {
        let variables = variables(text);
        let reads = |name: &str| variables.iter().any(|path| path.split('.').next() == Some(name));
        let named_states = [KeyState::Current, KeyState::Next, KeyState::Retired, KeyState::Retired];
        let retired = std::iter::repeat_n(KeyState::Retired, max_keys.saturating_sub(2).clamp(1, MAX_RETIRED));
        let named: Vec<_> = named_states.into_iter().zip(0..).map(StandIn::new).collect();
        let listed: Vec<_> = named_states[..2].iter().copied().chain(retired).zip(0..).map(StandIn::new).collect();

        let value = |key: &Arc<StandIn>| Value::from_dyn_object(key.clone());
        let renders_with = |keys: Value| {
            let numbers = ["ttl", "retention", "propagationDelay"].map(|name| (name, Value::from(1)));
            let jwks = Value::from_pairs([("keys", Value::from(Vec::<Value>::new()))]);
            let others = [("keys", keys), ("jwks", jwks), ("algorithm", "HS256".into())];
            let names = KEY_NAMES.into_iter().zip(named.iter().map(value));
            renders(text, Value::from_pairs(names.chain(numbers).chain(others)))
        };
        let is_rendered = match max_keys {
            // A ring of two keys has the Next key or a Retired one, and never both.
            2 => listed[1..].iter().all(|other| renders_with([&listed[0], other].into_iter().map(value).collect())),
            _ => renders_with(listed.iter().map(value).collect()),
        };

        // The variables add what is in a branch that the stand-ins did not take.
        let named = std::array::from_fn(|index| {
            let paths = variables.iter().filter_map(|path| path.strip_prefix(KEY_NAMES[index])?.strip_prefix('.'));
            let mut fields = named[index].fields();
            fields.0.extend(paths.filter_map(|path| path.split('.').next()).map(str::to_owned));
            fields
        });
        let listed = is_rendered.then(|| listed.iter().map(|key| key.fields()).collect());
        Self { named, listed, reads_list: reads("keys"), reads_jwks: reads("jwks") }
    }

    /// Whether an item of `keys`, other than the Current key, is shown as bare text.
    pub fn lists_bare_text(&self) -> bool {
        self.listed.as_ref().map_or(self.reads_list, |listed| listed[1..].iter().any(Fields::shows_bare_text))
    }
}

#[derive(Debug)]
struct StandIn {
    state: KeyState,
    place: u64,
    asked: Mutex<Fields>,
}

impl StandIn {
    fn new((state, place): (KeyState, u64)) -> Arc<Self> {
        Arc::new(Self { state, place, asked: Mutex::default() })
    }

    fn fields(&self) -> Fields {
        self.asked.lock().map(|asked| asked.clone()).unwrap_or_default()
    }
}

impl Object for StandIn {
    fn get_value(self: &Arc<Self>, field: &Value) -> Option<Value> {
        let (field, kid) = (field.as_str()?, format!("key-{}", self.place));
        let mut asked = self.asked.lock().ok()?;
        if !asked.has_any(&[field]) {
            asked.0.push(field.to_owned());
        }
        let time = |is_set: bool| Value::from(is_set.then_some(TIME));
        Some(match field {
            "kid" | "key" | "pub" | "pkcs1" | "sec1" | "cert" | "transit" => kid.into(),
            "jwk" => {
                let members = ["kty", "kid", "alg", "use", "k", "n", "e", "crv", "x", "y"];
                Value::from_pairs(members.map(|member| (member, kid.as_str())))
            }
            "algorithm" => "HS256".into(),
            "state" => self.state.to_string().into(),
            "serial" => (if self.state == KeyState::Retired { 100 - self.place } else { 100 + self.place }).into(),
            "createdAt" => time(true),
            "activatedAt" => time(self.state != KeyState::Next),
            "retiredAt" | "expiresAt" => time(self.state == KeyState::Retired),
            _ => return None,
        })
    }

    fn enumerate(self: &Arc<Self>) -> Enumerator {
        // Whoever prints a whole key has not asked for its public half.
        Enumerator::Values(KEY_FIELDS.into_iter().filter(|field| *field != "pub").map(Value::from).collect())
    }
}
