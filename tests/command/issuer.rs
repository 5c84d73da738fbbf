//! `tower-web3auth issuer`.

use std::{
    collections::HashMap,
    io::{BufRead as _, BufReader, Read as _, Write as _},
    net::TcpStream,
    process::{Child, ChildStdout, Stdio},
    time::Duration,
};

use serde_json::{Value, json};
use tower_web3auth::{Issuer, Verifier, VerifierBuilder};

use crate::support::binary;

struct Running {
    child: Child,
    stdout: BufReader<ChildStdout>,
    variables: HashMap<String, String>,
}

struct Reply {
    status: u16,
    /// In lower case.
    head: String,
    body: Value,
}

impl Running {
    /// `None` if the port is taken.
    fn start(port: u16) -> Option<Self> {
        Self::with(&["--port", &port.to_string()])
    }

    fn with(arguments: &[&str]) -> Option<Self> {
        let mut command = binary();
        command.arg("issuer").args(arguments);
        command.stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut running = Self {
            stdout: BufReader::new(child.stdout.take().unwrap()),
            child,
            variables: HashMap::new(),
        };
        for _ in 0..4 {
            let line = running.stdout.by_ref().lines().next()?.unwrap();
            let (name, value) = line.split_once('=').unwrap();
            running.variables.insert(name.into(), value.into());
        }
        Some(running)
    }

    fn host(&self) -> &str {
        let url = &self.variables["WEB3AUTH_SOCIAL_JWKS_URL"];
        url.split('/').nth(2).unwrap()
    }

    fn settings(&self) -> VerifierBuilder {
        let url = |name| &self.variables[&format!("WEB3AUTH_{name}_JWKS_URL")];
        Verifier::builder(&self.variables["WEB3AUTH_CLIENT_ID"])
            .jwks_url(Issuer::Social, url("SOCIAL"))
            .jwks_url(Issuer::External, url("EXTERNAL"))
            .jwks_url(Issuer::Unified, url("UNIFIED"))
            .fetch_timeout(Duration::from_secs(60))
    }

    fn send(&self, request: &str, headers: &str) -> Reply {
        let mut stream = TcpStream::connect(self.host()).unwrap();
        let request = format!("{request} HTTP/1.1\r\n{headers}\r\nconnection: close\r\n\r\n");
        stream.write_all(request.as_bytes()).unwrap();
        let mut text = String::new();
        stream.read_to_string(&mut text).unwrap();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        Reply {
            status: head[9..12].parse().unwrap(),
            head: head.to_lowercase() + "\r\n",
            body: serde_json::from_str(body).unwrap_or_default(),
        }
    }

    fn get(&self, query: &str) -> Reply {
        let host = format!("host: {}", self.host());
        self.send(&format!("GET /token?{query}"), &host)
    }

    fn token(&self, query: &str) -> String {
        self.get(query).body["idToken"].as_str().unwrap().to_owned()
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.child.kill().unwrap();
        self.child.wait().unwrap();
    }
}

#[test]
fn standard_output_has_the_variables_and_nothing_else() {
    let mut issuer = Running::start(0).unwrap();
    assert!(issuer.host().starts_with("127.0.0.1:"));
    assert!(issuer.variables.keys().all(|n| n.starts_with("WEB3AUTH_")));
    assert_eq!(issuer.get("").status, 200);
    issuer.child.kill().unwrap();
    assert_eq!(issuer.stdout.fill_buf().unwrap(), b"");
}

#[test]
fn check_warns_of_the_variables_that_it_prints() {
    let issuer = Running::start(0).unwrap();
    let output = binary().arg("check").envs(&issuer.variables).output();
    let output = output.unwrap();
    let report = String::from_utf8(output.stdout).unwrap();
    assert!(output.status.success(), "{report}");
    assert!(report.contains("local issuer"), "{report}");
}

/// Other systems have only 127.0.0.1. `tests/manual` tries addresses that are not on loopback.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn it_binds_another_loopback_address_with_its_guards_and_no_warning() {
    let mut issuer = Running::with(&["--bind", "127.0.0.2", "--port", "0"]).unwrap();
    assert!(issuer.host().starts_with("127.0.0.2:"));
    let verifier = issuer.settings().build().unwrap();
    verifier.verify(&issuer.token("")).await.unwrap();
    assert_eq!(issuer.send("GET /token", "host: issuer").status, 403);

    issuer.child.kill().unwrap();
    let advice = std::io::read_to_string(issuer.child.stderr.take().unwrap()).unwrap();
    assert!(advice.contains(issuer.host()), "{advice}");
    assert!(!advice.contains("Warning"), "{advice}");
}

#[test]
fn a_port_that_is_taken_is_named() {
    let first = Running::start(0).unwrap();
    let (_, port) = first.host().split_once(':').unwrap();
    let second = binary().args(["issuer", "--port", port]).output().unwrap();
    assert_eq!((second.status.code(), second.stdout.len()), (Some(1), 0));
    let message = String::from_utf8(second.stderr).unwrap();
    assert!(
        message.contains(port) && message.contains("--port"),
        "{message}"
    );
}

#[tokio::test]
async fn each_kind_of_token_verifies_and_binds_the_addresses_beside_it() {
    let issuer = Running::start(0).unwrap();
    let settings = issuer.settings().allow_wallet_logins("localhost");
    let verifier = settings.build().unwrap();
    for (kind, expected, has_email) in [
        ("", Issuer::Unified, true),
        ("&kind=unified", Issuer::Unified, true),
        ("&kind=unified_wallet", Issuer::Unified, false),
        ("&kind=social", Issuer::Social, true),
        ("&kind=external", Issuer::External, false),
        ("&kind=wallet_login", Issuer::WalletLogin, false),
    ] {
        let body = issuer.get(&format!("user=a%2Bb@example.com{kind}")).body;
        let token = body["idToken"].as_str().unwrap();
        let claims = verifier.verify(token).await.unwrap();
        assert_eq!(claims.issuer(), expected);
        assert_eq!(claims.email(), has_email.then_some("a+b@example.com"));
        assert_eq!(body["evmAddress"], json!(claims.evm_address().unwrap()));
        assert_eq!(body["solanaAddress"], json!(claims.solana_address()));
    }
}

#[tokio::test]
async fn parameters_set_the_lifetime_and_link_a_wallet() {
    let issuer = Running::start(0).unwrap();
    let verifier = issuer.settings().build().unwrap();
    for (query, seconds) in [("", 86_400), ("expires_in=600", 600)] {
        let claims = verifier.verify(&issuer.token(query)).await.unwrap();
        let lifetime = Duration::from_secs(seconds + 1);
        assert_eq!(claims.expires_at(), claims.issued_at() + lifetime);
    }
    let expired = verifier.verify(&issuer.token("expires_in=0")).await;
    assert_eq!(expired.unwrap_err().code(), "expired_token");

    let bob = issuer.get("user=bob").body;
    let wallet = bob["evmAddress"].as_str().unwrap();
    for (query, binds) in [
        (format!("linked_wallet={wallet}"), true),
        (String::new(), false),
    ] {
        let claims = verifier.verify(&issuer.token(&query)).await.unwrap();
        assert_eq!(claims.require_address(wallet).is_ok(), binds);
    }
}

#[test]
fn a_wrong_parameter_gets_400_and_its_name() {
    let issuer = Running::start(0).unwrap();
    for query in [
        "user=",
        "user=%ff",
        "user=a&user=b",
        &format!("user={}", "a".repeat(255)),
        "usr=alice",
        "kind=v12",
        "expires_in=-1",
        "expires_in=1h",
        "expires_in=99999999999999999999",
        "linked_wallet=0x12",
    ] {
        let (reply, (name, _)) = (issuer.get(query), query.split_once('=').unwrap());
        assert_eq!(reply.status, 400, "{query}");
        let description = reply.body["error_description"].as_str().unwrap();
        assert!(description.starts_with(&format!("`{name}` ")), "{query}");
    }
}

#[test]
fn pages_on_loopback_may_call_it() {
    let issuer = Running::start(0).unwrap();
    for origin in [
        "http://localhost:5173",
        "https://localhost",
        "http://app.localhost:3000",
        "http://127.0.0.1:8080",
        "http://[::1]:8080",
    ] {
        let headers = format!(
            "host: localhost\r\norigin: {origin}\r\nsec-fetch-site: cross-site\r\n\
             access-control-request-headers: authorization"
        );
        for (request, status) in [
            ("GET /token", 200),
            ("GET /token?a", 400),
            ("OPTIONS /token", 204),
        ] {
            let reply = issuer.send(request, &headers);
            assert_eq!(reply.status, status, "{origin}");
            assert!(reply.head.contains(&format!("allow-origin: {origin}\r\n")));
            assert!(reply.head.contains("allow-headers: authorization\r\n"));
            assert!(reply.head.contains("cache-control: no-store\r\n"));
        }
    }
}

#[test]
fn no_other_page_may_call_it_even_under_a_name_that_points_at_loopback() {
    let issuer = Running::start(0).unwrap();
    for headers in [
        "host: localhost\r\norigin: https://example.com",
        "host: localhost\r\norigin: http://localhost.example.com",
        "host: localhost\r\norigin: http://127.0.0.1.example.com",
        "host: localhost\r\norigin: http://notlocalhost",
        "host: localhost\r\norigin: http://localhost@example.com",
        "host: localhost\r\norigin: http://192.0.2.1",
        "host: localhost\r\norigin: extension://localhost",
        "host: localhost\r\norigin: null",
        "host: localhost\r\norigin: é",
        "host: localhost\r\nsec-fetch-site: cross-site",
        "host: rebound.example.com:7733",
        "host: rebound.example.com\r\norigin: http://localhost",
        "accept: */*",
    ] {
        for request in ["GET /token", "OPTIONS /token", "GET /social/jwks"] {
            let reply = issuer.send(request, headers);
            assert_eq!(reply.status, 403, "{headers}");
            assert!(!reply.head.contains("access-control"), "{headers}");
        }
    }
}

#[tokio::test]
async fn a_restart_keeps_the_variables_and_changes_the_keys_under_a_running_server() {
    // Below the ports that the system hands out, so that no other test takes it in between.
    let ports = 20_000 + (std::process::id() % 10_000) as u16..32_000;
    let start = |port| Some((port, Running::start(port)?));
    let (port, first) = ports.into_iter().find_map(start).unwrap();
    let verifier = first.settings().build().unwrap();
    let (variables, old) = (first.variables.clone(), first.token(""));
    let before = verifier.verify(&old).await.unwrap();
    drop(first);

    let second = Running::start(port).unwrap();
    assert_eq!(second.variables, variables);
    let after = verifier.verify(&second.token("")).await.unwrap();
    assert_eq!(after.account(), before.account());
    let refusal = verifier.verify(&old).await.unwrap_err();
    assert_eq!(refusal.code(), "unknown_key");
}
