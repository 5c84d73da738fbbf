//! The shop's rules, tested as your own can be: with the local issuer's tokens.

use std::time::Duration;

use axum::{
    Router,
    body::{Body, to_bytes},
    http::Request,
    response::Response,
    routing::get,
};
use futures_util::StreamExt as _;
use serde_json::{Value, json};
use tower::ServiceExt as _;
use tower_web3auth::{
    EvmAddress, IdentityClaims, Issuer, Owned,
    testing::{LocalIssuer, TestToken},
};

use crate::db::Db;

const PERIOD: Duration = Duration::from_secs(10);
const FRONT_END: &str = "http://localhost:5173";

struct Shop {
    app: Router,
    db: Db,
    issuer: LocalIssuer,
}

impl Shop {
    fn open() -> Self {
        Self::with_routes(Router::new())
    }

    /// The `added` routes get the outer stack, but no login layers.
    fn with_routes(added: Router) -> Self {
        let (db, issuer) = (Db::open(":memory:").unwrap(), LocalIssuer::start().unwrap());
        let app = crate::app(db.clone(), issuer.verifier().into(), PERIOD);
        let app = crate::finish(app.merge(added), Some(FRONT_END)).unwrap();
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
    let mut events = open.into_body().into_data_stream();
    let first = events.next().await.unwrap().unwrap();
    assert_eq!(first, "data: {\"id\":2,\"item\":\"tea\"}\n\n");
    assert_eq!(shop.send(&admin.sign(), "PUT", &ban).await.status(), 200);
    tokio::time::pause();
    let ended = tokio::time::timeout(2 * PERIOD, events.count()).await;
    assert!(ended.is_ok(), "the feed outlived the ban");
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
async fn logging_out_ends_a_token_that_has_another_account_but_shares_a_wallet() {
    for leaver in [0, 1] {
        let shop = Shop::open();
        let both = shop.login("a");
        let key = both.solana_address().to_string();
        let entry = json!({ "type": "web3auth_app_key", "curve": "ed25519", "public_key": key });
        let tokens = [both.sign(), both.claim("wallets", [entry]).sign()];
        assert_eq!(shop.json(&tokens[1], "GET", "/me").await["account"], key);
        shop.send(&tokens[leaver], "POST", "/logout-everywhere")
            .await;
        let other = shop.json(&tokens[1 - leaver], "GET", "/me").await;
        assert_eq!(other["code"], "revoked_token");
        let stranger = shop.send(&shop.login("b").sign(), "GET", "/me").await;
        assert_eq!(stranger.status(), 200);
    }
}

#[tokio::test]
async fn neither_a_wallets_owner_nor_a_user_who_links_it_can_log_the_other_out() {
    for (leaver, is_wallet_login) in [(0, false), (0, true), (1, false), (1, true)] {
        let shop = Shop::open();
        let [a, b] = ["a", "b"].map(|user| shop.login(user));
        let a = a.linked_wallet(b.evm_address());
        let a = a.linked_wallet(b.solana_address());
        let tokens = match is_wallet_login {
            true => [a, b].map(|login| login.external_wallet().sign()),
            false => [a, b].map(|login| login.sign()),
        };
        shop.send(&tokens[leaver], "POST", "/logout-everywhere")
            .await;
        let own = shop.json(&tokens[leaver], "GET", "/me").await;
        assert_eq!(own["code"], "revoked_token");
        let other = shop.send(&tokens[1 - leaver], "GET", "/me").await;
        assert_eq!(other.status(), 200);
    }
}

#[tokio::test]
async fn a_route_that_misses_its_pair_of_layers_refuses_with_missing_layer() {
    let forgotten = Router::new()
        .route("/owned/{address}", get(async |_: Owned<EvmAddress>| ()))
        .route("/claims", get(async |_: IdentityClaims| ()))
        .route("/optional", get(async |_: Option<IdentityClaims>| ()));
    let shop = Shop::with_routes(forgotten);
    let banned = shop.login("a");
    shop.db.ban(banned.evm_address().into()).await.unwrap();
    let owned = format!("/owned/{}", banned.evm_address());
    for path in [&owned, "/claims", "/optional"] {
        let problem = shop.json(&banned.sign(), "GET", path).await;
        assert_eq!(problem["code"], "missing_layer");
    }
}

#[tokio::test]
async fn a_refused_connect_call_keeps_the_layers_own_body() {
    let shop = Shop::open();
    let calls = [
        Request::post("/shop.Shop/WatchOrders").header("connect-protocol-version", "1"),
        Request::get("/me?encoding=json&connect=v1"),
    ];
    for call in calls {
        let call = call.body(Body::empty()).unwrap();
        let refusal = shop.app.clone().oneshot(call).await.unwrap();
        assert_eq!(refusal.headers()["content-type"], "application/json");
        let body: Value = serde_json::from_str(&text(refusal).await).unwrap();
        assert_eq!(body["error"], "missing_token");
    }
}

#[tokio::test]
async fn a_reply_is_private_and_varies_by_the_token_and_by_the_origin() {
    let shop = Shop::open();
    let reply = shop.send(&shop.login("a").sign(), "GET", "/me").await;
    assert_eq!(reply.headers()["cache-control"], "private");
    let lines = reply.headers().get_all("vary").iter();
    let names: Vec<_> = lines
        .flat_map(|l| l.to_str().unwrap().split(", "))
        .collect();
    assert_eq!(names[..3], ["Authorization", "Cookie", "origin"]);
}

#[tokio::test]
async fn a_login_that_only_names_an_admins_address_is_no_admin() {
    let shop = Shop::open();
    let (admin, other) = (shop.login("admin"), shop.login("other"));
    let address = admin.evm_address();
    shop.db.make_admin(address.into()).await.unwrap();
    let ban = format!("/admin/bans/{}", shop.login("victim").evm_address());
    for login in [admin.external_wallet(), other.linked_wallet(address)] {
        assert_eq!(
            shop.json(&login.sign(), "PUT", &ban).await["code"],
            "forbidden"
        );
    }
}

#[tokio::test]
async fn the_public_page_greets_a_member_by_an_escaped_name_and_anyone_else_as_a_guest() {
    let shop = Shop::open();
    let page = async |token: &str| text(shop.send(token, "GET", "/hello").await).await;
    let user = shop.login("a").claim("name", "<b>&amp;");
    assert!(page(&user.sign()).await.contains("Hello, &lt;b>&amp;amp;<"));
    shop.db.ban(user.evm_address().into()).await.unwrap();
    for token in [user.sign(), shop.login("b").expired().sign(), String::new()] {
        assert!(page(&token).await.contains("Hello, guest<"));
    }
}

#[tokio::test]
async fn a_database_that_fails_lets_nobody_in() {
    let shop = Shop::open();
    shop.db.execute("DROP TABLE bans", ()).await.unwrap();
    let problem = shop.json(&shop.login("a").sign(), "GET", "/me").await;
    assert_eq!(problem["code"], "authorization_unavailable");
}
