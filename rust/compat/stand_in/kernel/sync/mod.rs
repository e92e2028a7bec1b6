// SPDX-License-Identifier: GPL-2.0

//! What threads share.

mod arc;
pub mod aref;
pub mod atomic;
mod lock;
mod set_once;

pub use crate::new_condvar;
pub use arc::{Arc, UniqueArc};
pub use lock::{CondVar, LockClassKey, Mutex, MutexGuard};
pub use set_once::SetOnce;
