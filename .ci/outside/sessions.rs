//! The manual's `tower-sessions` recipe, whose text `run` copies out of docs/other-tools.md.

include!("../first_snippet.rs");

use axum::{
    body::{Body, to_bytes},
    http::{Request, request::Parts},
    response::Response,
};
use tower::ServiceExt as _;
use tower_web3auth::{
    Issuer,
    testing::{LocalIssuer, TestToken},
};

/// The recipe's app, with a rule that refuses the `banned` account.
fn app_that_bans(issuer: &LocalIssuer, banned: Option<Address>) -> Router {
    let members = AuthorizeLayer::new(async move |claims: IdentityClaims, _: &Parts| {
        if claims.account() == banned {
            return Err(AuthError::forbidden());
        }
        Ok(())
    });
    app(issuer.verifier().into(), members)
}

async fn post_login(app: &Router, token: &TestToken, cookie: &str) -> Response {
    let request = Request::post("/login")
        .header("authorization", format!("Bearer {}", token.sign()))
        .header("cookie", cookie);
    let request = request.body(Body::empty()).unwrap();
    app.clone().oneshot(request).await.unwrap()
}

fn cookie_of(response: &Response) -> &str {
    let header = response.headers()["set-cookie"].to_str().unwrap();
    // Browsers drop a `__Host-` cookie that has a domain, another path, or no `Secure`.
    assert!(header.starts_with("__Host-") && !header.contains("Domain"));
    for attribute in ["HttpOnly", "Secure", "SameSite=Strict", "Path=/"] {
        assert!(header.split("; ").any(|found| found == attribute));
    }
    header.split(';').next().unwrap()
}

/// The account, or the status of the refusal.
async fn get_me(app: &Router, cookie: &str) -> Result<Address, u16> {
    let request = Request::get("/me").header("cookie", cookie);
    let request = request.body(Body::empty()).unwrap();
    let response = app.clone().oneshot(request).await.unwrap();
    let status = response.status().as_u16();
    let body = to_bytes(response.into_body(), 1024).await.unwrap();
    serde_json::from_slice(&body).map_err(|_| status)
}

#[tokio::test]
async fn only_a_good_token_buys_a_session_which_then_needs_no_token() {
    let issuer = LocalIssuer::start().unwrap();
    let (app, alice) = (app_that_bans(&issuer, None), issuer.token(Issuer::Unified));
    assert_eq!(get_me(&app, "").await, Err(401));

    let refusal = post_login(&app, &alice.clone().expired(), "").await;
    assert_eq!(refusal.status(), 401);
    assert!(!refusal.headers().contains_key("set-cookie"));

    let login = post_login(&app, &alice, "").await;
    let account = get_me(&app, cookie_of(&login)).await;
    assert_eq!(account, Ok(alice.evm_address().into()));
}

#[tokio::test]
async fn a_session_id_that_was_planted_before_the_login_is_worthless() {
    let issuer = LocalIssuer::start().unwrap();
    let app = app_that_bans(&issuer, None);
    let [mallory, alice] = ["mallory", "alice"].map(|u| issuer.token(Issuer::Unified).user(u));
    let planted = post_login(&app, &mallory, "").await;

    let login = post_login(&app, &alice, cookie_of(&planted)).await;
    assert_eq!(get_me(&app, cookie_of(&planted)).await, Err(401));
    let account = get_me(&app, cookie_of(&login)).await;
    assert_eq!(account, Ok(alice.evm_address().into()));
}

#[tokio::test]
async fn a_user_whom_the_rule_refuses_gets_no_session() {
    let issuer = LocalIssuer::start().unwrap();
    let [mallory, alice] = ["mallory", "alice"].map(|u| issuer.token(Issuer::Unified).user(u));
    let app = app_that_bans(&issuer, Some(mallory.evm_address().into()));

    let refusal = post_login(&app, &mallory, "").await;
    assert_eq!(refusal.status(), 403);
    assert!(!refusal.headers().contains_key("set-cookie"));
    assert_eq!(post_login(&app, &alice, "").await.status(), 200);
}
