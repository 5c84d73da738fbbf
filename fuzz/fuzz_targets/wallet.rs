//! Any text as a key or an address. Whatever binds must spell out the wallet that it binds.
#![no_main]

use std::sync::LazyLock;

use tower_web3auth::{Address, IdentityClaims};
use tower_web3auth_fuzz::{at_once, valid_token, verifier};

static CLAIMS: LazyLock<IdentityClaims> =
    LazyLock::new(|| at_once(verifier().verify(valid_token())).unwrap());

libfuzzer_sys::fuzz_target!(|text: &str| {
    if let Ok(address) = text.parse::<Address>() {
        assert_eq!(address.to_string().parse(), Ok(address));
        if let Address::Evm(address) = address {
            let digits = &text.trim()[text.trim().len() - 40..];
            let is_one_case =
                [digits.to_lowercase(), digits.to_uppercase()].contains(&digits.into());
            assert!(is_one_case || address.to_string().ends_with(digits));
        }
    }
    if let Ok(wallet) = CLAIMS.require_address(text) {
        let address = wallet.address().to_string().to_lowercase();
        assert!(
            text.to_lowercase()
                .contains(address.trim_start_matches("0x"))
        );
    }
    if let Ok(wallet) = CLAIMS.require_public_key(text) {
        let last_32 = wallet.public_key().unwrap().last_chunk::<32>().unwrap();
        let hex: String = last_32.iter().map(|byte| format!("{byte:02x}")).collect();
        assert!(text.to_lowercase().contains(&hex) || text.trim() == wallet.address().to_string());
    }
});
