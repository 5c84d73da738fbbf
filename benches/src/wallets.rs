//! A wallet of its own for each user.

use k256::{ProjectivePoint, PublicKey, Scalar, elliptic_curve::sec1::ToSec1Point as _};
use sha3::{Digest as _, Keccak256};

pub fn evm_address(key: &PublicKey) -> String {
    let hash = Keccak256::digest(&key.to_uncompressed_point()[1..]);
    format!("0x{}", hex::encode(&hash[12..]))
}

/// The key in hex and the address of user `first`, and of each user after that.
pub fn from_user(first: usize) -> impl Iterator<Item = (String, String)> {
    let generator = ProjectivePoint::GENERATOR;
    let start = generator * Scalar::from(first as u64 + 1);
    std::iter::successors(Some(start), move |point| Some(point + &generator)).map(|point| {
        let key = PublicKey::from_affine(point.to_affine()).unwrap();
        (hex::encode(key.to_compressed_point()), evm_address(&key))
    })
}
