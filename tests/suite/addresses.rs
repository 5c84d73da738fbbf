//! The address types on their own.

use serde::Deserialize as _;
use serde_json::json;
use tower_web3auth::{Address, EvmAddress, SolanaAddress, StarknetAddress};

use crate::{
    support::assert_says,
    wallets::{EVM, ODD_CASE, SOLANA, STARKNET},
};

#[test]
fn each_chain_is_told_by_its_shape_and_survives_serde() {
    let expected: [Address; 3] = [
        EVM.parse::<EvmAddress>().unwrap().into(),
        SOLANA.parse::<SolanaAddress>().unwrap().into(),
        STARKNET.parse::<StarknetAddress>().unwrap().into(),
    ];
    let texts = json!([EVM, SOLANA, STARKNET]);
    assert_eq!(
        serde_json::from_value::<[Address; 3]>(texts.clone()).unwrap(),
        expected
    );
    assert_eq!(json!(expected), texts);
    assert!(serde_json::from_value::<EvmAddress>(json!(SOLANA)).is_err());
}

#[test]
fn evm_addresses_print_in_eip_55_whatever_case_they_came_in() {
    for text in [EVM, "0xB9523aF495c132169efce42aB07287BDA760117e"] {
        for form in [
            text.to_lowercase(),
            text.to_uppercase(),
            text[2..].to_owned(),
        ] {
            assert_eq!(form.parse::<EvmAddress>().unwrap().to_string(), text);
        }
    }
}

#[test]
fn addresses_convert_to_and_from_byte_arrays() {
    let evm = EvmAddress::from([0x11; 20]);
    assert_eq!(
        (evm.to_string(), evm.into()),
        (format!("0x{}", "1".repeat(40)), [0x11; 20])
    );
    let solana = SolanaAddress::from([0; 32]);
    assert_eq!(
        (solana.to_string(), solana.into()),
        ("1".repeat(32), [0; 32])
    );
    let starknet = StarknetAddress::try_from([7; 32]).unwrap();
    assert_eq!(
        (starknet.to_string(), starknet.into()),
        (format!("0x{}", "07".repeat(32)), [7; 32])
    );
    assert!(StarknetAddress::try_from([8; 32]).is_err());
}

#[test]
fn text_of_no_chains_shape_is_malformed() {
    let (long, too_high) = (format!("{EVM}0"), "f".repeat(64));
    let not_base58 = SOLANA.replace('B', "0");
    for text in [
        "",
        "0x",
        &EVM[..41],
        &long,
        &SOLANA[..40],
        &not_base58,
        &too_high,
        "name.eth",
    ] {
        assert_eq!(
            text.parse::<Address>().unwrap_err().code(),
            "malformed_wallet",
            "{text}"
        );
    }
}

#[test]
fn a_string_converts_as_its_text_parses() {
    for text in [EVM, SOLANA, STARKNET, "name.eth"] {
        let string = || text.to_owned();
        assert_eq!(Address::try_from(string()), text.parse());
        assert_eq!(EvmAddress::try_from(string()), text.parse());
        assert_eq!(SolanaAddress::try_from(string()), text.parse());
        assert_eq!(StarknetAddress::try_from(string()), text.parse());
    }
}

#[test]
fn the_checksum_and_hex_in_one_case_parse() {
    let (lower, upper) = (EVM.to_lowercase(), EVM.to_uppercase());
    for text in [
        EVM,
        &EVM[2..],
        &format!(" {EVM}\n"),
        &lower,
        &upper,
        &format!("0x{}", &upper[2..]),
        &format!("0X{}", &lower[2..]),
    ] {
        assert_eq!(text.parse::<EvmAddress>().unwrap().to_string(), EVM);
        assert_eq!(text.parse::<Address>().unwrap().to_string(), EVM);
    }
}

#[test]
fn every_way_of_parsing_refuses_mixed_case_that_is_not_the_checksum_and_says_so() {
    for typo in [
        EVM.replace("e0", "e1"),
        ODD_CASE.into(),
        ODD_CASE[2..].into(),
    ] {
        for error in [
            typo.parse::<EvmAddress>().unwrap_err(),
            typo.parse::<Address>().unwrap_err(),
            EvmAddress::try_from(typo.clone()).unwrap_err(),
            Address::try_from(typo.clone()).unwrap_err(),
        ] {
            assert_eq!(error.code(), "malformed_wallet");
            assert_says(error.client_message(), "checksum");
            assert_says(error, "checksum");
        }
        let json = json!(typo);
        assert_says(EvmAddress::deserialize(&json).unwrap_err(), "checksum");
        assert_says(Address::deserialize(&json).unwrap_err(), "checksum");
    }
}
