//! The crate's shared code, compiled against a model of a Cloudflare Worker in place of the modules
//! that differ by host. So paused time, the simulation and the mutants reach the paths that only a
//! Worker takes. `tests/worker` has the tests on the real runtime.

#![allow(
    dead_code,
    unused_imports,
    unused_macros,
    reason = "only parts of the crate are used"
)]

extern crate self as tower_web3auth;

mod crypto;
mod host;

#[path = "../../src/claims/mod.rs"]
mod claims;
#[path = "../../src/clock.rs"]
mod clock;
#[path = "../../src/error/mod.rs"]
mod error;
#[path = "../../src/issuer.rs"]
mod issuer;
#[path = "../../src/json.rs"]
mod json;
#[path = "../../src/keys/mod.rs"]
mod keys;
#[path = "../../src/layer/mod.rs"]
mod layer;
#[path = "../../src/padding.rs"]
mod padding;
#[path = "../../src/settings/mod.rs"]
mod settings;
#[path = "../../src/telemetry.rs"]
mod telemetry;
#[path = "../../src/token/mod.rs"]
mod token;
#[cfg(feature = "tonic")]
#[path = "../../src/tonic.rs"]
mod tonic;
#[path = "../../src/verifier/mod.rs"]
mod verifier;
#[path = "../../src/wallet/mod.rs"]
mod wallet;

pub use claims::IdentityClaims;
pub use error::AuthError;
pub use issuer::Issuer;
pub use layer::*;
pub use settings::VerifierBuilder;
pub use verifier::Verifier;

#[macro_use]
#[path = "../suite/support/mod.rs"]
mod support;

mod fetches;
mod refusals;
#[path = "../suite/simulation/mod.rs"]
mod simulation;

/// For the simulation.
const STOP_TASKS: Option<fn() -> bool> = Some(host::stop_tasks);
