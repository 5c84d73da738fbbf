//! The cache of verified tokens saves work and changes no answer.

use std::{
    cell::Cell,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::SystemTime,
};

use metrics::{Counter, Gauge, Histogram, Key, KeyName, Metadata, Recorder, SharedString, Unit};
use metrics_util::debugging::DebuggingRecorder;
use proptest::{collection::vec, prelude::*};
use serde_json::json;
use tower_web3auth::{IdentityClaims, Verifier};

use crate::{
    properties::seeded,
    support::*,
    telemetry::counters,
    wallets::{
        ED25519_KEY, EVM, OTHER_EVM, SECP256K1_KEY, SOLANA, STARKNET, THRESHOLD_EVM, THRESHOLD_KEY,
        app_key,
    },
};

/// Starts at [`NOW`], and may be stepped either way.
#[derive(Clone, Default)]
pub struct SetClock(Arc<AtomicU64>);

impl SetClock {
    pub fn reader(&self) -> impl Fn() -> SystemTime + Send + Sync + 'static {
        let offset = Arc::clone(&self.0);
        move || unix(NOW.wrapping_add(offset.load(SeqCst)))
    }

    pub fn step(&self, seconds: i64) {
        self.0.fetch_add(seconds as u64, SeqCst);
    }
}

/// Verifies each token, and counts the signature checks that this took.
pub fn signature_checks<'a>(
    verifier: &Verifier,
    tokens: impl IntoIterator<Item = &'a String>,
) -> u64 {
    let recorder = DebuggingRecorder::new();
    metrics::with_local_recorder(&recorder, || {
        tokens
            .into_iter()
            .for_each(|token| drop(at_once(verifier, token)));
    });
    let counted = counters(&recorder.snapshotter());
    counted
        .get("web3auth_signature_checks_total{}")
        .copied()
        .unwrap_or(0)
}

fn realistic(signer: &Signer, user: usize) -> String {
    let wallets = vec![app_key(SECP256K1_KEY, "secp256k1"); 2];
    signer.token(
        json!({ "userId": user.to_string(), "profileImage": "p".repeat(400), "wallets": wallets }),
    )
}

#[test]
fn only_a_verified_token_is_spared_its_next_check_and_zero_turns_that_off() {
    let signer = Signer::new("k");
    let (good, forged) = (signer.valid(), Signer::new("k").valid());
    let verifier = offline(&signer).build().unwrap();
    assert_eq!(signature_checks(&verifier, [&good; 5]), 1);
    assert_eq!(signature_checks(&verifier, [&forged; 5]), 5);
    let uncached = offline(&signer).cache_bytes(0).build().unwrap();
    assert_eq!(signature_checks(&uncached, [&good; 5]), 5);
}

#[test]
fn a_cached_signature_is_no_good_on_another_payload() {
    let signer = Signer::new("k");
    let verifier = offline(&signer).build().unwrap();
    let [mine, theirs] = ["a", "b"].map(|user| signer.token(json!({ "userId": user })));
    // The first request leaves its digest, and the second the whole token.
    for _ in 0..2 {
        at_once(&verifier, &mine).unwrap();
        let (signed, signature) = (
            theirs.rsplit_once('.').unwrap().0,
            mine.rsplit_once('.').unwrap().1,
        );
        assert_eq!(
            code(&at_once(&verifier, &format!("{signed}.{signature}"))),
            "bad_signature"
        );
        assert_eq!(code(&at_once(&verifier, signature)), "malformed_token");
    }
    assert_eq!(
        signature_checks(&verifier, [&mine]),
        0,
        "and the forgery evicted nothing"
    );
}

#[tokio::test]
async fn a_refresh_keeps_the_tokens_of_every_key_that_stays() {
    let (kept, added) = (Signer::new("kept"), Signer::new("added"));
    let client = StubClient::serving(&[&kept]);
    let (verifier, token) = (client.builder().build().unwrap(), kept.valid());
    verifier.verify(&token).await.unwrap();
    for set in [&[&kept][..], &[&added, &kept]] {
        client.serve(set);
        verifier.refresh().await.unwrap();
        assert_eq!(signature_checks(&verifier, [&token]), 0);
    }
}

/// Runs its closure at the first counter, which comes after the key is chosen and before the insert.
struct AtSignatureCheck<F>(Cell<Option<F>>);

impl<F: FnOnce()> Recorder for AtSignatureCheck<F> {
    fn register_counter(&self, _: &Key, _: &Metadata<'_>) -> Counter {
        self.0.take().into_iter().for_each(|run| run());
        Counter::noop()
    }
    fn register_gauge(&self, _: &Key, _: &Metadata<'_>) -> Gauge {
        Gauge::noop()
    }
    fn register_histogram(&self, _: &Key, _: &Metadata<'_>) -> Histogram {
        Histogram::noop()
    }
    fn describe_counter(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_gauge(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
    fn describe_histogram(&self, _: KeyName, _: Option<Unit>, _: SharedString) {}
}

#[test]
fn a_verification_that_races_a_swap_leaves_nothing_usable() {
    let (old, new) = (Signer::new("same"), Signer::new("same"));
    let client = StubClient::serving(&[&old]);
    let (verifier, token) = (client.builder().build().unwrap(), old.valid());
    let runtime = runtime();
    runtime.block_on(verifier.warm_up()).unwrap();
    client.serve(&[&new]);
    let swap = AtSignatureCheck(Cell::new(Some(|| {
        runtime.block_on(verifier.refresh()).unwrap()
    })));
    let raced = metrics::with_local_recorder(&swap, || at_once(&verifier, &token));
    assert_eq!(code(&raced), "ok", "it had chosen the old key");
    assert_eq!(code(&at_once(&verifier, &token)), "bad_signature");
}

#[test]
fn the_bound_holds_when_small_tokens_give_way_to_large_ones() {
    let signer = Signer::new("k");
    for bound in [100_000, 280_000] {
        let before = memory::held();
        let verifier = offline(&signer)
            .cache_bytes(bound as usize)
            .build()
            .unwrap();
        for (count, padding) in [(1200, 0), (200, 6000)] {
            for _ in 0..count {
                let token = signer.token(json!({ "name": "p".repeat(padding) }));
                for _ in 0..2 {
                    at_once(&verifier, &token).unwrap();
                }
            }
            let held = memory::held() - before;
            assert!(held <= bound, "{held} of {bound} bytes");
        }
    }
}

#[test]
fn the_heap_held_stays_within_the_bound_when_every_token_is_repeated_and_read() {
    const BOUND: isize = 128 * 1024;
    let signer = Signer::new("k");
    let client = StubClient::serving(&[&signer]);
    for wallet_logins in [false, true] {
        let settings = client.builder().allow_wallet_logins("a.test");
        let verifier = settings.cache_bytes(BOUND as usize).build().unwrap();
        runtime().block_on(verifier.warm_up()).unwrap();
        let before = memory::held();
        for user in 0..700 {
            let token = match wallet_logins {
                true => signer.token(json!({ "iss": format!("{user:64}"), "aud": "a.test" })),
                false => realistic(&signer, user),
            };
            for _ in 0..2 {
                let wallets = at_once(&verifier, &token).unwrap().wallets().len();
                assert_eq!(wallets, if wallet_logins { 0 } else { 2 });
            }
        }
        let held = memory::held() - before;
        assert!((BOUND * 2 / 3..=BOUND).contains(&held), "{held} bytes");
    }
}

#[test]
fn a_scan_spares_tokens_that_were_repeated_and_not_the_rest() {
    let signer = Signer::new("k");
    // Too large to be kept whole in so small a cache, so only their recorded hits can save them.
    let tokens = |count| -> Vec<_> {
        let token = || signer.token(json!({ "pad": "p".repeat(4000) }));
        std::iter::repeat_with(token).take(count).collect()
    };
    let (hot, cold) = (tokens(10), tokens(10));
    let verifier = offline(&signer).cache_bytes(32 * 1024).build().unwrap();
    assert_eq!(
        signature_checks(&verifier, hot.iter().chain(&hot).chain(&cold)),
        20
    );
    let scan: Vec<_> = (0..1200).map(|_| signer.valid()).collect();
    assert_eq!(signature_checks(&verifier, &scan), 1200);
    assert_eq!(signature_checks(&verifier, &hot), 0);
    assert!(signature_checks(&verifier, &cold) >= 9);
}

#[tokio::test]
async fn tokens_that_have_expired_or_lost_their_key_make_way() {
    let (old, new) = (Signer::new("old"), Signer::new("new"));
    let polling: Vec<_> = (0..60).map(|_| new.valid()).collect();
    for is_withdrawn in [false, true] {
        let (client, clock) = (StubClient::serving(&[&old, &new]), SetClock::default());
        let verifier = client
            .builder()
            .clock(clock.reader())
            .cache_bytes(32 * 1024);
        let verifier = verifier.build().unwrap();
        verifier.warm_up().await.unwrap();
        for _ in 0..300 {
            let token = old.token(json!({ "exp": NOW + 10 }));
            assert_eq!(signature_checks(&verifier, [&token; 2]), 1);
        }
        if is_withdrawn {
            client.serve(&[&new]);
            verifier.refresh().await.unwrap();
        } else {
            clock.step(10);
        }
        let rounds = [(); 2].map(|()| signature_checks(&verifier, &polling));
        assert!(rounds[0] == 60 && rounds[1] < 4, "{rounds:?}");
    }
}

#[test]
fn a_token_takes_under_280_bytes_and_a_busy_one_is_soon_kept_whole() {
    let signer = Signer::new("k");
    let tokens: Vec<_> = (0..480).map(|user| realistic(&signer, user)).collect();
    let verifier = offline(&signer).cache_bytes(480 * 278).build().unwrap();
    assert_eq!(
        signature_checks(&verifier, tokens.iter().chain(&tokens)),
        480
    );
    // Claims that are kept whole are shared, and so is the text that they lend out.
    let claims = || at_once(&verifier, &tokens[479]).unwrap();
    let is_kept_whole = || std::ptr::eq(claims().user_id().unwrap(), claims().user_id().unwrap());
    assert!((0..400).any(|_| is_kept_whole()));
}

#[test]
fn each_wave_of_busy_users_is_kept_whole_within_a_few_requests() {
    let signer = Signer::new("k");
    let verifier = offline(&signer).cache_bytes(4 << 20).build().unwrap();
    // Room for about 180 whole tokens, so the later waves must evict the earlier ones.
    let shared_in_wave = |_| {
        let tokens: Vec<_> = (0..25).map(|user| realistic(&signer, user)).collect();
        let round = || -> Vec<_> {
            let claims = tokens
                .iter()
                .map(|token| at_once(&verifier, token).unwrap());
            claims.collect()
        };
        let [.., fourth, fifth] = [(); 5].map(|()| round());
        let is_shared = |(a, b): &(IdentityClaims, IdentityClaims)| {
            std::ptr::eq(a.user_id().unwrap(), b.user_id().unwrap())
        };
        fourth.into_iter().zip(fifth).filter(is_shared).count()
    };
    let shared: Vec<usize> = (0..20).map(shared_in_wave).collect();
    assert!(shared[10..].iter().sum::<usize>() > 200, "{shared:?}");
}

#[test]
fn wallets_are_read_alike_on_every_request_wherever_and_however_they_are_written() {
    let signer = Signer::new("k");
    let key = |key: &str, curve, kind| json!({ "public_key": key, "curve": curve, "type": kind });
    let (app, threshold) = ("web3auth_app_key", "web3auth_threshold_key");
    // Each entry's JSON, and the address that it binds.
    let entries = [
        (key(SECP256K1_KEY, "secp256k1", app), Some(EVM)),
        (
            key(THRESHOLD_KEY, "secp256k1", threshold),
            Some(THRESHOLD_EVM),
        ),
        (key(&format!("02{:064x}", 5), "secp256k1", app), None),
        (key(ED25519_KEY, "ed25519", app), Some(SOLANA)),
        (key(&format!("02{:062x}", 0), "ed25519", app), None),
        (key(SECP256K1_KEY, "ed25519", app), None),
        (
            json!({ "address": OTHER_EVM, "label": "é€" }),
            Some(OTHER_EVM),
        ),
        (
            json!({ "address": format!("\t{SOLANA}\u{2003}"), "type": "solana" }),
            Some(SOLANA),
        ),
        (
            json!({ "address": format!("{EVM:300}"), "type": "ethereum" }),
            Some(EVM),
        ),
        (
            json!({ "address": STARKNET, "type": "starkware" }),
            Some(STARKNET),
        ),
    ];
    // Too small to keep a token whole, so each repeat has only what was kept with the digest.
    let settings = offline(&signer).allow_threshold_keys();
    let verifier = settings.cache_bytes(4096).build().unwrap();
    let check = |(listed, before, after): (Vec<usize>, String, String)| {
        let wallets = json!(listed.iter().map(|&at| &entries[at].0).collect::<Vec<_>>());
        let expected: Vec<_> = listed.iter().filter_map(|&at| entries[at].1).collect();
        let others = payload(json!({ "wallets": [], "name": before })).to_string();
        let others = others.strip_suffix('}').unwrap();
        let token = signer.sign_payload(format!(r#"{others},"wallets":{wallets}}}{after}"#));
        let accounts = [(); 3].map(|()| {
            let claims = at_once(&verifier, &token).unwrap();
            let found = claims.wallets().iter().map(|w| w.address().to_string());
            assert_eq!(found.collect::<Vec<_>>(), expected);
            claims.account()
        });
        prop_assert_eq!(accounts, [accounts[0]; 3]);
        Ok(())
    };
    let cases = (vec(0..entries.len(), 0..10), "[aé€]{0,4}", " {0,2}");
    seeded(200).run(&cases, check).unwrap();
}

#[test]
fn a_remembered_wallet_changes_no_answer_whatever_was_asked_first() {
    let signer = Signer::new("k");
    let threshold = json!({ "public_key": SECP256K1_KEY, "type": "web3auth_threshold_key", "curve": "secp256k1" });
    let entries = [
        app_key(SECP256K1_KEY, "secp256k1"),
        app_key(ED25519_KEY, "ed25519"),
        threshold,
        json!({ "address": EVM }),
        json!({ "address": SOLANA }),
        json!({ "address": OTHER_EVM }),
    ];
    let ask = |claims: &IdentityClaims, question: usize| match question {
        0..3 => json!(
            claims
                .require_address([EVM, SOLANA, OTHER_EVM][question])
                .ok()
        ),
        3 => json!(claims.require_public_key(SECP256K1_KEY).ok()),
        4 => json!(claims.account()),
        5 => json!(claims.evm_address()),
        6 => json!(claims.solana_address()),
        _ => json!(claims),
    };
    // With room for digests alone, for whole tokens too, and for nothing.
    let settings = offline(&signer).allow_threshold_keys();
    let verifiers =
        [4096, 1 << 20, 0].map(|bytes| settings.clone().cache_bytes(bytes).build().unwrap());
    let check = |(listed, questions): (Vec<usize>, Vec<usize>)| {
        let wallets: Vec<_> = listed.iter().map(|&index| &entries[index]).collect();
        let token = signer.token(json!({ "wallets": wallets }));
        for question in questions {
            let answers = verifiers
                .each_ref()
                .map(|v| ask(&at_once(v, &token).unwrap(), question));
            prop_assert_eq!([&answers[0], &answers[1]], [&answers[2]; 2]);
        }
        Ok(())
    };
    seeded(150)
        .run(&(vec(0..entries.len(), 1..5), vec(0..8_usize, 2..5)), check)
        .unwrap();
}

#[derive(Clone, Debug)]
enum Step {
    Request(usize),
    Clock(i64),
    /// Publishes the signers whose bits are set. None at all is an outage.
    Publish(u8),
    Age(u32),
}

fn steps(tokens: usize) -> impl Strategy<Value = Vec<Step>> {
    let step = prop_oneof![
        12 => (0..tokens).prop_map(Step::Request),
        1 => (-100..200_i64).prop_map(Step::Clock),
        2 => prop_oneof![Just(0), 0..8_u8].prop_map(Step::Publish),
        2 => (1..4_u32).prop_map(Step::Age),
    ];
    vec(step, 1..120)
}

#[test]
fn any_sequence_gets_the_same_answers_with_the_cache_on_and_off() {
    let signers = [Signer::new("a"), Signer::new("b"), Signer::new("b")];
    let tokens_of = |signer: &Signer| {
        let changes = [
            json!({ "exp": NOW + 100 }),
            json!({ "nbf": NOW + 60 }),
            json!({ "iss": EXTERNAL, "name": "n" }),
        ];
        changes
            .map(|c| signer.token(c))
            .into_iter()
            .chain([signer.naming(None)])
            .collect::<Vec<_>>()
    };
    let tokens: Vec<String> = signers.iter().flat_map(tokens_of).collect();
    let seen = std::cell::RefCell::new(std::collections::BTreeSet::new());
    let run = async |steps: Vec<Step>| {
        let (client, clock) = (StubClient::serving(&[&signers[0]]), SetClock::default());
        let settings = client
            .builder()
            .clock(clock.reader())
            .max_token_age(400 * SECOND)
            .max_stale(MINUTE);
        let verifiers = [1 << 20, 2 * 1024, 0]
            .map(|bytes| settings.clone().cache_bytes(bytes).build().unwrap());
        // Each verifier jitters its timers differently, so all refresh after any change.
        let refresh_all = async || {
            for verifier in &verifiers {
                let _ = (verifier.warm_up().await, verifier.refresh().await);
            }
        };
        refresh_all().await;
        for step in steps {
            match step {
                Step::Request(index) => {
                    let mut answers = Vec::new();
                    for verifier in &verifiers {
                        let answer = verifier.verify(&tokens[index]).await;
                        seen.borrow_mut().insert(code(&answer));
                        answers.push(
                            answer
                                .map(|claims| json!(claims))
                                .map_err(|e| e.to_string()),
                        );
                    }
                    assert_eq!([&answers[0], &answers[1]], [&answers[2]; 2]);
                }
                Step::Clock(seconds) => clock.step(seconds),
                Step::Publish(bits) => {
                    let chosen = signers
                        .iter()
                        .enumerate()
                        .filter(|(i, _)| bits >> i & 1 == 1);
                    client.serve(&chosen.map(|(_, signer)| signer).collect::<Vec<_>>());
                    refresh_all().await;
                }
                Step::Age(periods) => {
                    tokio::time::sleep(25 * SECOND * periods).await;
                    refresh_all().await;
                }
            }
        }
    };
    let check = |steps| {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap()
            .block_on(run(steps));
        Ok(())
    };
    seeded(96).run(&steps(tokens.len()), check).unwrap();
    let every_kind = [
        "bad_signature",
        "expired_token",
        "keys_unavailable",
        "ok",
        "token_not_yet_valid",
        "unknown_key",
    ];
    assert_eq!(seen.take(), every_kind.into());
}
