// SPDX-License-Identifier: GPL-2.0

//! Kernel threads that pause while the system is suspended.

use super::{bindings, compat};
use core::{fmt, ptr};
use kernel::{
    error::from_err_ptr,
    prelude::*,
    sync::aref::ARef,
    task::Task,
    time::{msecs_to_jiffies, Msecs},
    types::NotThreadSafe,
};

type Body = KBox<dyn FnMut(&CurrentThread) + Send>;

/// A running thread. Dropping this asks it to stop, and waits until it has.
///
/// # Invariants
///
/// `task` is a kthread that has not been stopped. `body` comes from `KBox::into_raw`, and only that
/// thread uses it.
pub(crate) struct Thread {
    task: ARef<Task>,
    body: *mut Body,
}

// SAFETY: Any thread may stop a kthread, and the body is `Send`.
unsafe impl Send for Thread {}
// SAFETY: `&Thread` gives no access to the body.
unsafe impl Sync for Thread {}

impl Thread {
    /// Starts a thread that calls `body`, which should return when [`CurrentThread::sleep`] says so.
    pub(crate) fn spawn(
        name: fmt::Arguments<'_>,
        body: impl FnMut(&CurrentThread) + Send + 'static,
    ) -> Result<Self> {
        let body: Body = KBox::new(body, GFP_KERNEL)?;
        // The handle owns the body, because a thread that is stopped early never runs at all.
        let body = KBox::into_raw(KBox::new(body, GFP_KERNEL)?);
        // SAFETY: `run` expects this body, and the format takes this argument.
        let task = from_err_ptr(compat::as_printf(name, |format, name| unsafe {
            let node = bindings::NUMA_NO_NODE;
            bindings::kthread_create_on_node(Some(run), body.cast(), node, format, name)
        }))
        // SAFETY: There is no thread, so the body is still ours.
        .inspect_err(|_| drop(unsafe { KBox::from_raw(body) }))?;
        // SAFETY: The thread cannot exit before it is woken, and `Task` is transparent.
        let task = ARef::from(unsafe { &*task.cast::<Task>() });
        task.wake_up();
        Ok(Self { task, body })
    }

    /// A way to cut its sleep short.
    pub(crate) fn alarm(&self) -> Alarm {
        Alarm(self.task.clone())
    }
}

/// Wakes a [`Thread`]. It has no effect on one that is awake or has ended.
pub(crate) struct Alarm(ARef<Task>);

impl Alarm {
    /// Ends the current [`CurrentThread::sleep`].
    pub(crate) fn ring(&self) {
        self.0.wake_up();
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        // SAFETY: By the invariant. Once the thread has exited, the body is ours again.
        unsafe {
            bindings::kthread_stop(self.task.as_ptr());
            drop(KBox::from_raw(self.body));
        }
    }
}

/// # Safety
///
/// For a thread from [`Thread::spawn`] to start in.
unsafe extern "C" fn run(body: *mut c_void) -> c_int {
    // SAFETY: This is a kthread, and `spawn` passed a body that lives until it has exited.
    let body = unsafe {
        bindings::set_freezable();
        &mut *body.cast::<Body>()
    };
    body(&CurrentThread(NotThreadSafe));
    0
}

/// What a thread's body can do to itself.
///
/// # Invariants
///
/// The current task is a freezable kthread.
pub(crate) struct CurrentThread(NotThreadSafe);

impl CurrentThread {
    /// Sleeps for `time`, and returns whether the thread should go on. Being stopped, or an
    /// [`Alarm`], cuts that short. Suspend pauses the thread here, so it must hold no lock.
    pub(crate) fn sleep(&self, time: Msecs) -> bool {
        // SAFETY: By the invariant. The task is running again before this returns.
        unsafe {
            bindings::set_current_state(bindings::TASK_INTERRUPTIBLE | bindings::TASK_FREEZABLE);
            if !bindings::kthread_should_stop() {
                bindings::schedule_timeout(msecs_to_jiffies(time) as c_long);
            }
            bindings::set_current_state(bindings::TASK_RUNNING);

            !bindings::kthread_freezable_should_stop(ptr::null_mut())
        }
    }
}

/// Halts the machine, or restarts it if `kernel.panic` says so. Rust's `panic!` is only an oops.
pub(crate) fn panic(reason: fmt::Arguments<'_>) -> ! {
    // SAFETY: The format takes this argument.
    compat::as_printf(reason, |format, text| unsafe {
        bindings::panic(format, text)
    })
}

#[cfg(CONFIG_KUNIT)]
#[kunit_tests(rust_fs_kthread)]
mod tests {
    use super::*;

    use kernel::sync::{Arc, Completion};

    #[test]
    fn stopping_cuts_a_sleep_short() -> Result {
        let started = Arc::pin_init(Completion::new(), GFP_KERNEL)?;
        let theirs = started.clone();
        let thread = Thread::spawn(format_args!("kunit_sleep"), move |thread| {
            theirs.complete_all();
            while thread.sleep(3_600_000) {}
        })?;
        started.wait_for_completion();
        drop(thread);
        assert!(Arc::into_unique_or_drop(started).is_some());
        Ok(())
    }

    #[test]
    fn stopping_at_once_drops_the_body() -> Result {
        let ours = Arc::new(0, GFP_KERNEL)?;
        let theirs = ours.clone();
        drop(Thread::spawn(format_args!("kunit_stop"), move |thread| {
            while thread.sleep(*theirs) {}
        })?);
        assert!(Arc::into_unique_or_drop(ours).is_some());
        Ok(())
    }
}
