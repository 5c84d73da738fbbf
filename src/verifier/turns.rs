//! Turns at signature checks, so that under a flood of forgeries cached tokens go first.
//!
//! Each thread has a line. A task calls a few waiters from its front and then yields, so the runtime
//! serves whatever else is ready between them. A turn is only a wake-up, and no lock: a waiter that
//! leaves, or is never polled again, holds nobody up.

use std::cell::RefCell;

use tokio::{
    runtime::{Handle, Id},
    sync::{
        mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel},
        oneshot,
    },
};

/// Each round calls this fraction of the line. A check takes about eight times as long as a cheap
/// refusal, so a round is shorter than if all the forgeries had been cheap to refuse.
const SHARE_PER_ROUND: usize = 16;

type Turn = oneshot::Sender<()>;

thread_local! {
    static LINE: RefCell<Option<(Id, UnboundedSender<Turn>)>> = const { RefCell::new(None) };
}

/// Returns at once outside a runtime, and as soon as the runtime ends.
pub(super) async fn wait_for_a_turn() {
    let Ok(runtime) = Handle::try_current() else {
        return;
    };
    let (turn, called) = oneshot::channel();
    let unplaced = LINE.with_borrow(|line| match line {
        Some((id, line)) if *id == runtime.id() => line.send(turn).err().map(|error| error.0),
        _ => Some(turn),
    });
    if let Some(turn) = unplaced {
        let (line, waiters) = unbounded_channel();
        // Cannot fail, since the receiver is still here.
        let _ = line.send(turn);
        LINE.set(Some((runtime.id(), line)));
        runtime.spawn(call_in_order(waiters));
    }
    // A line that closes lets its waiters go as well.
    let _ = called.await;
}

async fn call_in_order(mut waiters: UnboundedReceiver<Turn>) {
    loop {
        tokio::task::yield_now().await;
        let mut turns_left = waiters.len().div_ceil(SHARE_PER_ROUND);
        if turns_left == 0 {
            // A turn that is being sent as the receiver drops would stay in the channel.
            waiters.close();
            while waiters.recv().await.is_some() {}
            return;
        }
        while turns_left > 0
            && let Ok(turn) = waiters.try_recv()
        {
            turns_left -= usize::from(turn.send(()).is_ok());
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use futures_util::FutureExt as _;

    /// The line's task runs on another thread, and finds the line empty just as a turn is asked for.
    #[tokio::test(flavor = "multi_thread", worker_threads = 1)]
    async fn a_turn_that_is_asked_for_as_its_line_closes_still_comes() {
        for round in 0..3000 {
            let (mut turn, asked) = (Box::pin(super::wait_for_a_turn()), Instant::now());
            while tokio::task::unconstrained(&mut turn)
                .now_or_never()
                .is_none()
            {
                assert!(asked.elapsed() < Duration::from_secs(60), "it never came");
                std::thread::yield_now();
            }
            (0..round % 400).for_each(|_| std::hint::spin_loop());
        }
    }
}
