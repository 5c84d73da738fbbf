//! Lets a page on another origin make gRPC-Web calls.

use http::{HeaderName, HeaderValue, Method};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};

pub fn cors(origin: Option<HeaderValue>) -> CorsLayer {
    CorsLayer::new()
        .allow_origin(AllowOrigin::list(origin))
        .allow_methods([Method::POST])
        .allow_headers(AllowHeaders::mirror_request())
        // A refusal comes in these headers, which a page cannot read otherwise.
        .expose_headers(["grpc-status", "grpc-message"].map(HeaderName::from_static))
}
