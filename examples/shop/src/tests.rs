//! The shop's rules, tested as your own can be: with the local issuer's tokens.

use axum::{
    Router,
    body::{Body, to_bytes},
    http::Request,
    response::Response,
};
use serde_json::{Value, json};
use tower::ServiceExt as _;
use tower_web3auth::{
    Issuer,
    testing::{LocalIssuer, TestToken},
};

use crate::db::Db;

struct Shop {
    app: Router,
    db: Db,
    issuer: LocalIssuer,
}

impl Shop {
    fn open() -> Self {
        let (db, issuer) = (Db::open(":memory:").unwrap(), LocalIssuer::start().unwrap());
        let app = crate::app(db.clone(), issuer.verifier().into());
        Self { app, db, issuer }
    }

    fn login(&self, user: &str) -> TestToken {
        self.issuer.token(Issuer::Unified).user(user)
    }

    async fn send(&self, token: &str, method: &str, path: &str) -> Response {
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header("authorization", format!("Bearer {token}"))
            .header("content-type", "application/json");
        let request = request.body(Body::from(r#"{"item":"tea"}"#)).unwrap();
        self.app.clone().oneshot(request).await.unwrap()
    }

    async fn json(&self, token: &str, method: &str, path: &str) -> Value {
        let body = text(self.send(token, method, path).await).await;
        serde_json::from_str(&body).unwrap()
    }
}

async fn text(response: Response) -> String {
    let body = to_bytes(response.into_body(), usize::MAX).await.unwrap();
    String::from_utf8(body.into()).unwrap()
}

#[tokio::test]
async fn orders_belong_to_their_wallet_and_an_account_survives_a_linked_one() {
    let shop = Shop::open();
    let (alice, bob) = (shop.login("alice"), shop.login("bob"));
    let orders = format!("/wallets/{}/orders", alice.evm_address());
    shop.send(&alice.sign(), "POST", &orders.to_lowercase())
        .await;
    let linked = alice.clone().linked_wallet(bob.evm_address()).sign();
    assert_eq!(
        shop.json(&linked, "GET", &orders).await,
        json!([{ "id": 1, "item": "tea" }])
    );
    assert_eq!(
        shop.json(&linked, "GET", "/me").await["account"],
        json!(alice.evm_address())
    );

    let refusal = shop.send(&bob.sign(), "GET", &orders).await;
    assert_eq!(
        refusal.headers()["content-type"],
        "application/problem+json"
    );
    let problem: Value = serde_json::from_str(&text(refusal).await).unwrap();
    assert_eq!(
        (&problem["status"], &problem["code"]),
        (&json!(403), &json!("wallet_not_owned"))
    );
    assert_eq!(shop.json("", "GET", "/nowhere").await["title"], "Not Found");
}

#[tokio::test]
async fn only_an_admin_bans_and_a_ban_covers_linked_wallets_and_open_feeds() {
    let shop = Shop::open();
    let (admin, wallet) = (shop.login("admin"), shop.login("wallet").evm_address());
    let user = shop.login("user").linked_wallet(wallet);
    shop.db
        .make_admin(admin.evm_address().into())
        .await
        .unwrap();
    let (ban, feed) = (
        format!("/admin/bans/{wallet}"),
        format!("/wallets/{}/feed", user.evm_address()),
    );
    assert_eq!(shop.json("", "PUT", &ban).await["code"], "missing_token");
    assert_eq!(
        shop.json(&user.sign(), "PUT", &ban).await["code"],
        "forbidden"
    );

    let open = shop.send(&user.sign(), "GET", &feed).await;
    for buyer in [&admin, &user] {
        let orders = format!("/wallets/{}/orders", buyer.evm_address());
        shop.send(&buyer.sign(), "POST", &orders).await;
    }
    assert_eq!(shop.send(&admin.sign(), "PUT", &ban).await.status(), 200);
    assert_eq!(text(open).await, "data: {\"id\":2,\"item\":\"tea\"}\n\n");
    assert_eq!(
        shop.json(&user.sign(), "GET", "/me").await["code"],
        "forbidden"
    );
}

#[tokio::test]
async fn logging_out_ends_every_earlier_token_and_no_later_one() {
    let shop = Shop::open();
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let [phone, laptop, later] = [0, 20, 21].map(|s| shop.login("a").claim("iat", now + s).sign());
    shop.send(&laptop, "POST", "/logout-everywhere").await;
    for token in [phone, laptop] {
        assert_eq!(
            shop.json(&token, "GET", "/me").await["code"],
            "revoked_token"
        );
    }
    assert_eq!(shop.send(&later, "GET", "/me").await.status(), 200);
}

#[tokio::test]
async fn a_database_that_fails_lets_nobody_in() {
    let shop = Shop::open();
    shop.db.execute("DROP TABLE bans", ()).await.unwrap();
    let problem = shop.json(&shop.login("a").sign(), "GET", "/me").await;
    assert_eq!(problem["code"], "authorization_unavailable");
}
