//! An application's rule, with its types erased.

use std::{pin::Pin, sync::Arc};

use http::{Extensions, request::Parts};

use crate::{claims::IdentityClaims, error::AuthError};

/// Runs the rule, and leaves its value in the head and in the extensions that are given, if any.
pub(super) type SharedRule = Arc<
    dyn for<'a> Fn(IdentityClaims, &'a mut Parts, Option<&'a mut Extensions>) -> Running<'a>
        + Send
        + Sync,
>;

type Running<'a> = Pin<Box<dyn Future<Output = Result<(), AuthError>> + Send + 'a>>;

pub(super) fn share<R, T>(rule: R) -> SharedRule
where
    R: for<'a> Rule<'a, T> + Clone + Send + Sync + 'static,
    T: Clone + Send + Sync + 'static,
{
    Arc::new(move |claims, head, values| Box::pin(run(rule.clone(), claims, head, values)))
}

async fn run<T: Clone + Send + Sync + 'static>(
    rule: impl for<'a> Rule<'a, T>,
    claims: IdentityClaims,
    head: &mut Parts,
    values: Option<&mut Extensions>,
) -> Result<(), AuthError> {
    let value = rule(claims, head).await?;
    if let Some(values) = values {
        values.insert(value.clone());
    }
    head.extensions.insert(value);
    Ok(())
}

/// Names the future of an async closure, which `AsyncFnOnce` cannot yet require to be `Send`.
pub trait Rule<'a, T>: FnOnce(IdentityClaims, &'a Parts) -> Self::Future {
    type Future: Future<Output = Result<T, AuthError>> + Send;
}

impl<'a, T, R, F> Rule<'a, T> for R
where
    R: FnOnce(IdentityClaims, &'a Parts) -> F,
    F: Future<Output = Result<T, AuthError>> + Send,
{
    type Future = F;
}
