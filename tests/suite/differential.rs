//! Our verdict beside `jsonwebtoken`'s own verification, on tokens whole and edited.

use std::{cell::RefCell, collections::BTreeMap, time::SystemTime};

use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use p256::ecdsa::{RecoveryId, Signature, VerifyingKey};
use proptest::{prelude::*, sample::select};
use serde_json::{Value, json};
use tower_web3auth::Verifier;

use crate::{
    properties::{edited, seeded},
    support::{signer::b64, *},
};

const HEADER: &str = r#"{"alg":"ES256","typ":"JWT","kid":"k"}"#;

/// `jsonwebtoken` reads the system's clock, so these times are years away from it.
fn valid_payload() -> Value {
    payload(
        json!({ "iat": 1_600_000_000, "nbf": 1_600_000_000, "exp": 9_000_000_000_u64, "sub": "s" }),
    )
}

struct Judges {
    ours: Verifier,
    their_key: DecodingKey,
    their_rules: Validation,
}

impl Judges {
    fn trusting(jwk: Value) -> Self {
        let mut their_rules = Validation::new(Algorithm::ES256);
        their_rules.set_issuer(&[SOCIAL]);
        their_rules.set_audience(&[CLIENT_ID]);
        their_rules.set_required_spec_claims(&["iss", "aud", "exp"]);
        (their_rules.validate_nbf, their_rules.leeway) = (true, 0);
        let ours = Verifier::builder(CLIENT_ID).verification_key(jwk.to_string());
        Self {
            ours: ours.build().unwrap(),
            their_key: DecodingKey::from_jwk(&serde_json::from_value(jwk).unwrap()).unwrap(),
            their_rules,
        }
    }

    /// Whether we accept it, and whether they do.
    fn verdicts(&self, token: &str) -> (bool, bool) {
        let theirs = jsonwebtoken::decode::<Value>(token, &self.their_key, &self.their_rules);
        (at_once(&self.ours, token).is_ok(), theirs.is_ok())
    }
}

/// Which departure on the security page explains a difference. It reads the token for itself.
fn departure(token: &str, we_accept: bool) -> Option<&'static str> {
    let mut parts = token
        .split('.')
        .map(|part| URL_SAFE_NO_PAD.decode(part).unwrap());
    let mut next = || serde_json::from_slice::<Value>(&parts.next().unwrap()).unwrap_or_default();
    let (header, claims) = (next(), next());
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    let is_odd_text = |value: &Value| !value.is_null() && !value.is_string();
    let is_odd_time = |name| {
        claims[name]
            .as_f64()
            .is_some_and(|t| !(0.0..1e19).contains(&t))
    };
    let departures = if we_accept {
        vec![
            (
                "unused members may have any type",
                [&header["typ"], &claims["sub"]]
                    .into_iter()
                    .any(is_odd_text),
            ),
            (
                "b64 is ignored",
                header.get("b64").is_some_and(|b64| b64 != true),
            ),
            (
                "times may be any number",
                is_odd_time("exp") || is_odd_time("nbf"),
            ),
        ]
    } else {
        vec![
            (
                "iat is required and checked",
                claims["iat"].as_f64().is_none_or(|iat| iat > now),
            ),
            ("iss is one string", claims["iss"].is_array()),
            (
                "a null crit is refused",
                header.get("crit").is_some_and(Value::is_null),
            ),
            (
                "other kinds of JWT are refused",
                header["typ"].as_str().is_some_and(|t| t.ends_with("+jwt")),
            ),
            (
                "kid is a string",
                header.get("kid").is_some_and(Value::is_null),
            ),
        ]
    };
    departures
        .into_iter()
        .find(|(_, applies)| *applies)
        .map(|(name, _)| name)
}

/// `original` with one member set to another value, or left out.
fn with_a_member_changed(original: Value, names: &'static [&str]) -> impl Strategy<Value = String> {
    let values = json!([
        null,
        true,
        0,
        -1,
        1.6e9,
        9e9,
        9_000_000_000.5,
        1e300,
        "",
        "9000000000",
        "none",
        "HS256",
        "ES256",
        "at+jwt",
        SOCIAL,
        [SOCIAL],
        CLIENT_ID,
        [CLIENT_ID, "other"],
        ["other"],
        [CLIENT_ID, 1],
        [],
        {},
    ]);
    let value = prop::option::weighted(0.95, select(values.as_array().unwrap().clone()));
    (select(names), value).prop_map(move |(name, value)| {
        let mut members = original.as_object().unwrap().clone();
        members.remove(name);
        members.extend(value.map(|value| (name.to_owned(), value)));
        Value::from(members).to_string()
    })
}

#[test]
fn our_stated_departures_are_the_only_differences() {
    let signer = Signer::new("k");
    let (judges, claims) = (Judges::trusting(signer.jwk()), valid_payload().to_string());
    let headers = prop_oneof![
        edited(vec![HEADER.into()]),
        with_a_member_changed(
            HEADER.parse().unwrap(),
            &["alg", "typ", "kid", "crit", "b64"]
        ),
    ];
    let payloads = prop_oneof![
        edited(vec![claims.clone()]),
        with_a_member_changed(valid_payload(), &["iss", "aud", "exp", "iat", "nbf", "sub"]),
    ];
    let whole = signer.sign(HEADER, &claims);
    let (signer, claims) = (&signer, &claims);
    let tokens = headers.prop_map(|header| signer.sign(header, claims));
    let tokens = (
        tokens,
        payloads.prop_map(|p| signer.sign(HEADER, p)),
        edited(vec![whole]),
    );
    let seen = RefCell::new(BTreeMap::<_, u32>::new());
    let check = |tokens: (String, String, String)| {
        for token in <[String; 3]>::from(tokens) {
            let outcome = match judges.verdicts(&token) {
                (true, true) => Some("both accept"),
                (false, false) => Some("both refuse"),
                (we_accept, _) => departure(&token, we_accept),
            };
            let parts = token
                .split('.')
                .flat_map(|part| URL_SAFE_NO_PAD.decode(part));
            let text: String =
                String::from_utf8_lossy(&parts.take(2).flatten().collect::<Vec<_>>()).into();
            prop_assert!(
                outcome.is_some(),
                "{:?} for {text}",
                judges.verdicts(&token)
            );
            *seen.borrow_mut().entry(outcome).or_default() += 1;
        }
        Ok(())
    };
    seeded(1500).run(&tokens, check).unwrap();
    assert_eq!(seen.borrow().len(), 10, "each outcome must occur: {seen:?}");
}

/// Chooses the signature first and recovers the key for which it is valid, since signing would take
/// 256 tries for each leading zero byte.
#[test]
fn both_agree_whatever_r_and_s_begin_with() {
    let signed = format!("{}.{}", b64(HEADER), b64(valid_payload().to_string()));
    let zeros = || prop_oneof![0..3_usize, 0..32_usize];
    let integer = || {
        (
            any::<[u8; 32]>(),
            zeros(),
            select(&[0x01_u8, 0x7f, 0x80, 0xfe][..]),
        )
            .prop_map(|(mut bytes, zeros, top)| {
                bytes[..zeros].fill(0);
                bytes[zeros] = top;
                bytes
            })
    };
    let check = |(r, s): ([u8; 32], [u8; 32])| {
        let signature = Signature::from_scalars(r, s).unwrap();
        let key = VerifyingKey::recover_from_msg(
            signed.as_bytes(),
            &signature,
            RecoveryId::new(false, false),
        );
        // Half of all r are no point's x.
        prop_assume!(key.is_ok());
        let point = key.unwrap().to_sec1_point(false);
        let (x, y) = point.as_bytes()[1..].split_at(32);
        let judges =
            Judges::trusting(json!({ "kty": "EC", "crv": "P-256", "x": b64(x), "y": b64(y) }));
        let verdicts = |signature: &[u8]| judges.verdicts(&format!("{signed}.{}", b64(signature)));
        let mut bytes = [r, s].concat();
        prop_assert_eq!(verdicts(&bytes), (true, true));
        prop_assert_eq!(verdicts(&bytes[1..]), (false, false));
        bytes[63] ^= 2;
        prop_assert_eq!(verdicts(&bytes), (false, false));
        Ok(())
    };
    seeded(64).run(&(integer(), integer()), check).unwrap();
}
