//! Who may call what.

use std::{
    collections::HashSet,
    sync::{Arc, PoisonError, RwLock},
};

use http::request::Parts;
use tower_web3auth::{Address, AuthError, AuthorizeLayer, IdentityClaims, WalletKind};

/// They last only as long as the process. A real server keeps them in its database.
#[derive(Clone, Default)]
pub struct Bans(Arc<RwLock<HashSet<Address>>>);

impl Bans {
    pub fn add(&self, address: Address) {
        let mut banned = self.0.write().unwrap_or_else(PoisonError::into_inner);
        banned.insert(address);
    }

    fn cover(&self, claims: &IdentityClaims) -> bool {
        let banned = self.0.read().unwrap_or_else(PoisonError::into_inner);
        let mut wallets = claims.wallets().iter();
        wallets.any(|wallet| banned.contains(&wallet.address()))
    }
}

pub fn members(bans: Bans) -> AuthorizeLayer {
    AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
        if bans.cover(&claims) {
            return Err(AuthError::forbidden());
        }
        Ok(())
    })
}

const FOR_EVERY_MEMBER: [&str; 4] = [
    "/wallet.Wallets/Check",
    "/wallet.Wallets/CheckEach",
    "/wallet.Wallets/CheckAll",
    "/wallet.Wallets/Watch",
];

#[derive(Clone, PartialEq)]
pub enum Role {
    Admin,
    Member,
}

pub fn methods(admin: Option<Address>) -> AuthorizeLayer {
    AuthorizeLayer::new(async move |claims: IdentityClaims, request: &Parts| {
        // A wallet login for the admin's address has the same account, but no app key.
        let mut keys = claims.wallets().iter();
        if keys.any(|key| key.kind() == WalletKind::AppKey && Some(key.address()) == admin) {
            Ok(Role::Admin)
        } else if FOR_EVERY_MEMBER.contains(&request.uri.path()) {
            Ok(Role::Member)
        } else {
            Err(AuthError::forbidden())
        }
    })
}
