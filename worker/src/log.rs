//! The log, which goes to the runtime's console.

use std::{io, sync::LazyLock};

use tracing::{Level, Metadata};
use tracing_subscriber::{Registry, filter::Targets, fmt, prelude::*, reload};
use worker::{Env, Result, web_sys::console};

use crate::variable;

/// Sends `tracing`'s events to the console, at the levels that the variable `RUST_LOG` names, or from
/// `info` up if it is not set.
///
/// [`App`](crate::App), [`Sockets`](crate::Sockets) and [`verifier`](crate::verifier) call this. Call it
/// yourself at the top of any other event, such as a scheduled one.
///
/// To use a subscriber of your own, install it in an `#[event(start)]` function. This then does nothing.
/// Yours must not read the time, since `SystemTime::now` panics in a Worker.
///
/// # Errors
///
/// If `RUST_LOG` cannot be understood.
pub fn start_log(env: &Env) -> Result<()> {
    let Some(current) = &*LEVELS else {
        return Ok(());
    };
    let text = variable(env, "RUST_LOG")?.unwrap_or_default();
    let text = Some(text.trim()).filter(|text| !text.is_empty());
    let levels = text.unwrap_or("info").parse::<Targets>();
    let levels = levels.map_err(|error| format!("RUST_LOG: {error}"))?;
    let reloaded = current.reload(levels);
    reloaded.map_err(|error| error.to_string().into())
}

/// `None` if the app has a subscriber of its own. The log has no times, since Cloudflare adds them.
static LEVELS: LazyLock<Option<reload::Handle<Targets, Registry>>> = LazyLock::new(|| {
    let (levels, handle) = reload::Layer::new(Targets::new().with_default(Level::INFO));
    let output = fmt::layer().without_time().with_ansi(false);
    let output = output.with_writer(Console(Level::INFO));
    let installed = Registry::default().with(levels).with(output).try_init();
    installed.is_ok().then_some(handle)
});

/// Writes each event with the console's method for its level.
struct Console(Level);

impl fmt::MakeWriter<'_> for Console {
    type Writer = Self;

    fn make_writer(&self) -> Self {
        Self(self.0)
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Self {
        Self(*event.level())
    }
}

impl io::Write for Console {
    fn write(&mut self, event: &[u8]) -> io::Result<usize> {
        let line = String::from_utf8_lossy(event).trim().into();
        match self.0 {
            Level::ERROR => console::error_1(&line),
            Level::WARN => console::warn_1(&line),
            Level::INFO => console::info_1(&line),
            _ => console::debug_1(&line),
        }
        Ok(event.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
