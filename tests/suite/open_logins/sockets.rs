//! A token in a socket's first message.

use futures_util::FutureExt as _;

use super::*;

fn has_claims(head: &Parts) -> bool {
    head.extensions.get::<IdentityClaims>().is_some()
}

#[tokio::test]
async fn the_two_calls_leave_the_claims_and_the_rules_value_in_the_head() {
    let ((auth, token), db) = (login(), Database::default());
    for token in [
        token.clone(),
        format!("Bearer {token}"),
        format!(" bearer  {token}\n"),
    ] {
        let (auth, members) = (auth.clone(), db.members());
        let session = tokio::spawn(async move {
            let mut head = handshake();
            let verified = auth.admit(&token, &mut head).await.unwrap();
            assert!(has_claims(&head));
            assert_eq!(
                members.admit(&mut head).await.unwrap().account(),
                verified.account()
            );
            head
        });
        assert!(
            session
                .await
                .unwrap()
                .extensions
                .get::<User>()
                .unwrap()
                .is_admin
        );
    }
}

#[tokio::test]
async fn neither_call_admits_a_guest_or_lets_an_earlier_login_stand() {
    let ((auth, token), db) = (login(), Database::default());
    let auth = auth
        .bad_token_as_guest()
        .policy(|_, head| head.uri == "/socket");
    let members = db.members().optional();
    assert_eq!(
        code(&members.admit(&mut handshake()).await),
        "missing_layer"
    );
    for (sent, path, expected) in [
        ("", "/socket", "missing_token"),
        ("Bearer ", "/socket", "missing_token"),
        ("undefined", "/socket", "malformed_token"),
        (&Signer::new("k").valid(), "/socket", "bad_signature"),
        (&token, "/closed", "forbidden"),
    ] {
        let mut head = handshake();
        auth.admit(&token, &mut head).await.unwrap();
        head.uri = path.parse().unwrap();
        assert_eq!(code(&auth.admit(sent, &mut head).await), expected);
        assert_eq!(code(&members.admit(&mut head).await), expected);
        assert!(!has_claims(&head) && db.queries().is_empty());
    }
    for (row, expected, may_try_again) in [
        (Row::Banned, "forbidden", false),
        (Row::Down, "authorization_unavailable", true),
    ] {
        let mut head = handshake();
        db.set(row);
        auth.admit(&token, &mut head).await.unwrap();
        assert_eq!(code(&members.admit(&mut head).await), expected);
        assert_eq!(has_claims(&head), may_try_again);
    }
}

#[tokio::test]
async fn a_token_waits_for_keys_and_a_cancelled_attempt_leaves_no_login() {
    let (signer, (other, token)) = (Signer::new("k"), login());
    let auth = Web3AuthLayer::from(StubClient::serving(&[&signer]).builder().build().unwrap());
    let mut head = handshake();
    other.admit(&token, &mut head).await.unwrap();
    assert!(
        auth.admit(&signer.valid(), &mut head)
            .now_or_never()
            .is_none()
    );
    assert!(!has_claims(&head));
    assert_eq!(code(&auth.admit(&signer.valid(), &mut head).await), "ok");
}

#[tokio::test(start_paused = true)]
async fn rechecks_stay_with_their_token_when_a_head_is_admitted_again() {
    let ((auth, token), (other, others_token)) = (login(), login());
    let (db, mut head) = (Database::default(), handshake());
    auth.admit(&token, &mut head).await.unwrap();
    db.rechecking().admit(&mut head).await.unwrap();
    db.set(Row::Banned);
    let again = auth.admit(&token, &mut head).await.unwrap();
    assert_eq!(again.ended().await.code(), "forbidden");
    let another = other.admit(&others_token, &mut head).await.unwrap();
    assert_eq!(another.ended().await.code(), "expired_token");
}

#[tokio::test(start_paused = true)]
async fn a_rule_that_runs_for_each_message_does_not_multiply_the_rechecks() {
    let ((auth, token), db, mut head) = (login(), Database::default(), handshake());
    let members = db.rechecking();
    auth.admit(&token, &mut head).await.unwrap();
    tokio::spawn(members.admit(&mut head).await.unwrap().ended());
    for _message in 0..100 {
        members.admit(&mut head.clone()).await.unwrap();
    }
    sleep(PERIOD + SECOND / 100).await;
    assert_eq!(db.queries().len(), 101 + 2);
}
