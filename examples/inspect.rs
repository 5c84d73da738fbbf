//! Says whether a token is accepted and, if not, why and what to change.
//!
//! `WEB3AUTH_CLIENT_ID=... cargo run --example inspect < token.txt`
//!
//! It exits with 0 only for an accepted token, and prints no personal claim.

mod common;

use std::{
    io::{self, BufRead as _, IsTerminal as _, Read as _},
    process::ExitCode,
    time::SystemTime,
};

use common::BoxError;
use tower_web3auth::{AuthError, IdentityClaims, Issuer};

/// Well above the largest token, so that an oversized one is still reported as such.
const MAX_INPUT_BYTES: u64 = 1024 * 1024;

#[tokio::main]
async fn main() -> ExitCode {
    common::report(inspect().await)
}

async fn inspect() -> Result<(), BoxError> {
    let (verifier, demo) = common::verifier()?;
    if let Some(issuer) = &demo {
        let sample = issuer.token(Issuer::External);
        println!("Samples, good for this run only:\n");
        println!("valid: {}\n", sample.sign());
        println!("expired: {}\n", sample.clone().expired().sign());
        println!("foreign: {}\n", sample.foreign().sign());
    }
    match verifier.verify(&read_token()?).await {
        Ok(claims) => {
            describe(&claims);
            Ok(())
        }
        Err(error) => {
            println!("Refused: {}\nWhy: {error}", error.code());
            println!("What to change: {}", cure(&error));
            Err("the token is refused".into())
        }
    }
}

/// Takes the token as people copy it: quoted, wrapped over lines, or as a whole header.
fn read_token() -> io::Result<String> {
    let mut input = io::stdin().lock().take(MAX_INPUT_BYTES);
    let mut bytes = Vec::new();
    if io::stdin().is_terminal() {
        println!("Paste a token and press Enter:");
        input.read_until(b'\n', &mut bytes)?;
    } else {
        input.read_to_end(&mut bytes)?;
    }
    let text = String::from_utf8_lossy(&bytes).replace(['"', '\'', '\u{feff}'], "");
    let is_label = |word: &&str| ["authorization:", "bearer"].contains(&&*word.to_lowercase());
    let words: Vec<&str> = text.split_whitespace().skip_while(is_label).collect();
    // `[object Promise]` must keep its space to be recognised.
    let is_placeholder = words.first() == Some(&"[object");
    Ok(words.join(if is_placeholder { " " } else { "" }))
}

fn describe(claims: &IdentityClaims) {
    let time_left = claims.expires_at().duration_since(SystemTime::now());
    println!("Accepted");
    println!("Issuer: {:?} ({})", claims.issuer(), claims.issuer_name());
    println!("Audience: {}", claims.audience());
    println!("Expires in: {} s", time_left.unwrap_or_default().as_secs());
    for wallet in claims.wallets() {
        println!("Binds: {wallet:?}");
    }
}

fn cure(error: &AuthError) -> &'static str {
    match error.code() {
        "missing_token" => "give the token on standard input",
        "malformed_token" | "token_too_large" | "unsupported_algorithm" => {
            "send the `idToken` of `await getAuthTokenInfo()`, or of `getIdentityToken()` in SDK v10"
        }
        "untrusted_issuer" => "use a token from an expected issuer, or opt in on the builder",
        "wrong_audience" => "set WEB3AUTH_CLIENT_ID to the client id that the front end uses",
        "expired_token" => "log in again; the SDK does not renew tokens",
        "token_not_yet_valid" => "correct this machine's clock",
        "unknown_key" => "log in again; the key was withdrawn, or is another environment's",
        "bad_signature" => "copy the token again, and follow any advice above",
        "keys_unavailable" => "check the way to that URL",
        _ => "see docs/errors.md",
    }
}
