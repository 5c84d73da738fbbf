//! An address together with the proof that the caller holds it.

use std::fmt;

use super::IdentityClaims;
use crate::{
    error::WalletError,
    wallet::{Address, EvmAddress, SolanaAddress, StarknetAddress},
};

/// Proof that the caller holds an address. `A` is [`EvmAddress`], [`SolanaAddress`],
/// [`StarknetAddress`] or [`Address`].
///
/// Only [`IdentityClaims::require_owned`] makes one, so a function that takes it cannot be called
/// with an address that nobody checked. With the `axum` feature it is also an extractor, which
/// checks the path parameter `address`. The proof for one chain converts into `Owned<Address>`.
///
/// **It accepts any wallet that the token lists, including an external wallet that the user has
/// linked to a social login.** An external wallet may prove only that some site got its signature,
/// and a token goes on listing one after it has been unlinked. Where that is too weak, call
/// [`IdentityClaims::require_address`] and check that the wallet is an [app
/// key](crate::WalletKind::AppKey), or ask for a fresh signature.
///
/// ```
/// use axum::{Router, routing::get};
/// use tower_web3auth::{EvmAddress, Owned};
///
/// async fn orders(wallet: Owned<EvmAddress>) -> String {
///     format!("the orders of {}", wallet.address())
/// }
/// let routes: Router = Router::new().route("/wallets/{address}/orders", get(orders));
/// ```
///
/// There is no way around the check. An `Owned` cannot be built directly:
///
/// ```compile_fail,E0423
/// # use tower_web3auth::{EvmAddress, Owned};
/// let unchecked: Owned<EvmAddress> = Owned(EvmAddress::from([0; 20]));
/// ```
///
/// A plain address cannot be converted into one:
///
/// ```compile_fail,E0277
/// # use tower_web3auth::{EvmAddress, Owned};
/// let unchecked: Owned<EvmAddress> = EvmAddress::from([0; 20]).into();
/// ```
///
/// And one cannot be deserialized from a request:
///
/// ```compile_fail,E0277
/// # use tower_web3auth::{EvmAddress, Owned};
/// let unchecked = serde_json::from_str::<Owned<EvmAddress>>("");
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Owned<A>(A);

impl<A: Copy> Owned<A> {
    /// The address that the caller holds.
    pub fn address(&self) -> A {
        self.0
    }
}

/// Leaves out the address, which identifies a person.
impl<A> fmt::Debug for Owned<A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Owned").finish_non_exhaustive()
    }
}

impl IdentityClaims {
    /// Requires that the user holds `address`, and returns the proof.
    ///
    /// It takes any of this crate's four address types. With the `alloy` feature it also takes
    /// `alloy_primitives::Address`, and returns an `Owned<EvmAddress>`.
    ///
    /// ```
    /// use tower_web3auth::{EvmAddress, IdentityClaims, Owned, WalletError};
    ///
    /// fn debit(from: Owned<EvmAddress>) {}
    ///
    /// fn transfer(claims: &IdentityClaims, from: EvmAddress) -> Result<(), WalletError> {
    ///     debit(claims.require_owned(from)?);
    ///     Ok(())
    /// }
    /// ```
    ///
    /// # Errors
    ///
    /// `wallet_not_owned` if it is not the user's.
    pub fn require_owned<A: sealed::Ownable>(
        &self,
        address: A,
    ) -> Result<Owned<A::Address>, WalletError> {
        let address = address.into_address();
        self.require_wallet(address.into())?;
        Ok(Owned(address))
    }
}

/// Keeps the set of address types closed, so that no conversion of a user's can forge a proof.
pub(crate) mod sealed {
    #[diagnostic::on_unimplemented(
        message = "`{Self}` is not an address type",
        note = "parse text into `EvmAddress` or `Address` first, or use `require_address`"
    )]
    pub trait Ownable {
        type Address: Copy + Into<super::Address>;

        fn into_address(self) -> Self::Address;
    }
}

macro_rules! ownable {
    ($($name:ident),*) => {$(
        impl sealed::Ownable for $name {
            type Address = Self;

            fn into_address(self) -> Self {
                self
            }
        }
    )*};
}

ownable!(Address, EvmAddress, SolanaAddress, StarknetAddress);

macro_rules! into_any_chain {
    ($($name:ident),*) => {$(
        impl From<Owned<$name>> for Owned<Address> {
            fn from(owned: Owned<$name>) -> Self {
                Self(owned.0.into())
            }
        }
    )*};
}

into_any_chain!(EvmAddress, SolanaAddress, StarknetAddress);
