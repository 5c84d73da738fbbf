//! Wallet binding. The keys and addresses are those of `cases.json`.

use serde_json::{Value, json};
use tower_web3auth::{Curve, IdentityClaims, Wallet, WalletError, WalletKind};

use crate::support::*;

pub const SECP256K1_KEY: &str =
    "03eafdb9bc535895320d8a51aa5ca2cfb85a383c4aa693fcc1b876376d34a82dc3";
pub const EVM: &str = "0xc79a42644c05a842C845884f084a382167ed45e0";
/// [`EVM`] in mixed case that is not its checksum.
pub const ODD_CASE: &str = "0xc79a42644c05a842C845884f084a382167Ed45e0";
pub const SOLANA: &str = "BLaDTT7YehXRHAUaSUk7nQffWRXtXLsGwPR6RiCS2AVE";
pub const STARKNET: &str = "0x004a1b2c3d4e5f60718293a4b5c6d7e8f90123456789abcdef0123456789abcd";
pub const ED25519_KEY: &str = "999875ef62f6edfc9db332517abd7eea90d2c727854b267e9933a489c40ad481";
pub const THRESHOLD_KEY: &str =
    "02775936818bb65f17e98056f0edba330ac288e6c43703131c6f293e1e942adf9b";
pub const THRESHOLD_EVM: &str = "0xAE40E4d31A2a021F2f3fa0f4E870e75F289f068e";
pub const OTHER_EVM: &str = "0x214267d52Ce3A88DFe5baBC56289a99927734cd2";

pub fn app_key(key: &str, curve: &str) -> Value {
    json!({ "public_key": key, "type": "web3auth_app_key", "curve": curve })
}

pub fn holding(wallets: Value) -> IdentityClaims {
    let signer = Signer::new("k");
    let token = signer.token(json!({ "wallets": wallets }));
    at_once(&offline(&signer).build().unwrap(), &token).unwrap()
}

pub fn outcome(bound: Result<&Wallet, WalletError>) -> &'static str {
    bound.map_or_else(|error| error.code(), |_| "ok")
}

#[test]
fn a_login_with_only_keys_has_addresses() {
    let claims = holding(json!([
        app_key(ED25519_KEY, "ed25519"),
        app_key(SECP256K1_KEY, "secp256k1")
    ]));
    assert_eq!(claims.evm_address().unwrap().to_string(), EVM);
    assert_eq!(claims.solana_address().unwrap().to_string(), SOLANA);
    let wallet = claims
        .require_address(&format!(" {}\n", &EVM[2..]))
        .unwrap();
    assert_eq!(
        (wallet.kind(), wallet.curve()),
        (WalletKind::AppKey, Some(Curve::Secp256k1))
    );
    assert_eq!(hex::encode(wallet.public_key().unwrap()), SECP256K1_KEY);
    assert!(
        std::ptr::eq(claims.wallets(), claims.clone().wallets()),
        "derived once"
    );
}

#[test]
fn a_linked_wallet_is_the_main_address_only_on_a_chain_where_the_user_has_no_key() {
    let other_solana = "1".repeat(32);
    let [evm, solana] = [OTHER_EVM, &other_solana].map(|address| json!({ "address": address }));
    for (key, expected) in [
        (app_key(SECP256K1_KEY, "secp256k1"), [EVM, &other_solana]),
        (app_key(ED25519_KEY, "ed25519"), [OTHER_EVM, SOLANA]),
    ] {
        let claims = holding(json!([evm, solana, key]));
        assert_eq!(claims.evm_address().unwrap().to_string(), expected[0]);
        assert_eq!(claims.solana_address().unwrap().to_string(), expected[1]);
        assert_eq!(outcome(claims.require_address(OTHER_EVM)), "ok");
    }
}

#[test]
fn mixed_case_that_is_not_the_checksum_binds_in_a_request_and_in_a_token() {
    for entry in [
        app_key(SECP256K1_KEY, "secp256k1"),
        json!({ "address": ODD_CASE }),
        json!({ "address": ODD_CASE, "type": "ethereum" }),
    ] {
        let claims = holding(json!([entry]));
        for text in [EVM, ODD_CASE] {
            let wallet = claims.require_address(text).unwrap();
            assert_eq!(wallet.address().to_string(), EVM);
        }
        let typo = EVM.replace("e0", "e1");
        assert_eq!(outcome(claims.require_address(&typo)), "wallet_not_owned");
    }
}

#[test]
fn an_address_finds_its_first_entry_though_a_later_one_was_derived_before() {
    for (address, key, curve) in [
        (EVM, SECP256K1_KEY, "secp256k1"),
        (SOLANA, ED25519_KEY, "ed25519"),
    ] {
        let claims = holding(json!([{ "address": address }, app_key(key, curve)]));
        let by_key = claims.require_public_key(key).unwrap();
        let by_address = claims.require_address(address).unwrap();
        assert_eq!(
            [by_key.kind(), by_address.kind()],
            [WalletKind::AppKey, WalletKind::Address]
        );
    }
}

#[test]
fn a_key_that_is_listed_twice_binds_as_its_first_entry() {
    let signer = Signer::new("k");
    let second = app_key(SECP256K1_KEY, "secp256k1");
    let mut first = second.clone();
    first["type"] = json!("web3auth_threshold_key");
    let verifier = offline(&signer).allow_threshold_keys().build().unwrap();
    let token = signer.token(json!({ "wallets": [first, second] }));
    let claims = at_once(&verifier, &token).unwrap();
    assert_eq!(claims.account(), EVM.parse().ok());
    let wallet = claims.require_address(EVM).unwrap();
    assert_eq!(wallet.kind(), WalletKind::ThresholdKey);
}

#[test]
fn threshold_keys_bind_only_after_the_opt_in_and_then_come_first() {
    let threshold = json!({ "public_key": THRESHOLD_KEY, "type": "web3auth_threshold_key", "curve": "secp256k1" });
    let signer = Signer::new("k");
    let token =
        signer.token(json!({ "wallets": [app_key(SECP256K1_KEY, "secp256k1"), threshold] }));
    for (settings, expected, main, count) in [
        (offline(&signer), "wallet_not_owned", EVM, 1),
        (
            offline(&signer).allow_threshold_keys(),
            "ok",
            THRESHOLD_EVM,
            2,
        ),
    ] {
        let claims = at_once(&settings.build().unwrap(), &token).unwrap();
        assert_eq!(outcome(claims.require_public_key(THRESHOLD_KEY)), expected);
        assert_eq!(outcome(claims.require_address(THRESHOLD_EVM)), expected);
        assert_eq!(outcome(claims.require_public_key(SECP256K1_KEY)), "ok");
        assert_eq!(
            (claims.evm_address(), claims.wallets().len()),
            (main.parse().ok(), count)
        );
    }
}

#[test]
fn input_that_is_no_key_is_malformed_and_another_key_is_not_owned() {
    let claims = holding(json!([app_key(SECP256K1_KEY, "secp256k1"), { "address": SOLANA }]));
    let x = &SECP256K1_KEY[2..];
    for (text, expected) in [
        (format!("0X{}", SECP256K1_KEY.to_uppercase()), "ok"),
        (format!("02{x}"), "wallet_not_owned"),
        // An address entry proves no key.
        (ED25519_KEY.to_owned(), "wallet_not_owned"),
        (format!("05{x}"), "malformed_wallet"),
        // No secp256k1 point has x = 5, and no ed25519 point has y = 2.
        (format!("02{:064x}", 5), "malformed_wallet"),
        (format!("02{:062x}", 0), "malformed_wallet"),
        (format!("04{:0128x}", 0), "malformed_wallet"),
        (format!("0x0x{SECP256K1_KEY}"), "malformed_wallet"),
        ("é".repeat(33), "malformed_wallet"),
        (EVM.to_owned(), "malformed_wallet"),
    ] {
        assert_eq!(
            outcome(claims.require_public_key(&text)),
            expected,
            "{text}"
        );
    }
    assert!(claims.require_public_key(x).is_err(), "x alone");
}

#[test]
fn base58_is_case_sensitive_and_chains_do_not_mix() {
    let claims = holding(json!([{ "address": SOLANA, "type": "solana" }, { "address": EVM }]));
    assert_eq!(outcome(claims.require_address(SOLANA)), "ok");
    assert_eq!(
        outcome(claims.require_address(&SOLANA.replace('E', "e"))),
        "wallet_not_owned"
    );
    let padded_evm = format!("0x{:0>64}", &EVM[2..]);
    assert_eq!(
        outcome(claims.require_address(&padded_evm)),
        "wallet_not_owned"
    );
}

#[test]
fn a_starknet_address_binds_with_or_without_its_leading_zeros() {
    let short = STARKNET.replace("0x00", "0x");
    for (held, asked) in [(STARKNET, &*short), (&short, &STARKNET.to_uppercase())] {
        let claims = holding(json!([{ "address": held, "type": "starkware" }]));
        assert_eq!(
            claims.require_address(asked).unwrap().address().to_string(),
            STARKNET
        );
    }
}

#[test]
fn unreadable_entries_are_passed_over_and_the_rest_bind() {
    let claims = holding(json!([
        null, 7, [], {},
        app_key("zz", "secp256k1"),
        app_key(&format!("02{:064x}", 5), "secp256k1"),
        app_key(SECP256K1_KEY, "ed25519"),
        { "public_key": SECP256K1_KEY, "curve": "secp256k1" },
        { "address": EVM, "type": "solana" },
        { "address": EVM, "type": "future_chain" },
        { "address": EVM, "type": 7 },
        { "address": OTHER_EVM, "type": null },
    ]));
    let addresses: Vec<String> = claims
        .wallets()
        .iter()
        .map(|w| w.address().to_string())
        .collect();
    assert_eq!(addresses, [OTHER_EVM]);
}

#[test]
fn a_wallet_that_is_not_owned_says_when_the_token_may_be_why() {
    let signer = Signer::new("k");
    let verifier = offline(&signer).cache_bytes(4096).build().unwrap();
    let other = json!({ "address": OTHER_EVM });
    for (wallets, ending) in [
        (json!([other]), "does not belong to this login"),
        (json!([]), "lists no wallet that binds"),
        (
            json!([other, app_key(SECP256K1_KEY, "ed25519")]),
            "entry that cannot be read",
        ),
    ] {
        let token = signer.token(json!({ "wallets": wallets }));
        for _ in 0..3 {
            let claims = at_once(&verifier, &token).unwrap();
            for bound in [
                claims.require_address(EVM),
                claims.require_public_key(SECP256K1_KEY),
            ] {
                let error = bound.unwrap_err();
                assert_eq!(error.code(), "wallet_not_owned");
                assert!(error.to_string().ends_with(ending), "{error}");
            }
        }
    }
}
