//! The one way for a verified token to leave the crate.

use http::HeaderValue;

use super::IdentityClaims;

impl IdentityClaims {
    /// The value of an `Authorization` header that passes this login on to another service: the
    /// word `Bearer` and the token, wherever in the request that came from.
    ///
    /// Whoever holds it can act as the user until the token expires, so send it only to a service
    /// that you trust. It is marked sensitive, which keeps it out of `Debug` output.
    ///
    /// ```
    /// # use tower_web3auth::{Issuer, testing::LocalIssuer};
    /// # let claims = LocalIssuer::start()?.token(Issuer::Social).claims();
    /// let request = http::Request::get("https://orders.internal/mine")
    ///     .header(http::header::AUTHORIZATION, claims.authorization())
    ///     .body(())?;
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn authorization(&self) -> HeaderValue {
        let value = HeaderValue::try_from([b"Bearer ", self.token()].concat());
        let mut value = value.expect("a verified token holds only base64url and dots");
        value.set_sensitive(true);
        value
    }
}
