//! A Rust client that sends a token with every call.

use tonic::{
    Request,
    metadata::{AsciiMetadataValue, errors::InvalidMetadataValue},
    service::{Interceptor, interceptor::InterceptedService},
    transport::Channel,
};

use super::generated::wallets_client::WalletsClient;

pub fn logged_in(
    channel: Channel,
    token: &str,
) -> Result<
    WalletsClient<InterceptedService<Channel, impl Interceptor + use<>>>,
    InvalidMetadataValue,
> {
    let mut bearer: AsciiMetadataValue = format!("Bearer {token}").parse()?;
    // This keeps the token out of `Debug` output.
    bearer.set_sensitive(true);
    let add_token = move |mut request: Request<()>| {
        let metadata = request.metadata_mut();
        metadata.insert("authorization", bearer.clone());
        Ok(request)
    };
    Ok(WalletsClient::with_interceptor(channel, add_token))
}
