//! The account of a login, and wallets as proofs.

use axum::{Router, routing};
use serde_json::{Value, json};
use tower_web3auth::{Address, EvmAddress, Owned, SolanaAddress, StarknetAddress};

use crate::{
    support::{web::*, *},
    wallets::*,
};

#[test]
fn the_account_is_the_app_key_whatever_else_the_token_holds() {
    let (secp256k1, ed25519) = (
        app_key(SECP256K1_KEY, "secp256k1"),
        app_key(ED25519_KEY, "ed25519"),
    );
    let threshold = json!({ "public_key": THRESHOLD_KEY, "type": "web3auth_threshold_key", "curve": "secp256k1" });
    let [linked, starknet] = [OTHER_EVM, STARKNET].map(|address| json!({ "address": address }));
    let damaged = app_key(&format!("02{:064x}", 5), "secp256k1");
    let signer = Signer::new("k");
    let verifier = offline(&signer).allow_threshold_keys().build().unwrap();
    for (wallets, expected) in [
        (
            json!([linked, threshold, ed25519, damaged, secp256k1]),
            Some(EVM),
        ),
        (json!([linked, threshold, ed25519]), Some(SOLANA)),
        (json!([threshold, starknet, linked]), Some(STARKNET)),
        (json!([threshold]), None),
        (Value::Null, None),
    ] {
        for iss in [SOCIAL, UNIFIED] {
            let token = signer.token(json!({ "iss": iss, "wallets": wallets }));
            let account = at_once(&verifier, &token).unwrap().account();
            assert_eq!(account, expected.map(|text| text.parse().unwrap()));
        }
    }
}

#[test]
fn a_linked_wallet_is_never_the_account_of_a_user_whose_app_keys_cannot_be_read() {
    let linked = json!({ "address": OTHER_EVM, "type": "ethereum" });
    for unreadable in [
        app_key(&format!("02{:064x}", 5), "secp256k1"),
        app_key(&format!("04{:0128x}", 5), "secp256k1"),
        app_key(&format!("02{:062x}", 0), "ed25519"),
        app_key("zz", "secp256k1"),
        app_key(SECP256K1_KEY, "ed25519"),
        app_key(SECP256K1_KEY, "p256"),
        json!({ "type": "web3auth_app_key" }),
        json!({ "type": "web3auth_app_key", "public_key": SECP256K1_KEY, "curve": 7 }),
        json!({ "type": "web3auth_app_key", "public_key": null, "curve": "secp256k1" }),
        json!({ "public_key": SECP256K1_KEY, "curve": "secp256k1" }),
        json!({ "type": 7, "public_key": SECP256K1_KEY, "curve": "secp256k1" }),
        json!({ "type": "future_key", "public_key": SECP256K1_KEY, "curve": "secp256k1" }),
    ] {
        for wallets in [json!([unreadable, linked]), json!([linked, unreadable])] {
            let claims = holding(wallets);
            assert_eq!(claims.account(), None, "{unreadable}");
            assert_eq!(outcome(claims.require_address(OTHER_EVM)), "ok");
        }
        let other_key = app_key(ED25519_KEY, "ed25519");
        let claims = holding(json!([linked, unreadable, other_key]));
        assert_eq!(claims.account(), SOLANA.parse().ok(), "{unreadable}");
    }
}

#[test]
fn a_users_own_addresses_are_the_app_keys_or_else_the_account() {
    let secp256k1 = app_key(SECP256K1_KEY, "secp256k1");
    let ed25519 = app_key(ED25519_KEY, "ed25519");
    let threshold = json!({ "public_key": THRESHOLD_KEY, "type": "web3auth_threshold_key" });
    let [linked, starknet] = [OTHER_EVM, STARKNET].map(|address| json!({ "address": address }));
    let signer = Signer::new("k");
    let verifier = offline(&signer).allow_threshold_keys().build().unwrap();
    for (wallets, expected) in [
        (
            json!([linked, threshold, ed25519, secp256k1]),
            &[SOLANA, EVM][..],
        ),
        (json!([secp256k1, linked, secp256k1]), &[EVM]),
        (json!([threshold, starknet, linked]), &[STARKNET]),
        (json!([linked, app_key("zz", "secp256k1")]), &[]),
        (Value::Null, &[]),
    ] {
        let claims = at_once(&verifier, &signer.token(json!({ "wallets": wallets }))).unwrap();
        let own: Vec<String> = claims.own_addresses().map(|own| own.to_string()).collect();
        assert_eq!(own, expected, "{wallets}");
    }
}

#[test]
fn a_key_without_a_curve_is_read_by_its_length_on_every_request() {
    let signer = Signer::new("k");
    let forms = |key: &str, curve| {
        let bare = json!({ "type": "web3auth_app_key", "public_key": key });
        let null = json!({ "type": "web3auth_app_key", "public_key": key, "curve": null });
        [app_key(key, curve), bare, null]
    };
    let [secp256k1, ed25519] = [(SECP256K1_KEY, "secp256k1"), (ED25519_KEY, "ed25519")]
        .map(|(key, curve)| forms(key, curve));
    let expected = json!(holding(json!([ed25519[0], secp256k1[0]])));
    // Too small to keep a token whole, so a repeat reads its wallets from their remembered places.
    let verifier = offline(&signer).cache_bytes(4096).build().unwrap();
    for (first, second) in (0..9).map(|n| (&ed25519[n / 3], &secp256k1[n % 3])) {
        let token = signer.token(json!({ "wallets": [first, second] }));
        for _ in 0..3 {
            let claims = at_once(&verifier, &token).unwrap();
            assert_eq!(claims.account(), EVM.parse().ok(), "{first} {second}");
            assert_eq!(outcome(claims.require_address(SOLANA)), "ok");
            assert_eq!(outcome(claims.require_public_key(SECP256K1_KEY)), "ok");
            assert_eq!(json!(claims), expected);
        }
    }
}

#[test]
fn an_address_is_the_account_beside_entries_that_are_no_app_keys() {
    let claims = holding(json!([
        null,
        { "address": "cosmos1", "type": "future_chain" },
        { "address": EVM, "public_key": SECP256K1_KEY },
    ]));
    assert_eq!(claims.account(), EVM.parse().ok());
}

#[test]
fn a_proof_for_one_chain_converts_into_a_proof_for_any() {
    let texts = [EVM, SOLANA, STARKNET];
    let claims = holding(json!(texts.map(|address| json!({ "address": address }))));
    macro_rules! widened {
        ($text:ident as $kind:ty) => {
            Owned::<Address>::from(
                claims
                    .require_owned($text.parse::<$kind>().unwrap())
                    .unwrap(),
            )
        };
    }
    let proofs = [
        widened!(EVM as EvmAddress),
        widened!(SOLANA as SolanaAddress),
        widened!(STARKNET as StarknetAddress),
    ];
    assert_eq!(proofs.map(|proof| proof.address().to_string()), texts);
}

#[test]
fn only_a_held_address_becomes_a_proof() {
    let claims = holding(json!([app_key(SECP256K1_KEY, "secp256k1"), { "address": SOLANA }]));
    let (evm, solana): (EvmAddress, SolanaAddress) =
        (EVM.parse().unwrap(), SOLANA.parse().unwrap());
    let owned: Owned<EvmAddress> = claims.require_owned(evm).unwrap();
    assert_eq!(
        (owned.address(), &*format!("{owned:?}")),
        (evm, "Owned(..)")
    );
    assert_eq!(claims.require_owned(solana).unwrap().address(), solana);
    assert_eq!(
        claims.require_owned(Address::from(evm)).unwrap().address(),
        evm.into()
    );
    let other = claims.require_owned(OTHER_EVM.parse::<EvmAddress>().unwrap());
    assert_eq!(other.unwrap_err().code(), "wallet_not_owned");
}

#[cfg(feature = "alloy")]
#[test]
fn alloys_address_converts_and_becomes_a_proof() {
    let claims = holding(json!([app_key(SECP256K1_KEY, "secp256k1")]));
    let theirs: alloy_primitives::Address = EVM.parse().unwrap();
    let owned: Owned<EvmAddress> = claims.require_owned(theirs).unwrap();
    assert_eq!(alloy_primitives::Address::from(owned.address()), theirs);
    assert!(
        claims
            .require_owned(alloy_primitives::Address::ZERO)
            .is_err()
    );
    // What the manual says of letter case.
    assert_eq!(
        [json!(owned.address()), json!(theirs.to_string())],
        [EVM; 2]
    );
    assert_eq!(format!("{theirs:?}"), EVM.to_lowercase());
}

#[tokio::test]
async fn the_extractor_checks_the_path_parameter_called_address() {
    macro_rules! show {
        ($kind:ty) => {
            routing::get(async |wallet: Owned<$kind>| wallet.address().to_string())
        };
    }
    let routes = Router::new()
        .route("/evm/{shop}/{address}/{order}", show!(EvmAddress))
        .route("/solana/{address}", show!(SolanaAddress))
        .route("/starknet/{address}", show!(StarknetAddress))
        .route("/any/{address}", show!(Address))
        .route("/misnamed/{wallet}", show!(Address))
        .route("/none", show!(Address))
        .nest(
            "/twice/{address}",
            Router::new().route("/{address}", show!(Address)),
        );
    let (layer, signer) = offline_layer();
    let (app, bare) = (
        serve(routes.clone().layer(layer.optional())).await,
        serve(routes).await,
    );
    let wallets = [EVM, SOLANA, STARKNET].map(|address| json!({ "address": address }));
    let token = signer.token(json!({ "wallets": wallets }));
    for (path, status, says) in [
        (
            format!("/evm/{OTHER_EVM}/{}/7", EVM.to_lowercase()),
            200,
            EVM,
        ),
        (format!("/evm/1/{ODD_CASE}/7"), 200, EVM),
        (format!("/any/{ODD_CASE}"), 200, EVM),
        (format!("/solana/{SOLANA}"), 200, SOLANA),
        (format!("/starknet/{STARKNET}"), 200, STARKNET),
        (format!("/any/{SOLANA}"), 200, SOLANA),
        (format!("/evm/{EVM}/{OTHER_EVM}/7"), 403, "wallet_not_owned"),
        (format!("/evm/1/{SOLANA}/7"), 400, "malformed_wallet"),
        (format!("/solana/{EVM}"), 400, "malformed_wallet"),
        (format!("/starknet/{EVM}"), 400, "malformed_wallet"),
        ("/any/%ff".into(), 400, "malformed_wallet"),
        (
            format!("/misnamed/{EVM}"),
            500,
            "one path parameter called address",
        ),
        ("/none".into(), 500, "missing_path_parameter"),
        (
            format!("/twice/{EVM}/{OTHER_EVM}"),
            500,
            "missing_path_parameter",
        ),
    ] {
        let reply = app.send(bearer(&token).uri(&path)).await;
        assert_eq!(reply.status, status, "{path}");
        assert_says(reply.body, says);
    }
    let path = format!("/any/{EVM}");
    assert_eq!(app.code(get(&path)).await, "missing_token");
    assert_eq!(bare.code(bearer(&token).uri(path)).await, "missing_layer");
}

#[test]
fn an_unreadable_threshold_key_does_not_make_an_address_a_linked_one() {
    let claims = holding(
        json!([{ "type": "web3auth_threshold_key", "public_key": "x" }, { "address": EVM }]),
    );
    assert_eq!(claims.account(), Some(EVM.parse().unwrap()));
}

#[tokio::test]
async fn the_error_tells_a_route_without_an_address_from_one_with_two() {
    use tower::ServiceExt as _;
    let handler = || routing::get(async |_: Owned<Address>| ());
    let inner = Router::new().route("/{address}", handler());
    let routes = Router::new().route("/none", handler());
    let (layer, signer) = offline_layer();
    let app = routes.nest("/{address}", inner).layer(layer);
    for (path, says) in [("/none", "write the route as"), ("/a/b", "it has 2")] {
        let request = bearer(&signer.valid()).uri(path).body(String::new());
        let response = app.clone().oneshot(request.unwrap()).await.unwrap();
        let error = response.extensions().get::<tower_web3auth::AuthError>();
        assert_says(error.unwrap(), says);
    }
}
