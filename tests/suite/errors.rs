//! What an error tells the developer, and what it keeps from the client.

use serde_json::json;

use crate::support::*;

#[test]
fn an_error_lists_five_client_ids_and_counts_the_rest() {
    let signer = Signer::new("k");
    let foreign = signer.token(json!({ "aud": "theirs" }));
    for (count, ending) in [(5, r#"or "5""#), (7, r#"or "5" or 2 more"#)] {
        let ids = (2..=count).map(|id| id.to_string());
        let settings = ids.fold(offline(&signer), |s, id| s.also_client_id(id));
        let error = at_once(&settings.build().unwrap(), &foreign).unwrap_err();
        assert!(error.to_string().ends_with(ending), "{error}");
    }
}

#[test]
fn errors_give_the_facts_and_the_client_message_does_not() {
    let signer = Signer::new("k");
    let verifier = offline(&signer).also_client_id("second").build().unwrap();
    for (token, facts) in [
        (
            signer.token(json!({ "aud": "theirs" })),
            r#"found audience "theirs", expected "this-project" or "second""#,
        ),
        (
            signer.token(json!({ "iss": "https://a.test" })),
            r#"found "https://a.test", expected "https://api-auth.web3auth.io" or "web3auth.io""#,
        ),
        (
            signer.token(json!({ "iss": "metamask" })),
            "allow_wallet_logins",
        ),
        (signer.token(json!({ "exp": NOW - 90 })), "90 s ago"),
        (signer.token(json!({ "iat": NOW + 90 })), "starts in 90 s"),
        (
            signer.token(json!({ "exp": "soon" })),
            "`exp` has the wrong type",
        ),
        (signer.sign(r#"{"alg":"RS256"}"#, "{}"), r#"found "RS256""#),
        ("a".repeat(20_000), "20000 bytes"),
    ] {
        let error = at_once(&verifier, &token).unwrap_err();
        assert_says(&error, facts);
        assert!(!error.client_message().contains(facts));
    }
}

#[test]
fn javascript_placeholders_say_that_the_front_end_sent_no_token() {
    let verifier = offline(&Signer::new("k")).build().unwrap();
    for word in ["undefined", "null", "[object Promise]", "[object Object]"] {
        let error = at_once(&verifier, word).unwrap_err();
        assert_eq!(error.code(), "malformed_token");
        assert_says(error.client_message(), "the front end sent no token");
    }
}

#[tokio::test]
async fn text_from_a_token_is_bounded_and_escaped() {
    let signer = Signer::new("k");
    let verifier = StubClient::serving(&[&signer]).builder().build().unwrap();
    let hostile = "\r\n\u{1b}[31m\"\u{202e}é".repeat(200);
    for token in [
        signer.token(json!({ "iss": hostile })),
        signer.token(json!({ "aud": [hostile, hostile] })),
        signer.naming(Some(&hostile)),
        signer.sign(json!({ "alg": hostile }).to_string(), "{}"),
    ] {
        let error = verifier.verify(&token).await.unwrap_err();
        assert_says(&error, r#""\r\n\u{1b}[31m\"\u{202e}"#);
        for text in [error.to_string(), format!("{error:?}")] {
            assert!(text.len() < 400, "{text}");
            assert!(
                text.bytes().all(|byte| matches!(byte, b' '..=b'~')),
                "{text}"
            );
        }
    }
}
