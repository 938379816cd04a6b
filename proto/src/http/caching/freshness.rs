//! How long a reply may be used without asking the origin (RFC 9111 §4.2).

use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode, header};

use super::{Directives, storable};
use crate::http::fields;

/// With no word from the origin, a reply is fresh for a tenth of the time that it had gone
/// unchanged, and at most for this long.
const LONGEST_GUESS: Duration = Duration::from_hours(24);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usability {
    Usable,
    /// The reply may be sent, if a revalidation starts too.
    WhileRevalidating,
    Stale,
    /// The reply is fresh, but not fresh enough for this request.
    Refused,
}

/// Freshness depends only on the reply's own dates, so all nodes agree whatever their clocks say.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Freshness {
    pub lifetime: Duration,
    pub directives: Directives,
}

impl Freshness {
    pub fn of(status: StatusCode, headers: &HeaderMap) -> Self {
        let directives = Directives::of_reply(headers);
        let date = || fields::date(headers, header::DATE);
        let between =
            |from: Option<SystemTime>, to: Option<SystemTime>| to?.duration_since(from?).ok();
        let until_expiry = || {
            let expires = fields::date(headers, header::EXPIRES);
            headers
                .contains_key(header::EXPIRES)
                .then(|| between(date(), expires).unwrap_or_default())
        };
        let guess = || {
            let unchanged = between(fields::date(headers, header::LAST_MODIFIED), date())?;
            (directives.public || storable::allows_heuristics(status))
                .then(|| (unchanged / 10).min(LONGEST_GUESS))
        };
        let lifetime =
            directives.s_maxage.or(directives.max_age).or_else(until_expiry).or_else(guess);
        Self { lifetime: lifetime.filter(|_| !directives.no_cache).unwrap_or_default(), directives }
    }

    pub fn usability(&self, age: Duration, request: &Directives) -> Usability {
        let wanted = !request.no_cache
            && request.max_age.is_none_or(|most| age <= most)
            && request.min_fresh.is_none_or(|least| age.saturating_add(least) < self.lifetime);
        let within = |grace| self.is_within(age, grace);
        match (age < self.lifetime, wanted) {
            (true, true) => Usability::Usable,
            (true, false) => Usability::Refused,
            (false, true) if within(request.max_stale) => Usability::Usable,
            (false, true) if within(self.directives.stale_while_revalidate) => {
                Usability::WhileRevalidating
            }
            (false, _) => Usability::Stale,
        }
    }

    /// Whether the reply may stand in for a 500, 502, 503 or 504 (RFC 5861 §4).
    pub fn covers_errors(&self, age: Duration, request: &Directives) -> bool {
        self.is_within(age, request.stale_if_error.or(self.directives.stale_if_error))
    }

    /// Whether the reply may be sent when the origin cannot be reached (§4.2.4).
    pub fn serves_offline(&self, age: Duration) -> bool {
        age < self.lifetime || self.is_within(age, Some(Duration::MAX))
    }

    fn is_within(&self, age: Duration, grace: Option<Duration>) -> bool {
        let Directives { no_cache, must_revalidate, proxy_revalidate, s_maxage, .. } =
            self.directives;
        let never_stale = no_cache || must_revalidate || proxy_revalidate || s_maxage.is_some();
        !never_stale && grace.is_some_and(|grace| age.saturating_sub(self.lifetime) <= grace)
    }
}

/// A reply's age on arrival (§4.2.3). `now` is `None` if the clock cannot be believed.
pub fn initial_age(
    status: StatusCode,
    headers: &HeaderMap,
    round_trip: Duration,
    now: Option<SystemTime>,
) -> Duration {
    let stated = match fields::list(headers, header::AGE).next().map(fields::number) {
        None => Duration::ZERO,
        Some(Some(seconds)) => Duration::from_secs(seconds.min(1 << 31)),
        // An unreadable `Age` means an unknown time in some cache (§4.2.1).
        Some(None) => Freshness::of(status, headers).lifetime,
    };
    let apparent = || now?.duration_since(fields::date(headers, header::DATE)?).ok();
    // `Date` has whole seconds, so a fraction of one shows no age.
    let apparent = Duration::from_secs(apparent().unwrap_or_default().as_secs());
    apparent.max(stated.saturating_add(round_trip))
}

/// How long a redirect may be relied on. A permanent one has no limit unless it states one.
pub fn redirect_lifetime(status: StatusCode, headers: &HeaderMap) -> Option<Duration> {
    let Freshness { lifetime, directives } = Freshness::of(status, headers);
    let is_stated = directives.no_cache
        || directives.max_age.or(directives.s_maxage).is_some()
        || headers.contains_key(header::EXPIRES);
    match directives.no_store {
        true => Some(Duration::ZERO),
        false => (is_stated || !matches!(status.as_u16(), 301 | 308)).then_some(lifetime),
    }
}

/// Makes a reply that a redirect led to last no longer than the redirect.
pub fn limit_lifetime(status: StatusCode, headers: &mut HeaderMap, longest: Duration) {
    let Freshness { lifetime, directives } = Freshness::of(status, headers);
    if lifetime > longest && !directives.private && !directives.no_store {
        let on_error =
            directives.stale_if_error.map(|time| format!(", stale-if-error={}", time.as_secs()));
        fields::set(
            headers,
            header::CACHE_CONTROL,
            format!("max-age={}{}", longest.as_secs(), on_error.unwrap_or_default()),
        );
    }
}
