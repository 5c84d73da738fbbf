//! A quick issuer of 1.2 KB tokens, and a key server on loopback that can be made to fail.

use std::{
    net::SocketAddr,
    sync::{Arc, Mutex},
    time::SystemTime,
};

use aws_lc_rs::{
    rand::SystemRandom,
    signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair as _},
};
use axum::{Router, routing::get};
use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};
use http::StatusCode;
use serde_json::{Value, json};
use tokio::net::{TcpListener, TcpSocket};
use tower_web3auth::{Issuer, Verifier, VerifierBuilder};

use crate::wallets::of_user;

pub const ISS: &str = "https://api-auth.web3auth.io";
pub const CLIENT_ID: &str =
    "BLxXd4ECnoscI3cyfPPU5-WkaOVoa-ac0GXhQ21W4ozv1eay_d_P-yvoKZni4AG4xChVKRS_gTZhbvlLXJdn5QU";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Valid,
    Expired,
    Foreign,
}

/// What a token's `wallets` claim lists.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Listed {
    AppKeys,
    /// The app keys and two threshold keys, as SDK v10 sends.
    FourKeys,
    FourKeysAndThreeLinked,
}

pub struct Signer {
    pub kid: String,
    key: EcdsaKeyPair,
}

impl Signer {
    /// Signers with the same `number` have the same `kid`, but never the same key.
    pub fn new(number: usize) -> Self {
        Self {
            kid: format!("{number:043}"),
            key: EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap(),
        }
    }

    pub fn public_key(&self) -> &[u8] {
        self.key.public_key().as_ref()
    }

    /// A social login's token, with the claims that the vendor documents.
    pub fn token(&self, user: usize, kind: Kind) -> String {
        let key = "03eafdb9bc535895320d8a51aa5ca2cfb85a383c4aa693fcc1b876376d34a82dc3";
        self.token_with_key(user, kind, key, Listed::AppKeys)
    }

    pub fn token_with_key(
        &self,
        user: usize,
        kind: Kind,
        secp256k1_key: &str,
        listed: Listed,
    ) -> String {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
        let issued = if kind == Kind::Expired {
            now - 2 * 86_400
        } else {
            now
        };
        let audience = if kind == Kind::Foreign {
            CLIENT_ID.replace('B', "C")
        } else {
            CLIENT_ID.into()
        };
        let email = format!("{user:06}@example.com");
        let keys = |kind: &str, secp256k1_key: &str| {
            let ed25519_key = "999875ef62f6edfc9db332517abd7eea90d2c727854b267e9933a489c40ad481";
            [(ed25519_key, "ed25519"), (secp256k1_key, "secp256k1")]
                .map(|(key, curve)| json!({ "public_key": key, "type": kind, "curve": curve }))
        };
        let mut wallets = keys("web3auth_app_key", secp256k1_key).to_vec();
        if listed != Listed::AppKeys {
            wallets.extend(keys("web3auth_threshold_key", &of_user(user + 1).0));
        }
        if listed == Listed::FourKeysAndThreeLinked {
            let linked = |n| json!({ "address": of_user(user + n).1, "type": "ethereum" });
            wallets.extend([2, 3, 4].map(linked));
        }
        let payload = json!({
            "iat": issued, "exp": issued + 86_400, "aud": audience, "iss": ISS,
            "nonce": format!("{user:066x}"),
            "wallets": wallets,
            "email": email, "userId": email, "name": "Example User",
            "profileImage": format!("https://example.com/a/{}", "p".repeat(60)),
            "authConnection": "web3auth",
            "groupedAuthConnectionId": "web3auth-google-sapphire-mainnet",
        });
        let header = json!({ "alg": "ES256", "typ": "JWT", "kid": self.kid });
        let signed = [header, payload]
            .map(|part| URL_SAFE_NO_PAD.encode(part.to_string()))
            .join(".");
        let signature = self
            .key
            .sign(&SystemRandom::new(), signed.as_bytes())
            .unwrap();
        [signed, URL_SAFE_NO_PAD.encode(signature)].join(".")
    }

    fn jwk(&self) -> Value {
        let (x, y) = self.public_key()[1..].split_at(32);
        let [x, y] = [x, y].map(|coordinate| URL_SAFE_NO_PAD.encode(coordinate));
        json!({ "kty": "EC", "crv": "P-256", "x": x, "y": y, "kid": self.kid, "use": "sig", "alg": "ES256" })
    }
}

pub fn jwks(signers: &[&Signer]) -> String {
    json!({ "keys": signers.iter().map(|signer| signer.jwk()).collect::<Vec<_>>() }).to_string()
}

/// What the key server answers. `None` is a hang.
pub type Answer = Option<(StatusCode, String)>;

pub struct KeyServer {
    address: SocketAddr,
    answer: Arc<Mutex<Answer>>,
}

impl KeyServer {
    pub fn start(signers: &[&Signer]) -> Self {
        let answer = Arc::new(Mutex::new(Some((StatusCode::OK, jwks(signers)))));
        let current = Arc::clone(&answer);
        let respond = async move || {
            let answer = current.lock().unwrap().clone();
            match answer {
                Some(answer) => answer,
                None => std::future::pending().await,
            }
        };
        let address = serve(Router::new().route("/", get(respond)));
        Self { address, answer }
    }

    pub fn publish(&self, signers: &[&Signer]) {
        self.answer(Some((StatusCode::OK, jwks(signers))));
    }

    pub fn answer(&self, answer: Answer) {
        *self.answer.lock().unwrap() = answer;
    }

    /// The default settings, with every issuer's keys served from here.
    pub fn verifier(&self) -> VerifierBuilder {
        let url = format!("http://{}/", self.address);
        let issuers = [Issuer::Social, Issuer::External, Issuer::Unified].into_iter();
        issuers.fold(Verifier::builder(CLIENT_ID), |builder, issuer| {
            builder.jwks_url(issuer, &url)
        })
    }
}

pub fn serve(app: Router) -> SocketAddr {
    let (listener, address) = listen();
    tokio::spawn(axum::serve(listener, app).into_future());
    address
}

/// With a backlog that a thousand connections at once do not overflow.
pub fn listen() -> (TcpListener, SocketAddr) {
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let address = socket.local_addr().unwrap();
    (socket.listen(4096).unwrap(), address)
}
