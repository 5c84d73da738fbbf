//! The `testing` feature.

use tower_web3auth::{Issuer, Verifier, WalletKind, testing::LocalIssuer};

use crate::support::*;

#[tokio::test]
async fn each_kind_of_token_verifies_and_binds_its_users_wallet() {
    let issuer = LocalIssuer::start().unwrap();
    let verifier = issuer
        .builder()
        .allow_wallet_logins("localhost")
        .trust_issuer("https://issuer.test", issuer.jwks_url(Issuer::Custom))
        .build()
        .unwrap();
    for (kind, has_identity) in [
        (Issuer::Social, true),
        (Issuer::Unified, true),
        (Issuer::Custom, true),
        (Issuer::External, false),
        (Issuer::WalletLogin, false),
    ] {
        let (token, other) = (issuer.token(kind).user("a@example.com"), issuer.token(kind));
        let claims = verifier.verify(&token.sign()).await.unwrap();
        assert_eq!(
            (claims.issuer(), claims.evm_address()),
            (kind, Some(token.evm_address()))
        );
        assert_ne!(token.evm_address(), other.evm_address());
        assert_eq!(claims.email(), has_identity.then_some("a@example.com"));
        assert_eq!(
            claims.solana_address(),
            has_identity.then_some(token.solana_address())
        );
        assert_eq!(
            claims.require_public_key(&token.public_key()).is_ok(),
            has_identity
        );
        assert_eq!(
            verdict(&verifier, &token.expired().sign()).await,
            "expired_token"
        );
        assert_eq!(
            verdict(&verifier, &other.foreign().sign()).await,
            "wrong_audience"
        );
    }
}

#[tokio::test]
async fn claims_can_be_changed_and_a_verifier_outlives_its_issuer() {
    let issuer = LocalIssuer::start().unwrap();
    let token = issuer
        .token(Issuer::Social)
        .claim("plan", 3)
        .without_claim("email");
    let (verifier, token) = (issuer.verifier(), token.expires_in(MINUTE).sign());
    drop(issuer);
    let claims = verifier.verify(&token).await.unwrap();
    assert_eq!((claims.claim("plan"), claims.email()), (Some(3), None));
    assert_eq!(claims.expires_at(), claims.issued_at() + MINUTE + SECOND);
}

#[tokio::test]
async fn keys_rotate_and_are_withdrawn() {
    let issuer = LocalIssuer::start().unwrap();
    let (verifier, first) = (issuer.verifier(), issuer.token(Issuer::Social).sign());
    for _ in 0..3 {
        issuer.rotate_keys();
        assert_eq!(
            verdict(&verifier, &issuer.token(Issuer::Social).sign()).await,
            "ok"
        );
        assert_eq!(verdict(&verifier, &first).await, "ok");
    }
    issuer.withdraw_old_keys();
    verifier.refresh().await.unwrap();
    assert_eq!(verdict(&verifier, &first).await, "unknown_key");
}

#[tokio::test]
async fn only_its_own_keys_accept_its_tokens() {
    let (issuer, other) = (LocalIssuer::start().unwrap(), LocalIssuer::start().unwrap());
    let token = issuer.token(Issuer::Unified).sign();
    assert_eq!(verdict(&other.verifier(), &token).await, "unknown_key");
    for (key, expected) in [
        (issuer.verification_key(), "ok"),
        (other.verification_key(), "bad_signature"),
    ] {
        let verifier = Verifier::builder(issuer.client_id())
            .verification_key(key)
            .build();
        assert_eq!(code(&at_once(&verifier.unwrap(), &token)), expected);
    }
}

#[test]
fn any_token_gives_its_claims_without_a_runtime() {
    let issuer = LocalIssuer::start().unwrap();
    for kind in [
        Issuer::Social,
        Issuer::External,
        Issuer::Unified,
        Issuer::WalletLogin,
        Issuer::Custom,
    ] {
        let token = issuer.token(kind).user("a");
        let claims = token.claims();
        assert_eq!(
            (claims.issuer(), claims.account()),
            (kind, Some(token.evm_address().into()))
        );
    }
    let own = issuer
        .token(Issuer::Custom)
        .claim("iss", "https://own.test");
    assert_eq!(own.claims().issuer_name(), "https://own.test");
}

#[test]
#[should_panic(expected = "the token has expired")]
fn a_refused_token_gives_no_claims() {
    let _ = LocalIssuer::start()
        .unwrap()
        .token(Issuer::Social)
        .expired()
        .claims();
}

#[test]
fn v11_tokens_come_as_social_logins_wallet_logins_and_with_linked_wallets() {
    let issuer = LocalIssuer::start().unwrap();
    let social = issuer.token(Issuer::Unified).user("a");
    let claims = social.claims();
    assert_eq!(
        [
            claims.auth_connection(),
            claims.auth_connection_id(),
            claims.grouped_auth_connection_id(),
            claims.user_id()
        ],
        ["google", "web3auth", "web3auth-google-sapphire-devnet", "a"].map(Some)
    );

    let external = issuer.token(Issuer::Unified).user("b").external_wallet();
    let claims = external.claims();
    let [wallet] = claims.wallets() else { panic!() };
    assert_eq!((wallet.kind(), claims.email()), (WalletKind::Address, None));
    assert_eq!(claims.account(), Some(external.evm_address().into()));

    let linked = social.clone().linked_wallet(external.evm_address());
    let claims = linked.linked_wallet(external.solana_address()).claims();
    assert!(claims.require_owned(external.evm_address()).is_ok());
    assert!(claims.require_owned(external.solana_address()).is_ok());
    assert_eq!(claims.account(), Some(social.evm_address().into()));
}
