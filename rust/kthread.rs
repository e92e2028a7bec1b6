// SPDX-License-Identifier: GPL-2.0

//! Kernel threads that pause while the system is suspended.

use super::bindings;
use core::{fmt, ptr};
use kernel::{
    error::from_err_ptr,
    prelude::*,
    sync::aref::ARef,
    task::{Task, MAX_SCHEDULE_TIMEOUT},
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
pub struct Thread {
    task: ARef<Task>,
    body: *mut Body,
}

// SAFETY: Any thread may stop a kthread, and the body is `Send`.
unsafe impl Send for Thread {}
// SAFETY: `&Thread` gives no access to the body.
unsafe impl Sync for Thread {}

impl Thread {
    /// Starts a thread that calls `body`, which should return when [`CurrentThread::sleep`] says so.
    pub fn spawn(
        name: fmt::Arguments<'_>,
        body: impl FnMut(&CurrentThread) + Send + 'static,
    ) -> Result<Self> {
        let body: Body = KBox::new(body, GFP_KERNEL)?;
        // The handle owns the body, because a thread that is stopped early never runs at all.
        let body = KBox::into_raw(KBox::new(body, GFP_KERNEL)?);
        // SAFETY: `run` expects this argument, and `%pA` takes a pointer to `fmt::Arguments`.
        let task = from_err_ptr(unsafe {
            bindings::kthread_create_on_node(
                Some(run),
                body.cast(),
                bindings::NUMA_NO_NODE,
                c"%pA".as_char_ptr(),
                (&raw const name).cast::<c_void>(),
            )
        })
        // SAFETY: There is no thread, so the body is still ours.
        .inspect_err(|_| drop(unsafe { KBox::from_raw(body) }))?;
        // SAFETY: The thread cannot exit before it is woken, and `Task` is transparent.
        let task = ARef::from(unsafe { &*task.cast::<Task>() });
        task.wake_up();
        Ok(Self { task, body })
    }

    /// Ends the thread's sleep, if it is asleep.
    pub fn wake(&self) {
        self.task.wake_up();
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
pub struct CurrentThread(NotThreadSafe);

impl CurrentThread {
    /// Sleeps until it is woken or the time is up, unless `is_wanted` says that there is work.
    /// Returns whether the thread should go on. Suspend pauses it here, so it must hold no lock.
    ///
    /// A waker makes `is_wanted` true before it calls [`Thread::wake`], and then no wake-up is
    /// lost. `is_wanted` must not sleep.
    pub fn sleep(&self, timeout: Option<Msecs>, is_wanted: impl FnOnce() -> bool) -> bool {
        let jiffies = timeout.map_or(MAX_SCHEDULE_TIMEOUT, |time| {
            msecs_to_jiffies(time) as c_long
        });
        // SAFETY: By the invariant. The task is running again before this returns.
        unsafe {
            bindings::set_current_state(bindings::TASK_INTERRUPTIBLE | bindings::TASK_FREEZABLE);
            if !bindings::kthread_should_stop() && !is_wanted() {
                bindings::schedule_timeout(jiffies);
            }
            bindings::set_current_state(bindings::TASK_RUNNING);
            bindings::cond_resched();
            !bindings::kthread_freezable_should_stop(ptr::null_mut())
        }
    }
}

#[cfg(CONFIG_KUNIT)]
#[kunit_tests(rust_fs_kthread)]
mod tests {
    use super::*;
    use core::sync::atomic::{AtomicBool, Ordering};
    use kernel::sync::{Arc, Completion};

    #[test]
    fn a_wake_up_is_not_lost() -> Result {
        let wanted = Arc::new(AtomicBool::new(false), GFP_KERNEL)?;
        let seen = Arc::pin_init(Completion::new(), GFP_KERNEL)?;
        let theirs = (wanted.clone(), seen.clone());
        let thread = Thread::spawn(format_args!("kunit_wake"), move |thread| {
            let (wanted, seen) = &theirs;
            while thread.sleep(None, || wanted.load(Ordering::Relaxed)) {
                if wanted.swap(false, Ordering::Relaxed) {
                    seen.complete_all();
                }
            }
        })?;
        wanted.store(true, Ordering::Relaxed);
        thread.wake();
        seen.wait_for_completion();
        Ok(())
    }

    #[test]
    fn stopping_at_once_drops_the_body() -> Result {
        let ours = Arc::new(0, GFP_KERNEL)?;
        let theirs = ours.clone();
        drop(Thread::spawn(format_args!("kunit_stop"), move |thread| {
            while thread.sleep(Some(*theirs), || false) {}
        })?);
        assert!(Arc::into_unique_or_drop(ours).is_some());
        Ok(())
    }
}
