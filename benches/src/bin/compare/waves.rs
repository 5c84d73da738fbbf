//! Users who come, make a burst of requests, and go.
//!
//! A user's first request pays for a signature check under any cache, and would hide the rest. So
//! it is made but not timed.

use tower_web3auth_benches::{
    issuer::{Kind, Listed},
    ratio, report_target,
};

use crate::{
    Bench, OK,
    contenders::{Contender, bare_check, ours, peers, verify_and_bind},
    own_copies, race_for,
};

const REQUESTS_EACH: usize = 50;

impl Bench {
    pub async fn waves(&self) {
        let [peer, _] = peers(&self.signer).await;
        self.waves_of(30, 200, [ours(&self.verifier().await), peer], 100.0);
        let field = [
            verify_and_bind(&self.verifier().await),
            bare_check(&self.signer),
        ];
        self.waves_of(40, 100, field, 150.0);
    }

    fn waves_of(&self, waves: usize, users: usize, mut field: [Contender; 2], target: f64) {
        let calls = self.bound_calls(0..waves * users, Kind::Valid, Listed::AppKeys);
        let other = field[1].name;
        let times = race_for(waves, &mut field, |wave, contender| {
            let mut calls = own_copies(calls[wave * users..][..users].iter());
            if contender.name == other {
                return (contender.run)(&calls[..50], 1, OK);
            }
            let rounds = (0..REQUESTS_EACH).map(|_| {
                fastrand::shuffle(&mut calls);
                (contender.run)(&calls, 1, OK)
            });
            // `skip` still runs the round whose time it leaves out.
            rounds.skip(1).sum::<f64>() / (REQUESTS_EACH - 1) as f64
        });
        let label = format!("{waves} waves of {users} users, times as fast as {other}");
        report_target(&label, ratio(&times[1], &times[0]), target..);
        let late = ratio(&times[1][waves / 2..], &times[0][waves / 2..]);
        println!("  in the later half, when each wave evicts earlier ones: {late:.1}");
    }
}
