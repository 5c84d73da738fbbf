//! How long a token is still good for.

use std::time::{Duration, SystemTime};

use super::IdentityClaims;

impl IdentityClaims {
    /// When the verifier stops accepting this token: at `exp`, or at the end of
    /// [`max_token_age`](crate::VerifierBuilder::max_token_age) if that is sooner.
    pub fn valid_until(&self) -> SystemTime {
        let max_age = self.provenance().max_token_age;
        let too_old_at = max_age.and_then(|age| self.issued_at().checked_add(age));
        too_old_at.map_or(self.expires_at(), |at| at.min(self.expires_at()))
    }

    /// Until `grace` after [`valid_until`](Self::valid_until), by the verifier's clock.
    pub(crate) fn time_left(&self, grace: Duration) -> Duration {
        match self
            .valid_until()
            .duration_since(self.provenance().clock.now())
        {
            Ok(left) => left.saturating_add(grace),
            Err(past) => grace.saturating_sub(past.duration()),
        }
    }

    pub(crate) fn expired_for(&self) -> Duration {
        let now = self.provenance().clock.now();
        now.duration_since(self.valid_until()).unwrap_or_default()
    }
}
