//! Wallets for the users.

use std::sync::LazyLock;

use k256::{ProjectivePoint, PublicKey, elliptic_curve::sec1::ToSec1Point as _};
use sha3::{Digest as _, Keccak256};

pub fn evm_address(key: &PublicKey) -> String {
    let hash = Keccak256::digest(&key.to_uncompressed_point()[1..]);
    format!("0x{}", hex::encode(&hash[12..]))
}

/// A user's key in hex, and its address. Keys are slow to make and no contender caches by them, so
/// users share a thousand.
pub fn of_user(user: usize) -> &'static (String, String) {
    static WALLETS: LazyLock<Vec<(String, String)>> = LazyLock::new(|| {
        let generator = ProjectivePoint::GENERATOR;
        let points = std::iter::successors(Some(generator), |point| Some(point + &generator));
        let wallet = |point: ProjectivePoint| {
            let key = PublicKey::from_affine(point.to_affine()).unwrap();
            (hex::encode(key.to_compressed_point()), evm_address(&key))
        };
        points.take(1000).map(wallet).collect()
    });
    &WALLETS[user % WALLETS.len()]
}
