//! Claims from a gRPC request, and errors as a `Status`.

use tonic::{Request, Status, server::NamedService};

use crate::{
    claims::IdentityClaims,
    error::{AuthError, WalletError},
    layer::{
        AllowPreflight, Authorize, EndRequestBody, Web3Auth, extensions::required_claims_in, grpc,
    },
};

/// # Tonic
impl IdentityClaims {
    /// The claims that the layer put in a gRPC request.
    ///
    /// ```
    /// use tonic::{Request, Response, Status};
    /// use tower_web3auth::IdentityClaims;
    ///
    /// async fn withdraw(request: Request<String>) -> Result<Response<()>, Status> {
    ///     let claims = IdentityClaims::from_grpc(&request)?;
    ///     claims.require_address(request.get_ref())?;
    ///     Ok(Response::new(()))
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// A guest gets `missing_token`, or the error of the bad token that the guest sent. If the
    /// service is not behind the layer, the error is `missing_layer`.
    pub fn from_grpc<T>(request: &Request<T>) -> Result<Self, AuthError> {
        required_claims_in(request.extensions())
    }
}

/// Lets one guarded service be added to a server beside open ones.
impl<S: NamedService> NamedService for Web3Auth<S> {
    const NAME: &'static str = S::NAME;
}

impl<S: NamedService> NamedService for AllowPreflight<S> {
    const NAME: &'static str = S::NAME;
}

impl<S: NamedService> NamedService for Authorize<S> {
    const NAME: &'static str = S::NAME;
}

impl<S: NamedService> NamedService for EndRequestBody<S> {
    const NAME: &'static str = S::NAME;
}

/// The error becomes the status's source. The layer finds it there, and puts it in the response's
/// extensions.
impl From<AuthError> for Status {
    fn from(error: AuthError) -> Self {
        grpc::status_of(error)
    }
}

impl From<WalletError> for Status {
    fn from(error: WalletError) -> Self {
        AuthError::from(error).into()
    }
}
