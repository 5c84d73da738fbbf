//! Tokens as people copy and save them.

use tower_web3auth::{Issuer, testing::LocalIssuer};

use crate::support::*;

#[test]
fn a_token_is_found_however_it_was_copied() {
    let issuer = LocalIssuer::start().unwrap();
    let token = issuer.token(Issuer::Unified).sign();
    let other = issuer.token(Issuer::Unified).foreign().sign();
    let wrapped = |width, joint| {
        let lines = token.as_bytes().chunks(width);
        Vec::from_iter(lines.map(|line| str::from_utf8(line).unwrap())).join(joint)
    };
    for text in [
        format!("'Authorization: Bearer {}'\r\n", wrapped(80, "\r\n")),
        format!("> {}\n\nThanks.", wrapped(72, "\n> ")),
        wrapped(36, "\\\n  "),
        wrapped(3, "\n"),
        format!("\u{feff}“{token}”\u{a0}\u{200b}"),
        format!("My token is {token}. Why is it refused?"),
        format!("curl -H \"authorization: bearer {token}\" http://127.0.0.1/me"),
        format!("export TOKEN={token}"),
        format!("Cookie: login=Bearer%20{token}; theme=dark"),
        format!(r#"{{"accessToken":"{other}","idToken":"{token}"}}"#),
        format!("{{ idToken: '{token}', accessToken: '{other}' }}"),
        format!("{token}\n{token}\n"),
    ] {
        check(&issuer).file(text).exits(0).says("Token: accepted");
    }
}

#[test]
fn a_token_is_read_from_utf_16_in_either_order_with_or_without_its_mark() {
    let issuer = LocalIssuer::start().unwrap();
    let token = issuer.token(Issuer::Unified).sign();
    for start in ["\u{feff}", "", "\u{feff}“", "“"] {
        for bytes_of in [u16::to_le_bytes, u16::to_be_bytes] {
            let text = format!("{start}{token}\r\n");
            let bytes: Vec<u8> = text.encode_utf16().flat_map(bytes_of).collect();
            check(&issuer).file(&bytes).exits(0).says("Token: accepted");
            check(&issuer).pipe(&bytes).exits(0).says("Token: accepted");
        }
    }
}

#[test]
fn a_damaged_token_is_not_mended() {
    let issuer = LocalIssuer::start().unwrap();
    let token = issuer.token(Issuer::Unified).sign();
    for text in [
        format!("{token}AA"),
        token[..token.len() - 2].to_owned(),
        format!("{}…{}", &token[..50], &token[token.len() - 50..]),
    ] {
        check(&issuer).file(text).exits(1).says("Token: refused");
    }
    let binary: Vec<u8> = (0..=255).cycle().take(1 << 20).collect();
    check(&issuer).file(binary).exits(1).says("Token: refused");
}

#[test]
fn two_tokens_are_a_wrong_call() {
    let issuer = LocalIssuer::start().unwrap();
    let tokens = [Issuer::Social, Issuer::Unified].map(|kind| issuer.token(kind).sign());
    let outcome = check(&issuer).file(tokens.join("\n"));
    outcome.exits(2).says("more than one token");
}
