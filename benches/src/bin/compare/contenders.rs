//! The layers under test, each around the same inner service and driven by the same loop.

use std::{
    convert::Infallible,
    future::{Ready, ready},
    hint::black_box,
    pin::pin,
    task::{Context, Poll, Waker},
    time::Instant,
};

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, ParsedPublicKey};
use base64::{Engine as _, engine::general_purpose::URL_SAFE_NO_PAD};
use http::{HeaderValue, Request, Response, StatusCode, header};
use jwt_authorizer::{IntoLayer as _, JwtAuthorizer, Validation};
use tower::{Layer as _, Service, service_fn};
use tower_oauth2_resource_server::{
    server::OAuth2ResourceServer, tenant::TenantConfiguration, validation::ClaimsValidationSpec,
};
use tower_web3auth::{AuthorizeLayer, IdentityClaims, Verifier, Web3AuthLayer};
use tower_web3auth_benches::{
    issuer::{CLIENT_ID, ISS, Signer, jwks},
    wallets::evm_address,
};

#[derive(Clone)]
pub struct Call {
    pub authorization: HeaderValue,
    body: Body,
}

/// The text of the address to bind, which the vendor's sample sends in the body too.
type Body = [u8; 42];

impl Call {
    pub fn new(token: &str, address: Option<&str>) -> Self {
        Self {
            authorization: format!("Bearer {token}").try_into().unwrap(),
            body: address.map_or([0; _], |text| text.as_bytes().try_into().unwrap()),
        }
    }

    fn token(&self) -> &str {
        &self.authorization.to_str().unwrap()["Bearer ".len()..]
    }

    /// As a socket read leaves it: in the CPU's cache, and sharing no reference count. The first
    /// clone of a value allocates, so it is made here.
    pub fn own_copy(&self) -> Self {
        let copy = Self {
            authorization: HeaderValue::from_bytes(self.authorization.as_bytes()).unwrap(),
            body: self.body,
        };
        drop(copy.clone());
        copy
    }
}

/// Makes each call, `times` over, and returns the nanoseconds per request.
type Run = dyn FnMut(&[Call], usize, StatusCode) -> f64 + Send;

pub struct Contender {
    pub name: &'static str,
    pub run: Box<Run>,
}

/// The peers at their fastest: they keep no claim at all.
#[derive(Clone, serde::Deserialize)]
struct NoClaims {}

pub fn ours(verifier: &Verifier) -> Contender {
    let layer = Web3AuthLayer::from(verifier.clone());
    driving("tower-web3auth", layer.layer(service_fn(answer::<()>)))
}

pub fn ours_with_rule(name: &'static str, verifier: &Verifier, rule: AuthorizeLayer) -> Contender {
    let layer = Web3AuthLayer::from(verifier.clone());
    driving(name, layer.layer(rule.layer(service_fn(answer::<()>))))
}

/// What a handler asks of the claims.
#[derive(Clone, Copy, PartialEq)]
pub enum Handler {
    /// `require_address`.
    Bind,
    /// `account`, `wallets` and `require_address`, as the guide's code does.
    Guide,
}

pub fn ours_binding(verifier: &Verifier, handler: Handler) -> Contender {
    let bind = move |request: Request<Body>| {
        let claims = request.extensions().get::<IdentityClaims>().unwrap();
        if handler == Handler::Guide {
            black_box(claims.account().unwrap());
            assert!(black_box(claims.wallets()).len() >= 2);
        }
        claims
            .require_address(str::from_utf8(request.body()).unwrap())
            .unwrap();
        answer::<()>(request)
    };
    let layer = Web3AuthLayer::from(verifier.clone());
    driving("tower-web3auth", layer.layer(service_fn(bind)))
}

/// `Verifier::verify` and `require_address`, with no layer or request.
pub fn verify_and_bind(verifier: &Verifier) -> Contender {
    let verifier = verifier.clone();
    let run = move |calls: &[Call], times: usize, _| {
        let mut context = Context::from_waker(Waker::noop());
        let texts = calls
            .iter()
            .map(|call| (call.token(), str::from_utf8(&call.body).unwrap()));
        timed(&texts.collect::<Vec<_>>(), times, |(token, address)| {
            let Poll::Ready(claims) = pin!(verifier.verify(token)).poll(&mut context) else {
                panic!("verify waited");
            };
            claims.unwrap().require_address(address).unwrap();
        })
    };
    Contender {
        name: "verify and bind",
        run: Box::new(run),
    }
}

/// jwt-authorizer, reading only `wallets`, and the least that a handler could do to bind one.
pub async fn peer_binding(signer: &Signer) -> Contender {
    #[derive(Clone, serde::Deserialize)]
    struct Claims {
        wallets: Vec<Entry>,
    }
    #[derive(Clone, Default, serde::Deserialize)]
    #[serde(default)]
    struct Entry {
        public_key: String,
        r#type: String,
        curve: String,
    }
    let bind = |request: Request<Body>| {
        let token = request
            .extensions()
            .get::<jsonwebtoken9::TokenData<Claims>>();
        let mut wallets = token.unwrap().claims.wallets.iter();
        let entry = wallets.find(|w| w.r#type == "web3auth_app_key" && w.curve == "secp256k1");
        let key = hex::decode(&entry.unwrap().public_key).unwrap();
        let address = evm_address(&k256::PublicKey::from_sec1_bytes(&key).unwrap());
        assert!(address.eq_ignore_ascii_case(str::from_utf8(request.body()).unwrap()));
        answer::<axum07::body::Body>(request)
    };
    let authorizer = JwtAuthorizer::<Claims>::from_jwks_text(&jwks(&[signer]))
        .validation(Validation::new().iss(&[ISS]).aud(&[CLIENT_ID]))
        .build();
    let layer = authorizer.await.unwrap().into_layer();
    driving("jwt-authorizer", layer.layer(service_fn(bind)))
}

pub fn no_layer() -> Contender {
    driving("no layer", service_fn(answer::<()>))
}

/// Each holds the key statically, which spares it the lock on a fetched set.
pub async fn peers(signer: &Signer) -> [Contender; 2] {
    let jwks = jwks(&[signer]);
    let authorizer = JwtAuthorizer::<NoClaims>::from_jwks_text(&jwks)
        .validation(Validation::new().iss(&[ISS]).aud(&[CLIENT_ID]))
        .build();
    let authorizer = authorizer.await.unwrap().into_layer();

    let rules = ClaimsValidationSpec::new()
        .iss(ISS)
        .aud(&vec![CLIENT_ID.into()])
        .exp(true);
    let tenant = TenantConfiguration::static_builder(jwks)
        .claims_validation(rules)
        .build();
    let server = OAuth2ResourceServer::<NoClaims>::builder()
        .add_tenant(tenant.unwrap())
        .build();
    let server = server.await.unwrap().into_layer::<()>();
    [
        driving(
            "jwt-authorizer",
            authorizer.layer(service_fn(answer::<axum07::body::Body>)),
        ),
        driving(
            "tower-oauth2-resource-server",
            server.layer(service_fn(answer::<()>)),
        ),
    ]
}

/// Only the signature check is timed, on a key parsed once.
pub fn bare_check(signer: &Signer) -> Contender {
    let key = ParsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, signer.public_key()).unwrap();
    let run = move |calls: &[Call], times: usize, _| {
        let parts = calls.iter().map(|call| {
            let (signed, signature) = call.token().rsplit_once('.').unwrap();
            (signed, URL_SAFE_NO_PAD.decode(signature).unwrap())
        });
        let parts: Vec<_> = parts.collect();
        timed(&parts, times, |(signed, signature)| {
            key.verify_sig(signed.as_bytes(), signature).unwrap()
        })
    };
    Contender {
        name: "bare aws-lc check",
        run: Box::new(run),
    }
}

fn answer<B: Default>(request: Request<Body>) -> Ready<Result<Response<B>, Infallible>> {
    black_box(request);
    ready(Ok(Response::default()))
}

fn driving<S, B>(name: &'static str, mut service: S) -> Contender
where
    S: Service<Request<Body>, Response = Response<B>, Error = Infallible> + Send + 'static,
{
    let run = move |calls: &[Call], times: usize, expected: StatusCode| {
        let mut context = Context::from_waker(Waker::noop());
        timed(calls, times, |call| {
            let mut request = Request::new(call.body);
            request
                .headers_mut()
                .insert(header::AUTHORIZATION, call.authorization.clone());
            assert!(service.poll_ready(&mut context).is_ready());
            let Poll::Ready(Ok(response)) = pin!(service.call(request)).poll(&mut context) else {
                panic!("{name} waited");
            };
            assert_eq!(response.status(), expected, "{name}");
        })
    };
    Contender {
        name,
        run: Box::new(run),
    }
}

fn timed<T>(items: &[T], times: usize, mut work: impl FnMut(&T)) -> f64 {
    let start = Instant::now();
    for _ in 0..times {
        items.iter().for_each(&mut work);
    }
    start.elapsed().as_nanos() as f64 / (items.len() * times) as f64
}
