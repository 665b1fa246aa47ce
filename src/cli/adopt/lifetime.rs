//! Sets `ttl`, and what depends on it, from the tokens that an app's keys have signed.

use jiff::Timestamp;
use keywheel_api::{Duration, JwtSecretPolicySpec, Rotation, validate::MAX_RETENTION};

use super::{guess::Guess, token::Token};

const HOUR: u32 = 3_600;
const DAY: u32 = 24 * HOUR;
const LONGEST_TTL: u32 = 3_650 * DAY;
const USUAL_INTERVAL_DAYS: u32 = 30;

/// A token that one of the imported keys has signed.
pub struct SignedToken<'a> {
    pub token: &'a Token,
    /// The entry that it is in. It is absent if the token came from `--token`.
    pub entry: Option<&'a str>,
}

impl SignedToken<'_> {
    fn name(&self) -> String {
        self.entry.map_or("--token".into(), |entry| format!("the token in {entry}"))
    }

    /// How long such a token lives, in seconds. If it does not say when it was issued, that is at least what it has left.
    fn lifetime(&self, now: Timestamp) -> Option<u32> {
        let seconds =
            self.token.expires_at?.saturating_sub(self.token.issued_at.unwrap_or(i64::MAX).min(now.as_second()));
        let seconds = u32::try_from(seconds.min(LONGEST_TTL.into())).ok().filter(|seconds| *seconds > 0)?;
        Some(if self.token.issued_at.is_some() && seconds < DAY { seconds } else { seconds.next_multiple_of(HOUR) })
    }
}

impl Guess {
    pub(super) fn fit_ttl(&mut self, tokens: &[SignedToken], now: Timestamp) {
        let usual = self.spec.ttl.seconds();
        // Only a token that a person has chosen, and that shows its whole life, is a reason to go below the default.
        let may_set = |signed: &SignedToken, seconds: u32| {
            seconds > usual || (signed.entry.is_none() && signed.token.issued_at.is_some())
        };
        let lifetimes = tokens.iter().filter_map(|signed| Some((signed.lifetime(now)?, signed)));
        let longest = lifetimes.max_by_key(|(seconds, signed)| (*seconds, signed.entry.is_none()));
        match longest.filter(|(seconds, signed)| may_set(signed, *seconds)) {
            Some((seconds, signed)) => {
                set_ttl(&mut self.spec, seconds);
                self.notes.push(format!(
                    "No token lives longer than {}, the life of {}. If a refresh token does, give it to --token.",
                    self.spec.ttl,
                    signed.name()
                ));
            }
            None => self.notes.push(format!(
                "No token lives longer than {}. If one does, refresh tokens and sessions included, give it to --token.",
                self.spec.ttl
            )),
        }
        self.warnings.extend(tokens.iter().filter_map(|signed| warning(signed, now)));
        self.warnings.dedup();
    }
}

fn warning(signed: &SignedToken, now: Timestamp) -> Option<String> {
    let name = signed.name();
    let end = signed.token.expires_at.map(|at| Timestamp::from_second(at.max(0)).unwrap_or(Timestamp::MAX));
    Some(match end {
        None => format!(
            "The key signed {name}, which has no exp. No ttl covers that, so the token will be refused once the key has \
             expired. Replace such tokens before you resume the policy."
        ),
        Some(end) if end.duration_since(now).as_secs() > LONGEST_TTL.into() => format!(
            "The key signed {name}, whose exp is {end:.0}. That is beyond the longest ttl, so the token will be refused once \
             the key has expired. Replace such tokens before you resume the policy."
        ),
        Some(end) if signed.entry.is_some() && end > now => format!(
            "The key signed {name}, whose exp is {end:.0}. keywheel does not renew it, and a revocation ends it. To have \
             old keys expire sooner, replace it with a short-lived token, and then lower ttl."
        ),
        Some(_) => return None,
    })
}

fn set_ttl(spec: &mut JwtSecretPolicySpec, seconds: u32) {
    spec.ttl = spelt(seconds);
    if seconds > spec.max_retention.seconds() {
        spec.max_retention = spec.ttl.clone();
        spec.allow_long_retention = (seconds > MAX_RETENTION).then_some(true);
    }
}

/// Rotates less often if the usual schedule would leave more Retired keys than the app has `room` for.
pub fn fit_interval(spec: &mut JwtSecretPolicySpec, room: Option<usize>) {
    // An app with no room at all is to be given a second key.
    let room = room.and_then(|room| u32::try_from(room.max(1)).ok()).unwrap_or(spec.max_keys.unsigned_abs() - 1);
    let days = (spec.ttl.seconds().div_ceil(DAY) + 1).div_ceil(room);
    if days > USUAL_INTERVAL_DAYS {
        let interval = Some(spelt((days * DAY).min(LONGEST_TTL)));
        spec.rotation = Some(Rotation { interval, ..Rotation::default() });
    }
}

fn spelt(seconds: u32) -> Duration {
    match seconds > DAY && seconds.is_multiple_of(DAY) {
        true => format!("{}d", seconds / DAY).parse().expect("it is at most the longest duration"),
        false => Duration::from_seconds(seconds),
    }
}
