//! Conversions to and from alloy's address type.

use crate::{claims::Ownable, wallet::EvmAddress};

impl From<alloy_primitives::Address> for EvmAddress {
    fn from(address: alloy_primitives::Address) -> Self {
        address.into_array().into()
    }
}

impl From<EvmAddress> for alloy_primitives::Address {
    fn from(address: EvmAddress) -> Self {
        Self::new(address.into())
    }
}

impl Ownable for alloy_primitives::Address {
    type Address = EvmAddress;

    fn into_address(self) -> EvmAddress {
        self.into()
    }
}
