//! Seeded property tests of the parsers.

use curve25519_dalek::EdwardsPoint;
use k256::elliptic_curve::sec1::ToSec1Point as _;
use proptest::{
    collection::vec,
    prelude::*,
    sample::Index,
    test_runner::{Config, RngSeed, TestRunner},
};
use serde_json::{Value, json};
use tower_web3auth::Address;

use crate::{
    cases::{self, CASES},
    support::{signer::b64, *},
    wallets::{EVM, SECP256K1_KEY, SOLANA, STARKNET, app_key, holding, outcome},
};

pub fn seeded(cases: u32) -> TestRunner {
    TestRunner::new(Config {
        cases,
        rng_seed: RngSeed::Fixed(0x3a07),
        failure_persistence: None,
        ..Config::default()
    })
}

/// One of `originals` with a few runs replaced, favouring characters that parsers branch on.
pub fn edited(originals: Vec<String>) -> impl Strategy<Value = String> {
    let replacement = prop_oneof![3 => r#"[A-Za-z0-9_.=,:{}\[\]"\\ -]{0,2}"#, 1 => "(?s).{0,3}"];
    let edits = vec((any::<Index>(), 0..3_usize, replacement), 1..4);
    (proptest::sample::select(originals), edits).prop_map(|(original, edits)| {
        let mut text: Vec<char> = original.chars().collect();
        for (at, removed, inserted) in edits {
            let start = at.index(text.len() + 1);
            text.splice(start..text.len().min(start + removed), inserted.chars());
        }
        text.into_iter().collect()
    })
}

fn key_texts() -> Vec<String> {
    let keys = CASES["verification_keys"].as_array().unwrap().iter();
    keys.map(|key| key["text"].as_str().unwrap().to_owned())
        .collect()
}

#[test]
fn no_edit_of_a_valid_tokens_text_is_accepted() {
    let token = cases::first_token();
    let verifier = cases::builder()
        .verification_key(&key_texts()[0])
        .build()
        .unwrap();
    at_once(&verifier, token).unwrap();
    let texts = prop_oneof![9 => edited(vec![token.to_owned()]), 1 => "(?s).{0,64}"];
    let check = |text: String| {
        prop_assert_eq!(at_once(&verifier, &text).is_ok(), text == token);
        Ok(())
    };
    seeded(4000).run(&texts, check).unwrap();
}

#[test]
fn an_edited_payload_needs_a_new_signature_and_then_reads_as_serde_reads_it() {
    let signer = Signer::new("k");
    let verifier = offline(&signer).build().unwrap();
    let wallets = [
        app_key(SECP256K1_KEY, "secp256k1"),
        json!({ "address": EVM }),
    ];
    let original = payload(json!({ "email": "a\"é@example.com", "wallets": wallets })).to_string();
    let token = signer.sign_payload(&original);
    at_once(&verifier, &token).unwrap();
    let check = |text: String| {
        let spliced = token.replace(&b64(&original), &b64(&text));
        prop_assert_eq!(at_once(&verifier, &spliced).is_ok(), text == original);
        if let Ok(claims) = at_once(&verifier, &signer.sign_payload(&text)) {
            let read: Value = serde_json::from_str(&text).unwrap();
            prop_assert_eq!([&read["iss"], &read["aud"]], [SOCIAL, CLIENT_ID]);
            prop_assert!(read["exp"].as_f64().unwrap() > NOW as f64);
            prop_assert_eq!(claims.email(), read["email"].as_str());
            prop_assert!(claims.wallets().len() <= 2);
        }
        Ok(())
    };
    seeded(3000)
        .run(&edited(vec![original.clone()]), check)
        .unwrap();
}

#[test]
fn edited_key_text_is_refused_or_is_still_the_same_key() {
    let check = |text: String| {
        if let Ok(verifier) = cases::builder().verification_key(text).build() {
            prop_assert!(at_once(&verifier, cases::first_token()).is_ok());
        }
        Ok(())
    };
    seeded(3000).run(&edited(key_texts()), check).unwrap();
}

#[test]
fn an_edited_key_set_never_leads_to_a_wrong_key() {
    let runtime = runtime();
    let check = |text: String| {
        let client = StubClient::default();
        client.answer(http::Response::builder(), &text);
        let verifier = cases::builder().http_client(client).build().unwrap();
        let answer = runtime.block_on(verdict(&verifier, cases::first_token()));
        prop_assert!(
            ["ok", "unknown_key", "keys_unavailable"].contains(&answer),
            "{answer}"
        );
        Ok(())
    };
    seeded(2000)
        .run(&edited(vec![CASES["jwks"]["social"].to_string()]), check)
        .unwrap();
}

#[test]
fn edited_wallet_text_binds_only_if_it_names_the_same_wallet() {
    let claims = holding(json!([app_key(SECP256K1_KEY, "secp256k1")]));
    let is = |text: &str, hex: &str| {
        text.trim().to_lowercase().trim_start_matches("0x") == hex.to_lowercase()
    };
    let check = |text: String| {
        prop_assert_eq!(
            claims.require_public_key(&text).is_ok(),
            is(&text, SECP256K1_KEY)
        );
        prop_assert_eq!(claims.require_address(&text).is_ok(), is(&text, &EVM[2..]));
        if let Ok(address) = text.parse::<Address>() {
            prop_assert_eq!(address.to_string().parse(), Ok(address));
        }
        Ok(())
    };
    let originals = [SECP256K1_KEY, EVM, SOLANA, STARKNET].map(String::from);
    seeded(4000).run(&edited(originals.into()), check).unwrap();
}

/// Every way to write the two keys that `seed` gives. The compressed and the raw form come first.
fn encodings(seed: [u8; 32]) -> Vec<String> {
    let point = k256::SecretKey::from_slice(&seed).unwrap().public_key();
    let (short, long) = (point.to_compressed_point(), point.to_uncompressed_point());
    let ed25519 = EdwardsPoint::mul_base_clamped(seed).compress().to_bytes();
    let plain = [&short[..], &ed25519, &long, &long[1..]].map(hex::encode);
    let dressed = |h: &String| [h.to_uppercase(), format!("0x{h}"), format!(" 0X{h}\r\n")];
    let forms = plain.iter().cloned().chain(plain.iter().flat_map(dressed));
    forms.chain([bs58::encode(ed25519).into_string()]).collect()
}

#[test]
fn every_encoding_of_a_key_binds_and_no_other_key_does() {
    let check = |(mine, other): ([u8; 32], [u8; 32])| {
        let mine = encodings(mine);
        let claims = holding(json!([
            app_key(&mine[0], "secp256k1"),
            app_key(&mine[1], "ed25519")
        ]));
        for text in &mine {
            prop_assert_eq!(outcome(claims.require_public_key(text)), "ok");
        }
        let mirrored = format!(
            "{}{}",
            if mine[0].starts_with("02") {
                "03"
            } else {
                "02"
            },
            &mine[0][2..]
        );
        for text in encodings(other).iter().chain([&mirrored]) {
            prop_assert_eq!(outcome(claims.require_public_key(text)), "wallet_not_owned");
        }
        Ok(())
    };
    seeded(48)
        .run(&any::<([u8; 32], [u8; 32])>(), check)
        .unwrap();
}
