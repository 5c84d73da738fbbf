//! Help, and wrong calls.

use tower_web3auth::testing::LocalIssuer;

use crate::support::*;

#[test]
fn each_help_shows_examples() {
    let issuer = LocalIssuer::start().unwrap();
    for (arguments, example) in [
        (&[][..], "tower-web3auth check token.txt"),
        (&["issuer"], "/token?user=alice@example.com"),
        (&["check"], "tower-web3auth check --shape"),
    ] {
        let call = arguments.iter().fold(call(&issuer), Call::arg);
        let help = call.arg("--help").run();
        help.exits(0).says("Examples:").says(example);
    }
    let version = call(&issuer).arg("--version").run();
    version.exits(0).says(env!("CARGO_PKG_VERSION"));
}

#[test]
fn a_wrong_call_exits_with_2_and_says_what_is_wrong() {
    let issuer = LocalIssuer::start().unwrap();
    for (arguments, problem) in [
        (&[][..], "Usage:"),
        (&["inspect"], "'inspect'"),
        (&["check", "--shap"], "'--shap'"),
        (&["check", "no-such-file"], "cannot read the token's file"),
        (&["check", "."], "cannot read the token's file"),
        (&["check", "--shape"], "--shape needs a token"),
        (&["issuer", "--port", "70000"], "--port"),
        (&["issuer", "--bind", "localhost"], "--bind"),
        (&["issuer", "--bind", "127.0.0.1:80"], "--bind"),
    ] {
        let call = arguments.iter().fold(call(&issuer), Call::arg);
        call.run().exits(2).says(problem);
    }
}
