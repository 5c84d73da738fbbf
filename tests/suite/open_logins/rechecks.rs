//! When rules run again, and what ends a login.

use futures_util::{FutureExt as _, future::join_all};
use tokio::time::timeout;

use super::*;

/// Timers round up to a millisecond.
const SLACK: Duration = Duration::from_millis(20);

#[tokio::test(start_paused = true)]
async fn a_login_that_no_rule_refuses_ends_at_expiry() {
    let db = Database::default();
    for (rule, rechecks) in [
        (db.members().once(), 0..=0),
        (db.members(), 119..=120),
        (db.members().recheck_every(10 * PERIOD), 11..=12),
    ] {
        let (ended, start) = (admitted(&[rule]).await.ended(), Instant::now());
        let before = db.queries().len();
        assert_eq!(tokio::spawn(ended).await.unwrap().code(), "expired_token");
        assert_eq!(start.elapsed(), HOUR);
        assert!(rechecks.contains(&(db.queries().len() - before)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_refusal_ends_the_login_for_every_waiter_within_a_period_and_for_good() {
    for (row, expected) in [
        (Row::Banned, "forbidden"),
        (Row::LoggedOut, "revoked_token"),
        (Row::Panicking, "authorization_unavailable"),
    ] {
        for wait in [Duration::ZERO, 5 * PERIOD] {
            let db = Database::default();
            let claims = admitted(&[db.rechecking()]).await;
            let waiters: Vec<_> = (0..3).map(|_| tokio::spawn(claims.ended())).collect();
            sleep(wait).await;
            db.set(row);
            for ended in timeout(PERIOD + SLACK, join_all(waiters)).await.unwrap() {
                assert_eq!(ended.unwrap().code(), expected);
            }
            let queries = db.queries().len();
            assert!(queries <= 7, "one series for all: {queries}");
            db.set(Row::Admin);
            sleep(2 * PERIOD).await;
            assert_eq!(claims.ended().now_or_never().unwrap().code(), expected);
            assert_eq!((db.queries().len(), tasks()), (queries, 0));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn only_the_third_failure_in_a_row_ends_the_login() {
    for failing in [Row::Down, Row::Slow(PERIOD + SECOND)] {
        let db = Database::default();
        let ended = tokio::spawn(admitted(&[db.rechecking()]).await.ended());
        for row in [
            failing,
            failing,
            Row::Slow(PERIOD - SECOND),
            failing,
            failing,
            Row::Admin,
            failing,
            failing,
            failing,
        ] {
            assert!(!ended.is_finished());
            db.set(row);
            let before = db.queries().len();
            while db.queries().len() == before {
                sleep(SECOND / 2).await;
            }
        }
        let error = timeout(PERIOD, ended).await.unwrap().unwrap();
        assert_eq!(
            (error.code(), db.queries().len()),
            ("authorization_unavailable", 10)
        );
        assert_eq!(db.connections_in_use(), 0);
    }
}

#[tokio::test(start_paused = true)]
async fn an_admin_who_loses_the_role_loses_the_login_whichever_claims_wait() {
    for waiter in ["last", "first", "in the outer rule's value"] {
        let ((auth, token), db, mut head) = (login(), Database::default(), handshake());
        auth.admit(&token, &mut head).await.unwrap();
        let first = db.rechecking().admit(&mut head).await.unwrap();
        let last = admins().admit(&mut head).await.unwrap();
        let mut ended = match waiter {
            "last" => last.ended(),
            "first" => first.ended(),
            _ => head.extensions.get::<User>().unwrap().claims.ended(),
        };
        drop((head, first, last));
        assert!(timeout(3 * PERIOD, &mut ended).await.is_err());
        db.set(Row::Member);
        assert_eq!(
            timeout(PERIOD + SLACK, ended).await.unwrap().code(),
            "forbidden"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn a_rule_further_out_is_rechecked_too_and_the_shortest_period_counts() {
    let [outer, middle, inner] = [(); 3].map(|()| Database::default());
    for periods in [[PERIOD, 100 * PERIOD], [100 * PERIOD, PERIOD]] {
        let rules = [
            outer.members().recheck_every(200 * PERIOD),
            middle.members().recheck_every(periods[0]),
            inner.members().recheck_every(periods[1]),
        ];
        timeout(10 * PERIOD + SLACK, admitted(&rules).await.ended())
            .await
            .unwrap_err();
    }
    assert_eq!(
        [outer, middle, inner].map(|db| db.queries().len()),
        [22, 22, 22]
    );
}

#[tokio::test(start_paused = true)]
async fn rechecks_run_only_while_something_waits_and_catch_up_when_it_does() {
    let db = Database::default();
    let claims = admitted(&[db.rechecking()]).await;
    sleep(10 * PERIOD).await;
    assert_eq!((db.queries().len(), tasks()), (1, 0));
    timeout(SLACK, claims.ended()).await.unwrap_err();
    sleep(SLACK).await;
    assert_eq!((db.queries().len(), tasks()), (2, 0));
    db.set(Row::Banned);
    sleep(10 * PERIOD).await;
    assert_eq!(
        timeout(SLACK, claims.ended()).await.unwrap().code(),
        "forbidden"
    );
}

#[tokio::test(start_paused = true)]
async fn a_check_that_hangs_is_not_tried_again_once_nobody_waits() {
    let db = Database::default();
    let claims = admitted(&[db.rechecking()]).await;
    db.set(Row::Slow(HOUR));
    timeout(PERIOD + SLACK, claims.ended()).await.unwrap_err();
    sleep(5 * PERIOD).await;
    assert_eq!((db.queries().len(), tasks()), (2, 0));
}

#[tokio::test(start_paused = true)]
async fn a_busy_socket_that_waits_anew_for_each_message_cannot_outrun_a_recheck() {
    let db = Database::default();
    let (claims, start) = (admitted(&[db.rechecking()]).await, Instant::now());
    db.set(Row::Slow(2 * SECOND));
    while claims.ended().now_or_never().is_none() {
        sleep(SECOND / 10).await;
        if start.elapsed() == 2 * PERIOD {
            db.set(Row::Banned);
        }
        assert!(start.elapsed() < 3 * PERIOD + SECOND);
    }
    assert!((3..=4).contains(&db.queries().len()));
}

#[tokio::test(start_paused = true)]
async fn logins_that_open_together_are_rechecked_apart() {
    let ((auth, token), db, start) = (login(), Database::default(), Instant::now());
    fastrand::seed(1);
    for _ in 0..3000 {
        let mut head = handshake();
        auth.admit(&token, &mut head).await.unwrap();
        tokio::spawn(db.rechecking().admit(&mut head).await.unwrap().ended());
    }
    sleep(3 * PERIOD + SLACK).await;
    let mut each_second = [0; 91];
    for at in &db.queries()[3000..] {
        each_second[(*at - start).as_secs() as usize] += 1;
    }
    assert_eq!(
        (each_second.iter().sum::<u32>(), &each_second[..3]),
        (9000, &[0; 3][..])
    );
    assert!(
        each_second.iter().all(|&checks| checks < 150),
        "{each_second:?}"
    );
}

#[tokio::test(start_paused = true)]
async fn rules_never_follow_cached_claims_into_another_request() {
    let ((auth, token), db) = (login(), Database::default());
    let mut kept = Vec::new();
    for _ in 0..10 {
        let mut head = handshake();
        auth.admit(&token, &mut head).await.unwrap();
        kept.push(db.rechecking().admit(&mut head).await.unwrap());
    }
    db.set(Row::Banned);
    let unruled = auth.admit(&token, &mut handshake()).await.unwrap();
    assert_eq!(
        (unruled.ended().await.code(), db.queries().len()),
        ("expired_token", 10)
    );
}

#[tokio::test(start_paused = true)]
async fn no_period_panics_or_spins() {
    for (period, most) in [(Duration::ZERO, 1002), (Duration::MAX, 1)] {
        let db = Database::default();
        let claims = admitted(&[db.members().recheck_every(period)]).await;
        timeout(SECOND, claims.ended()).await.unwrap_err();
        assert!(db.queries().len() <= most);
    }
}

#[test]
fn a_login_that_has_ended_says_so_without_a_runtime() {
    let (signer, clock) = (Signer::new("k"), crate::cache::SetClock::default());
    let auth = Web3AuthLayer::from(offline(&signer).clock(clock.reader()).build().unwrap());
    let (members, mut head) = (Database::default().rechecking(), handshake());
    let claims = runtime().block_on(async {
        auth.admit(&signer.valid(), &mut head).await.unwrap();
        members.admit(&mut head).await.unwrap()
    });
    clock.step(3600);
    let why = futures_util::FutureExt::now_or_never(claims.ended());
    assert_eq!(why.unwrap().code(), "expired_token");
}
