//! The one table of what clients are told. All of it is fixed at compile time, so nothing from a
//! request can be echoed.

use http::StatusCode;

#[derive(Debug)]
pub(crate) struct Wire {
    pub(crate) code: &'static str,
    pub(crate) status: StatusCode,
    pub(crate) grpc_status: u16,
    /// ASCII without `"` or `\`, since it is placed in JSON and in a quoted header parameter as is.
    pub(crate) message: &'static str,
    /// Leads with the code, since gRPC has no other place for it that every client shows.
    pub(crate) grpc_message: &'static str,
    pub(crate) json: &'static str,
    pub(crate) challenge: Option<&'static str>,
}

macro_rules! table {
    ($($(#[$attribute:meta])* $name:ident: $code:literal, $status:ident, $grpc:ident, $challenge:tt, $message:literal;)*) => {
        $($(#[$attribute])* pub(crate) static $name: Wire = wire!($code, $status, $grpc, $challenge, $message);)*

        #[cfg(test)]
        static ALL: &[&Wire] = &[$(&$name),*];
    };
}

macro_rules! wire {
    ($code:literal, $status:ident, $grpc:ident, $challenge:tt, $message:expr) => {
        Wire {
            code: $code,
            status: StatusCode::$status,
            grpc_status: $grpc,
            message: $message,
            grpc_message: concat!($code, ": ", $message),
            json: concat!(
                r#"{"error":""#,
                $code,
                r#"","error_description":""#,
                $message,
                r#""}"#
            ),
            challenge: challenge!($challenge, $message),
        }
    };
}

/// One reply for each pair of a place where a token was and a form that was expected.
macro_rules! misplaced {
    ([$($found:literal),*], $forms:tt) => { [$(misplaced!($found, $forms)),*] };
    ($found:literal, [$($form:literal),*]) => {
        [$(wire!(
            "missing_token", UNAUTHORIZED, UNAUTHENTICATED, bare,
            concat!("a token is in ", $found, ", but this server expects ", $form)
        )),*]
    };
}

macro_rules! challenge {
    (none, $message:expr) => {
        None
    };
    (bare, $message:expr) => {
        Some("Bearer")
    };
    ($error:literal, $message:expr) => {
        Some(concat!(
            "Bearer error=\"",
            $error,
            "\", error_description=\"",
            $message,
            "\""
        ))
    };
}

impl Wire {
    /// The JSON members of an error in the Connect protocol, without braces.
    pub(crate) fn connect_members(&self) -> String {
        let code = match self.grpc_status {
            INVALID_ARGUMENT => "invalid_argument",
            PERMISSION_DENIED => "permission_denied",
            UNAVAILABLE => "unavailable",
            UNAUTHENTICATED => "unauthenticated",
            _ => "internal",
        };
        format!(r#""code":"{code}","message":"{}""#, self.grpc_message)
    }
}

const INVALID_ARGUMENT: u16 = 3;
const PERMISSION_DENIED: u16 = 7;
const INTERNAL: u16 = 13;
const UNAVAILABLE: u16 = 14;
const UNAUTHENTICATED: u16 = 16;

table! {
    MISSING_TOKEN: "missing_token", UNAUTHORIZED, UNAUTHENTICATED, bare,
        "the request has no identity token";
    TOKEN_WITHOUT_BEARER: "missing_token", UNAUTHORIZED, UNAUTHENTICATED, bare,
        "the Authorization header must be the word Bearer, a space, and then the token";
    COOKIE_FROM_ANOTHER_ORIGIN: "missing_token", UNAUTHORIZED, UNAUTHENTICATED, bare,
        "the cookie is not read, since the request came from another origin or through a proxy that rewrites Host; send the token in a header, or name the origin in trust_origin";
    AMBIGUOUS_TOKEN: "ambiguous_token", BAD_REQUEST, UNAUTHENTICATED, "invalid_request",
        "the request has more than one token";
    PLACEHOLDER_TOKEN: "malformed_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the front end sent no token, only a JavaScript placeholder";
    UNEXPANDED_TOKEN: "malformed_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the client sent a variable's name and not its value";
    QUOTED_TOKEN: "malformed_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token is in quotes or brackets; send it without them";
    TOKEN_IN_JSON: "malformed_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token is inside a JSON object; send only its idToken";
    DOUBLED_BEARER: "malformed_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token has one Bearer too many in front of it";
    PERCENT_ENCODED_TOKEN: "malformed_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token is percent-encoded; send it as it is";
    SPACED_TOKEN: "malformed_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token has a space or a line break in it";
    TOKEN_AMID_TEXT: "malformed_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token has other text before or after it";
    ACCESS_TOKEN: "malformed_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "this is an access token; send the identity token";
    OTHER_KIND_OF_TOKEN: "malformed_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "this is another kind of token; send the identity token";
    MALFORMED_TOKEN: "malformed_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token is not a well-formed identity token";
    TOKEN_TOO_LARGE: "token_too_large", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token is larger than 16 KiB";
    TOKEN_TOO_LARGE_FOR_COOKIE: "token_too_large", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token is too large for a cookie; send it in the Authorization header";
    UNSUPPORTED_ALGORITHM: "unsupported_algorithm", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token is not signed with ES256";
    UNTRUSTED_ISSUER: "untrusted_issuer", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token's issuer is not trusted";
    WRONG_AUDIENCE: "wrong_audience", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token was issued for another application";
    EXPIRED_TOKEN: "expired_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token has expired";
    TOKEN_TOO_OLD: "expired_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token is older than this server accepts";
    TOKEN_NOT_YET_VALID: "token_not_yet_valid", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token is not valid yet";
    UNKNOWN_KEY: "unknown_key", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token names a key that its issuer does not publish";
    UNREADABLE_KEY: "unknown_key", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token names a key that this server cannot use";
    BAD_SIGNATURE: "bad_signature", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "the token's signature does not verify";
    REVOKED_TOKEN: "revoked_token", UNAUTHORIZED, UNAUTHENTICATED, "invalid_token",
        "this login has been ended; log in again";
    FORBIDDEN: "forbidden", FORBIDDEN, PERMISSION_DENIED, "insufficient_scope",
        "this login may not make this request";
    WALLET_NOT_OWNED: "wallet_not_owned", FORBIDDEN, PERMISSION_DENIED, "insufficient_scope",
        "the wallet does not belong to this login";
    MALFORMED_WALLET: "malformed_wallet", BAD_REQUEST, INVALID_ARGUMENT, none,
        "the wallet key or address is not valid";
    WRONG_CHECKSUM: "malformed_wallet", BAD_REQUEST, INVALID_ARGUMENT, none,
        "the address's mixed case is not its EIP-55 checksum, so it may be mistyped";
    KEYS_UNAVAILABLE: "keys_unavailable", SERVICE_UNAVAILABLE, UNAVAILABLE, none,
        "the issuer's keys are unavailable; try again shortly";
    SIGNATURE_UNCHECKED: "keys_unavailable", SERVICE_UNAVAILABLE, UNAVAILABLE, none,
        "the token's signature could not be checked; try again shortly";
    AUTHORIZATION_UNAVAILABLE: "authorization_unavailable", SERVICE_UNAVAILABLE, UNAVAILABLE, none,
        "access could not be checked; try again shortly";
    #[cfg_attr(not(feature = "axum"), allow(dead_code))]
    MISSING_PATH_PARAMETER: "missing_path_parameter", INTERNAL_SERVER_ERROR, INTERNAL, none,
        "this route asks for an Owned wallet but needs exactly one path parameter called address";
    MISSING_LAYER: "missing_layer", INTERNAL_SERVER_ERROR, INTERNAL, none,
        "a handler or access rule needs claims but is not behind Web3AuthLayer";
    BODY_LAYER_OUTSIDE: "missing_layer", INTERNAL_SERVER_ERROR, INTERNAL, none,
        "EndRequestBodyLayer is not behind Web3AuthLayer; put it last in the tuple of layers";
}

/// In the order of `FoundIn`, and then of `ExpectedForm`.
pub(crate) static MISPLACED: [[Wire; 7]; 5] = misplaced!(
    [
        "the Authorization header",
        "a cookie",
        "a WebSocket subprotocol",
        "another header",
        "the URL"
    ],
    [
        "the Authorization header, with the word Bearer, a space, and then the token",
        "it in the one header that it names",
        "it in the one cookie that it names",
        "it in its login cookie",
        "it in the one query parameter that it names",
        "a single subprotocol, made of its prefix and then the token",
        "it in a place of its own"
    ]
);

#[cfg(test)]
mod tests {
    use super::{ALL, MISPLACED};

    #[test]
    fn every_message_fits_json_and_an_rfc_6750_parameter() {
        for wire in ALL.iter().copied().chain(MISPLACED.iter().flatten()) {
            let allowed = |byte| matches!(byte, 0x20..=0x21 | 0x23..=0x5b | 0x5d..=0x7e);
            assert!(wire.message.bytes().all(allowed), "{}", wire.code);
            let json: serde_json::Value = serde_json::from_str(wire.json).unwrap();
            assert_eq!(json["error"], wire.code);
            assert_eq!(json["error_description"], wire.message);
        }
    }
}
