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
async fn rules_that_run_for_each_message_do_not_multiply_the_rechecks() {
    for copies_the_head in [false, true] {
        let ((auth, token), mut head) = (login(), handshake());
        let [outer, inner] = [(); 2].map(|()| Database::default());
        let rules = [outer.rechecking(), inner.members()];
        auth.admit(&token, &mut head).await.unwrap();
        tokio::spawn(rules[0].admit(&mut head).await.unwrap().ended());
        for _message in 0..100 {
            let mut copy = head.clone();
            let head = if copies_the_head {
                &mut copy
            } else {
                &mut head
            };
            auth.admit(&token, head).await.unwrap();
            for rule in &rules {
                rule.admit(head).await.unwrap();
            }
        }
        sleep(PERIOD + SECOND / 100).await;
        assert_eq!(
            [outer.queries().len(), inner.queries().len()],
            [101 + 1, 100 + 1]
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_rule_is_rechecked_for_each_copy_of_the_head_that_is_in_use_with_its_own_path() {
    let ((auth, token), db, mut head) = (login(), Database::default(), handshake());
    let seen = Arc::new(Mutex::new(Vec::new()));
    let log = Arc::clone(&seen);
    let rooms = AuthorizeLayer::new(async move |_: IdentityClaims, head: &Parts| {
        log.lock().unwrap().push(head.uri.to_string());
        Ok::<_, AuthError>(())
    });
    auth.admit(&token, &mut head).await.unwrap();
    tokio::spawn(db.rechecking().admit(&mut head).await.unwrap().ended());
    let mut in_use = Vec::new();
    for path in ["/a", "/b"] {
        let mut copy = head.clone();
        copy.uri = path.parse().unwrap();
        in_use.push(rooms.admit(&mut copy).await.unwrap());
    }
    drop(in_use.pop());
    sleep(PERIOD + SECOND / 100).await;
    assert_eq!(*seen.lock().unwrap(), ["/a", "/b", "/a", "/b"]);
}

#[tokio::test(start_paused = true)]
async fn a_later_rule_with_a_shorter_period_wakes_the_series() {
    let ((auth, token), db, mut head) = (login(), Database::default(), handshake());
    auth.admit(&token, &mut head).await.unwrap();
    let ended = tokio::spawn(
        db.members()
            .recheck_every(HOUR)
            .admit(&mut head)
            .await
            .unwrap()
            .ended(),
    );
    sleep(SECOND).await;
    admins()
        .recheck_every(SECOND)
        .admit(&mut head)
        .await
        .unwrap();
    db.set(Row::Member);
    let ended = tokio::time::timeout(2 * SECOND, ended).await.unwrap();
    assert_eq!(ended.unwrap().code(), "forbidden");
}

#[tokio::test(start_paused = true)]
async fn a_rule_sees_the_values_of_its_own_copy_of_the_head() {
    let ((auth, token), mut head) = (login(), handshake());
    let moderated = Arc::new(Mutex::new(vec!["/a", "/b"]));
    let rooms = Arc::clone(&moderated);
    let room = AuthorizeLayer::new(async move |_: IdentityClaims, head: &Parts| {
        Ok::<bool, AuthError>(rooms.lock().unwrap().contains(&head.uri.path()))
    });
    let moderators = AuthorizeLayer::new(async |_: IdentityClaims, head: &Parts| {
        let is_moderator = head.extensions.get() == Some(&true);
        is_moderator.then_some(()).ok_or_else(AuthError::forbidden)
    });
    auth.admit(&token, &mut head).await.unwrap();
    Database::default()
        .rechecking()
        .admit(&mut head)
        .await
        .unwrap();
    let mut copies = [head.clone(), head];
    for (copy, path) in copies.iter_mut().zip(["/a", "/b"]) {
        copy.uri = path.parse().unwrap();
        room.admit(copy).await.unwrap();
    }
    let mut ended = moderators.admit(&mut copies[0]).await.unwrap().ended();
    *moderated.lock().unwrap() = vec!["/a"];
    tokio::time::timeout(2 * PERIOD, &mut ended)
        .await
        .unwrap_err();
    *moderated.lock().unwrap() = vec!["/b"];
    assert_eq!(ended.await.code(), "forbidden");
}

#[tokio::test(start_paused = true)]
async fn subscriptions_that_have_ended_cost_one_recheck_between_them() {
    let ((auth, token), db, mut head) = (login(), Database::default(), handshake());
    let (rule, mut open) = (db.members(), Vec::new());
    auth.admit(&token, &mut head).await.unwrap();
    tokio::spawn(
        Database::default()
            .rechecking()
            .admit(&mut head)
            .await
            .unwrap()
            .ended(),
    );
    for _ in 0..50 {
        open.push(rule.admit(&mut head.clone()).await.unwrap());
    }
    open.truncate(2);
    sleep(PERIOD + SECOND / 100).await;
    assert_eq!(db.queries().len(), 50 + 2 + 1);
}
