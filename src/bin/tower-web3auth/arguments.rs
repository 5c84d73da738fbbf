//! The command line, and its help.

use std::{env, ffi::OsString, net::IpAddr, path::PathBuf};

use clap::{Arg, ArgAction, ArgMatches, Command, value_parser};

use crate::{Failure, check::VARIABLES};

/// Longer than any argument of ours, and shorter than a token's header.
const MAX_QUOTED_BYTES: usize = 19;

const EXAMPLES: &str = "\
Examples:
  tower-web3auth issuer > local.env     Develop without a Web3Auth account
  tower-web3auth check                  Try the WEB3AUTH_ variables, and fetch the keys
  tower-web3auth check token.txt        Learn why a token is refused";

const ISSUER_HELP: &str = "\
It prints the variables that make a server trust it. They are the same at each start on one port,
but the keys are new. A server that is already running accepts the new tokens within 10 seconds.

Any program that can reach the port can get any user's token, and so can a web page on loopback.
With --bind, that may include other machines. The variables still name loopback, and so must the
Host header of each request. docs/testing.md shows how to use that in containers.

GET /token answers with JSON that has idToken, evmAddress and solanaAddress. The last is null for
a login with an external wallet. The parameters are all optional:
  user            Whose token it is, which decides the wallets [default: user@example.com]
  kind            unified         A social login in SDK v11 [default]
                  unified_wallet  An external wallet in SDK v11
                  social          A social login up to SDK v10
                  external        An external wallet, as the vendor documents its token
                  wallet_login    An external wallet in SDK v1 to v10, for which the server
                                  needs WEB3AUTH_WALLET_LOGIN_HOSTS=localhost
  expires_in      The lifetime in seconds, or 0 for a token that has expired [default: 86400]
  linked_wallet   One more address for the token to list

Examples:
  tower-web3auth issuer > local.env
  curl 'http://127.0.0.1:7733/token?user=alice@example.com'
  curl 'http://127.0.0.1:7733/token?user=bob&kind=unified_wallet&expires_in=60'";

const CHECK_HELP: &str = "\
The token may be quoted, wrapped over lines, or inside a header, a URL, a command or JSON. The text
may be UTF-8, or UTF-16 with a byte-order mark. The report has no token and no personal claim, except
the user's addresses.

Exit status:
  0  Nothing failed, though there may be a warning, such as for the local issuer's variables
  1  The token is refused, or an issuer's keys could not be fetched
  2  An argument or a variable is wrong

Examples:
  WEB3AUTH_CLIENT_ID=your-client-id tower-web3auth check
  tower-web3auth check token.txt
  tower-web3auth check --shape < token.txt
  curl -s http://127.0.0.1:7733/token | tower-web3auth check";

/// Exits by itself after `--help` and `--version`, and after most wrong calls.
pub fn parse() -> Result<ArgMatches, Failure> {
    command().try_get_matches().map_err(|error| {
        // clap's message quotes the argument, which may be a token.
        if !error.use_stderr() || env::args_os().skip(1).all(is_safe_to_quote) {
            error.exit();
        }
        Failure::WrongCall(format!(
            "{}; a token goes in a file or on standard input; try --help",
            error.kind().as_str().unwrap_or("the call is wrong")
        ))
    })
}

fn is_safe_to_quote(argument: OsString) -> bool {
    let bytes = argument.as_encoded_bytes();
    bytes.len() <= MAX_QUOTED_BYTES && bytes.iter().all(u8::is_ascii_graphic)
}

fn command() -> Command {
    let port = Arg::new("port")
        .long("port")
        .value_name("N")
        .value_parser(value_parser!(u16))
        .default_value("7733")
        .help("The port to listen on, or 0 for any free one");
    let bind = Arg::new("bind")
        .long("bind")
        .value_name("ADDRESS")
        .value_parser(value_parser!(IpAddr))
        .default_value("127.0.0.1")
        .help("The IP address to listen on, such as 0.0.0.0 inside a container");
    let issuer = Command::new("issuer")
        .about("Run a local stand-in for Web3Auth, which gives out tokens")
        .args([port, bind])
        .after_help(ISSUER_HELP);

    let file = Arg::new("FILE")
        .value_parser(value_parser!(PathBuf))
        .help("A file with a token, or - to paste one [default: what is piped in, if anything]");
    let shape = Arg::new("shape")
        .long("shape")
        .action(ArgAction::SetTrue)
        .help("For a bug report: also print the header, iss and each claim's type, and hide addresses");
    let variables = VARIABLES.join("\n  ");
    let check = Command::new("check")
        .about("Try a server's settings, fetch its keys, and say whether a token is accepted")
        .args([file, shape])
        .after_help(format!(
            "It reads the same variables as from_env:\n  {variables}\n\n{CHECK_HELP}"
        ));

    Command::new("tower-web3auth")
        .version(env!("CARGO_PKG_VERSION"))
        .about("Develop against Web3Auth logins, and check a server's settings")
        .subcommands([issuer, check])
        .subcommand_required(true)
        .arg_required_else_help(true)
        .after_help(EXAMPLES)
}
