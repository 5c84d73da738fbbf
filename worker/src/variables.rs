//! A Worker's variables, and the verifier that they describe.

use std::cell::RefCell;

use tower_web3auth::{Verifier, VerifierBuilder};
use worker::{Env, Result, js_sys::Reflect};

use crate::start_log;

type Variables = Vec<(String, Option<String>)>;

thread_local! {
    /// With the variables that it was made from.
    static VERIFIER: RefCell<Option<(Variables, Verifier)>> = const { RefCell::new(None) };
}

/// The instance's verifier, for code outside the router. All callers share its keys and verified tokens.
///
/// It is built from the variables of [`VerifierBuilder::from_variables`], and again when a deploy has
/// changed one. So ask for it each time that you need it. This also [starts the log](start_log).
///
/// # Errors
///
/// If a variable is wrong. The error names it.
pub fn verifier(env: &Env) -> Result<Verifier> {
    start_log(env)?;
    let is_same = |(name, old): &(String, _)| text(env, name).is_ok_and(|new| new == *old);
    VERIFIER.with_borrow_mut(|held| match held {
        Some((made_from, verifier)) if made_from.iter().all(is_same) => Ok(verifier.clone()),
        _ => {
            *held = None;
            let mut made_from = Vec::new();
            let settings = VerifierBuilder::from_variables(|name| {
                let value = text(env, name)?;
                made_from.push((name.to_owned(), value.clone()));
                Ok(value)
            });
            let verifier = settings.and_then(VerifierBuilder::build);
            let verifier = verifier.map_err(|error| error.to_string())?;
            *held = Some((made_from, verifier.clone()));
            Ok(verifier)
        }
    })
}

/// A variable or a secret, or `None` if it is not set.
///
/// # Errors
///
/// If its value is not text, such as a number without quotes in `wrangler.toml`.
pub fn variable(env: &Env, name: &str) -> Result<Option<String>> {
    text(env, name).map_err(|problem| format!("{name}: {problem}").into())
}

fn text(env: &Env, name: &str) -> Result<Option<String>, &'static str> {
    match Reflect::get(env, &name.into()) {
        Ok(value) if value.is_undefined() => Ok(None),
        Ok(value) if value.is_string() => Ok(value.as_string()),
        _ => Err("is not text; write its value as one string in quotes"),
    }
}
