//! The command line, and its help.

use std::{env, ffi::OsString, path::PathBuf};

use clap::{Arg, ArgAction, Command, value_parser};

use crate::{Failure, check::VARIABLES};

/// Longer than any argument of ours, and shorter than a token's header.
const MAX_QUOTED_BYTES: usize = 19;

const EXAMPLES: &str = "\
Examples:
  tower-web3auth issuer > local.env     Develop without a Web3Auth account
  tower-web3auth check                  Try the WEB3AUTH_ variables, and fetch the keys
  tower-web3auth check token.txt        Learn why a token is refused";

const ISSUER_HELP: &str = "\
Standard output has the variables that make a server trust this issuer. They are the same at each
start, but the keys are new. A running server accepts the new tokens, after 10 seconds at most.
Anyone on this machine can get any user's token, and so can pages on loopback origins.

GET /token answers JSON with idToken, evmAddress and solanaAddress, which is null for a login with
an external wallet. Its parameters are all optional:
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
The token may be quoted, wrapped over lines, or inside a header, a command or JSON, in UTF-8 or
UTF-16. Neither it nor any personal claim is printed, except the addresses that it binds.

Exit status:
  0  All is well, though a variable that nothing reads may have been named
  1  The token is refused, or an issuer's keys could not be fetched
  2  The call or a variable is wrong

Examples:
  WEB3AUTH_CLIENT_ID=your-client-id tower-web3auth check
  tower-web3auth check token.txt
  tower-web3auth check --shape < token.txt
  curl -s http://127.0.0.1:7733/token | tower-web3auth check";

pub enum Call {
    Issuer { port: u16 },
    Check { file: Option<PathBuf>, shape: bool },
}

/// Exits by itself after `--help` and `--version`, and after most wrong calls.
pub fn parse() -> Result<Call, Failure> {
    let matches = command().try_get_matches().map_err(|error| {
        // clap's message quotes the argument, which may be a token.
        if !error.use_stderr() || env::args_os().skip(1).all(is_safe_to_quote) {
            error.exit();
        }
        Failure::WrongCall(format!(
            "{}; a token goes in a file or on standard input; try --help",
            error.kind().as_str().unwrap_or("the call is wrong")
        ))
    })?;
    Ok(match matches.subcommand() {
        Some(("issuer", matches)) => Call::Issuer {
            port: *matches.get_one("port").expect("it has a default"),
        },
        Some(("check", matches)) => Call::Check {
            file: matches.get_one("FILE").cloned(),
            shape: matches.get_flag("shape"),
        },
        _ => unreachable!("a subcommand is required"),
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
        .help("The port on 127.0.0.1, or 0 for any free one");
    let issuer = Command::new("issuer")
        .about("Run a local stand-in for Web3Auth, which gives out tokens")
        .arg(port)
        .after_help(ISSUER_HELP);

    let file = Arg::new("FILE")
        .value_parser(value_parser!(PathBuf))
        .help("A file with a token, or - to paste one [default: what is piped in, if anything]");
    let shape = Arg::new("shape")
        .long("shape")
        .action(ArgAction::SetTrue)
        .help("For a bug report: print the header, iss and each claim's type, and no address");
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
