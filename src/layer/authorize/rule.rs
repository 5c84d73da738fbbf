//! An application's rule, with its types erased.

use std::marker::PhantomData;

use http::{Extensions, request::Parts};

use crate::{
    claims::IdentityClaims,
    error::AuthError,
    layer::login::{Check, Running},
};

/// A rule whose value is a `T`.
pub(super) struct Typed<R, T>(pub(super) R, pub(super) PhantomData<T>);

impl<R, T> Check for Typed<R, T>
where
    R: for<'a> Rule<'a, T> + Clone + Send + Sync + 'static,
    T: Clone + Send + Sync + 'static,
{
    fn run<'a>(
        &'a self,
        claims: IdentityClaims,
        head: &'a mut Parts,
        values: Option<&'a mut Extensions>,
    ) -> Running<'a> {
        Box::pin(run(self.0.clone(), claims, head, values))
    }

    fn remove_value(&self, extensions: &mut Extensions) {
        extensions.remove::<T>();
    }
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
