//! What a handler can read from verified claims.

use serde::Deserialize;
use serde_json::{Value, json};
use tower_web3auth::{IdentityClaims, Issuer};

use crate::{support::*, wallets::*};

async fn claims(changes: Value) -> IdentityClaims {
    let signer = Signer::new("k");
    let verifier = StubClient::serving(&[&signer])
        .builder()
        .also_client_id("second");
    verifier
        .build()
        .unwrap()
        .verify(&signer.token(changes))
        .await
        .unwrap()
}

fn everything(iss: &str) -> Value {
    json!({
        "iss": iss, "nbf": NOW - 5, "sub": "secret-sub", "nonce": "secret-nonce",
        "userId": "secret-id", "authConnection": "secret-method",
        "authConnectionId": "secret-connection", "groupedAuthConnectionId": "secret-group",
        "email": "secret@example.com", "name": "secret \"Zoë\"", "profileImage": "secret.png",
        "plan": { "tier": "secret-pro" },
        "wallets": [app_key(SECP256K1_KEY, "secp256k1"), { "address": SOLANA }],
    })
}

#[tokio::test]
async fn every_known_claim_has_an_accessor() {
    let claims = claims(everything(UNIFIED)).await;
    assert_eq!(
        (claims.issuer(), claims.issuer_name()),
        (Issuer::Unified, UNIFIED)
    );
    assert_eq!(claims.issued_at(), unix(NOW - 60));
    assert_eq!(claims.expires_at(), unix(NOW + 3600));
    assert_eq!(claims.not_before(), Some(unix(NOW - 5)));
    assert_eq!(claims.subject(), Some("secret-sub"));
    assert_eq!(claims.nonce(), Some("secret-nonce"));
    assert_eq!(claims.user_id(), Some("secret-id"));
    assert_eq!(claims.auth_connection(), Some("secret-method"));
    assert_eq!(claims.auth_connection_id(), Some("secret-connection"));
    assert_eq!(claims.grouped_auth_connection_id(), Some("secret-group"));
    assert_eq!(claims.email(), Some("secret@example.com"));
    assert_eq!(claims.name(), Some("secret \"Zoë\""));
    assert_eq!(claims.profile_image(), Some("secret.png"));
}

#[tokio::test]
async fn old_names_stand_in_for_new_ones_that_are_absent() {
    for (new, expected) in [
        (json!("new"), "new"),
        (json!(null), "old"),
        (json!(7), "old"),
        (json!(""), "old"),
    ] {
        let claims = claims(json!({
            "verifierId": "old", "verifier": "old", "aggregateVerifier": "old",
            "userId": new, "authConnectionId": new, "groupedAuthConnectionId": new,
        }))
        .await;
        let read = [
            claims.user_id(),
            claims.auth_connection_id(),
            claims.grouped_auth_connection_id(),
        ];
        assert_eq!(read, [Some(expected); 3]);
    }
}

#[tokio::test]
async fn any_other_claim_is_read_into_the_users_type() {
    #[derive(Debug, PartialEq, Deserialize)]
    struct Plan {
        tier: String,
    }
    let claims = claims(json!({ "plan": { "tier": "pro" }, "nothing": null })).await;
    assert_eq!(claims.claim("plan"), Some(Plan { tier: "pro".into() }));
    assert_eq!(claims.claim::<u32>("plan"), None);
    assert_eq!(claims.claim::<Value>("nothing"), None);
    assert_eq!(claims.claim::<Value>("absent"), None);
}

#[tokio::test]
async fn the_claims_tell_which_client_id_matched() {
    assert_eq!(claims(json!({})).await.audience(), CLIENT_ID);
    assert_eq!(
        claims(json!({ "aud": ["x", "second"] })).await.audience(),
        "second"
    );
}

#[tokio::test]
async fn claims_serialize_in_a_fixed_form() {
    let expected = json!({
        "issuer": "social", "iss": SOCIAL, "aud": CLIENT_ID,
        "iat": NOW - 60, "exp": NOW + 3600, "nbf": NOW - 5,
        "sub": "secret-sub", "nonce": "secret-nonce", "userId": "secret-id",
        "authConnection": "secret-method", "authConnectionId": "secret-connection",
        "groupedAuthConnectionId": "secret-group", "email": "secret@example.com",
        "name": "secret \"Zoë\"", "profileImage": "secret.png",
        "wallets": [
            { "kind": "app_key", "address": EVM, "public_key": SECP256K1_KEY, "curve": "secp256k1" },
            { "kind": "address", "address": SOLANA, "public_key": null, "curve": null },
        ],
    });
    assert_eq!(json!(claims(everything(SOCIAL)).await), expected);
}

#[tokio::test]
async fn an_external_token_shows_addresses_and_nothing_else_by_any_route() {
    let claims = claims(everything(EXTERNAL)).await;
    for name in everything(EXTERNAL).as_object().unwrap().keys() {
        assert_eq!(claims.claim::<Value>(name), None, "{name}");
    }
    let serialized = json!(claims).to_string();
    assert!(
        !serialized.contains("secret") && !serialized.contains(SECP256K1_KEY),
        "{serialized}"
    );
    assert_eq!(claims.evm_address(), None);
    assert_eq!(claims.solana_address(), SOLANA.parse().ok());
}

#[tokio::test]
async fn debug_output_holds_nothing_personal() {
    let claims = claims(everything(SOCIAL)).await;
    let debug = format!("{claims:?} {:?}", claims.wallets());
    assert_says(&debug, "Social");
    for personal in ["secret", EVM, SOLANA, SECP256K1_KEY] {
        assert!(!debug.contains(personal), "{debug}");
    }
}

#[test]
fn the_authorization_header_holds_the_token_and_is_sensitive() {
    let signer = Signer::new("k");
    let (verifier, token) = (offline(&signer).build().unwrap(), signer.valid());
    for _first_and_cached in 0..2 {
        let header = at_once(&verifier, &token).unwrap().authorization();
        assert_eq!(header, format!("Bearer {token}"));
        assert_eq!(format!("{header:?}"), "Sensitive");
    }
}
