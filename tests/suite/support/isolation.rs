//! Runs a test in a process of its own, for those that need an environment or a global.

use std::{env, ffi::OsStr, process::Command};

const MARK: &str = "SUITE_ISOLATED";
const PROXY_VARIABLES: [&str; 4] = ["HTTPS_PROXY", "https_proxy", "NO_PROXY", "no_proxy"];

/// The name of the test that this stands in.
macro_rules! test_name {
    () => {{
        fn here() {}
        let path = std::any::type_name_of_val(&here).trim_end_matches("::here");
        let (_program, name) = path.split_once("::").unwrap();
        name.trim_end_matches("::{{closure}}")
    }};
}

/// Runs the rest of the test in a child process with these variables.
macro_rules! isolate {
    ($($name:literal = $value:expr),*) => {
        if !$crate::support::isolation::is_child() {
            let variables = [$(($name, std::ffi::OsStr::new($value))),*];
            return $crate::support::isolation::run_child(test_name!(), &variables);
        }
    };
}

pub fn is_child() -> bool {
    env::var_os(MARK).is_some()
}

/// The command that runs `test` alone, with none of the variables that the crate reads.
pub fn child(test: &str) -> Command {
    let mut command = Command::new(env::current_exe().unwrap());
    let names = env::vars_os().filter_map(|(name, _)| name.into_string().ok());
    for name in names.filter(|n| n.starts_with("WEB3AUTH_") || PROXY_VARIABLES.contains(&&**n)) {
        command.env_remove(name);
    }
    command.args(["--exact", test]).env(MARK, "1");
    command
}

pub fn run_child(test: &str, variables: &[(&str, &OsStr)]) {
    let output = child(test)
        .envs(variables.iter().copied())
        .output()
        .unwrap();
    let report = String::from_utf8_lossy(&output.stdout);
    assert!(report.contains("ok. 1 passed"), "{report}");
}
