// SPDX-License-Identifier: GPL-2.0

//! `quotactl`, for a file system that keeps its own accounts, as XFS does.

use super::{to_status, FileSystem, Operations, SuperBlock};
use crate::linux::bindings;
use core::marker::PhantomData;
use kernel::prelude::*;

/// Users 0, groups 1 and projects 2.
pub(crate) type QuotaType = u8;

/// One resource of a quota. A limit of 0 is none.
#[derive(Clone, Copy)]
pub(crate) struct QuotaUse {
    /// Bytes or inodes.
    pub used: u64,
    /// What may be exceeded until the deadline.
    pub soft: u64,
    /// What may never be.
    pub hard: u64,
    /// In seconds since 1970, or 0.
    pub deadline: i64,
}

/// A change to one resource of a quota. `None` leaves a field as it is.
#[derive(Clone, Copy)]
pub(crate) struct QuotaChange {
    /// The soft limit.
    pub soft: Option<u64>,
    /// The hard limit.
    pub hard: Option<u64>,
    /// The deadline.
    pub deadline: Option<i64>,
}

/// The state of one type of quota.
#[derive(Clone, Copy)]
pub(crate) struct QuotaState {
    /// Whether its limits are enforced.
    pub is_enforced: bool,
    /// The grace periods in seconds.
    pub grace: [u32; 2],
}

/// Quotas. Each pair is for space and then for inodes. Without accounts they fail with `ESRCH`.
pub(crate) trait QuotaOperations: FileSystem {
    /// The state of `kind`.
    fn quota_state(super_block: &SuperBlock<Self>, kind: QuotaType) -> Result<QuotaState>;

    /// Starts or stops enforcing the limits of `kind`.
    fn enforce_quota(super_block: &SuperBlock<Self>, kind: QuotaType, is_enforced: bool) -> Result;

    /// Changes the grace periods of `kind`.
    fn set_grace(
        super_block: &SuperBlock<Self>,
        kind: QuotaType,
        grace: [Option<u32>; 2],
    ) -> Result;

    /// The quota of `id`.
    fn quota(super_block: &SuperBlock<Self>, kind: QuotaType, id: u32) -> Result<[QuotaUse; 2]>;

    /// The first number from `id` on that has usage or limits.
    fn next_quota(super_block: &SuperBlock<Self>, kind: QuotaType, id: u32) -> Result<Option<u32>>;

    /// Changes the limits of `id`.
    fn set_quota(
        super_block: &SuperBlock<Self>,
        kind: QuotaType,
        id: u32,
        changes: &[QuotaChange; 2],
    ) -> Result;
}

impl<T: FileSystem> SuperBlock<T> {
    /// Tells the quota tools that usage is being counted.
    pub(crate) fn announce_quotas(&self) {
        // SAFETY: The superblock is valid, and each call stores the same values.
        unsafe { bindings::announce_quotas(self.as_raw()) };
    }
}

pub(super) struct Table<T>(PhantomData<T>);

impl<T: Operations> Table<T> {
    pub(super) const OPERATIONS: &'static bindings::quotactl_ops = &bindings::quotactl_ops {
        quota_enable: Some(switch::<T, true>),
        quota_disable: Some(switch::<T, false>),
        quota_sync: Some(sync::<T>),
        set_info: Some(set_info::<T>),
        get_dqblk: Some(get::<T>),
        get_nextdqblk: Some(get_next::<T>),
        set_dqblk: Some(set::<T>),
        get_state: Some(get_state::<T>),
        ..pin_init::zeroed()
    };
}

/// For each type, the flags of `Q_XQUOTAON` for counting and for enforcing.
const SWITCHES: [(u32, u32); 3] = [
    (bindings::FS_QUOTA_UDQ_ACCT, bindings::FS_QUOTA_UDQ_ENFD),
    (bindings::FS_QUOTA_GDQ_ACCT, bindings::FS_QUOTA_GDQ_ENFD),
    (bindings::FS_QUOTA_PDQ_ACCT, bindings::FS_QUOTA_PDQ_ENFD),
];

unsafe extern "C" fn switch<T: Operations, const ON: bool>(
    raw: *mut bindings::super_block,
    flags: c_uint,
) -> c_int {
    // SAFETY: `quotactl` keeps the superblock active during the call.
    let super_block = unsafe { SuperBlock::<T>::from_raw(raw) };
    if !ON && SWITCHES.iter().any(|(counts, _)| flags & counts != 0) {
        return EOPNOTSUPP.to_errno();
    }
    // As with ext4, it is an error if all is as it was.
    let mut outcome = Err(EEXIST);
    for (kind, _) in (0..).zip(SWITCHES).filter(|(_, it)| flags & it.1 != 0) {
        match T::quota_state(super_block, kind) {
            Ok(state) if state.is_enforced == ON => {}
            Ok(_) => outcome = T::enforce_quota(super_block, kind, ON),
            Err(error) => return error.to_errno(),
        }
    }
    to_status(outcome)
}

unsafe extern "C" fn sync<T: Operations>(raw: *mut bindings::super_block, _kind: c_int) -> c_int {
    // SAFETY: `quotactl` keeps the superblock active during the call.
    let super_block = unsafe { SuperBlock::<T>::from_raw(raw) };
    match T::quota_state(super_block, 0) {
        Ok(_) => to_status(T::sync(super_block)),
        Err(_) => 0,
    }
}

unsafe extern "C" fn get_state<T: Operations>(
    raw: *mut bindings::super_block,
    out: *mut bindings::qc_state,
) -> c_int {
    // SAFETY: `quotactl` keeps the superblock active. `out` is ours to fill, and is only numbers.
    let (super_block, out) = unsafe {
        out.write_bytes(0, 1);
        (SuperBlock::<T>::from_raw(raw), &mut *out)
    };
    for (kind, out) in (0..).zip(&mut out.s_state) {
        let state = match T::quota_state(super_block, kind) {
            Ok(state) => state,
            Err(error) if error == ESRCH => continue,
            Err(error) => return error.to_errno(),
        };
        out.flags = bindings::QCI_SYSFILE | bindings::QCI_ACCT_ENABLED;
        out.flags |= u32::from(state.is_enforced) * bindings::QCI_LIMITS_ENFORCED;
        [out.spc_timelimit, out.ino_timelimit] = state.grace;
    }
    0
}

unsafe extern "C" fn set_info<T: Operations>(
    raw: *mut bindings::super_block,
    kind: c_int,
    info: *mut bindings::qc_info,
) -> c_int {
    // SAFETY: `quotactl` keeps the superblock active, and the request is valid.
    let (super_block, info) = unsafe { (SuperBlock::<T>::from_raw(raw), &*info) };
    let fields = info.i_fieldmask as u32;
    let known = bindings::QC_SPC_TIMER | bindings::QC_INO_TIMER | bindings::QC_FLAGS;
    if fields & !known != 0 || info.i_flags & bindings::QCI_ROOT_SQUASH != 0 {
        return EINVAL.to_errno();
    }
    let grace = [
        (fields & bindings::QC_SPC_TIMER != 0).then_some(info.i_spc_timelimit),
        (fields & bindings::QC_INO_TIMER != 0).then_some(info.i_ino_timelimit),
    ];
    to_status(T::set_grace(super_block, kind as QuotaType, grace))
}

unsafe extern "C" fn get<T: Operations>(
    raw: *mut bindings::super_block,
    owner: bindings::kqid,
    out: *mut bindings::qc_dqblk,
) -> c_int {
    // SAFETY: `quotactl` keeps the superblock active. `out` is ours to fill, and is only numbers.
    let (super_block, id, out) = unsafe {
        out.write_bytes(0, 1);
        (
            SuperBlock::<T>::from_raw(raw),
            bindings::quota_id(owner),
            &mut *out,
        )
    };
    to_status(
        T::quota(super_block, owner.type_ as QuotaType, id).map(|[space, inodes]| {
            (out.d_space, out.d_spc_timer) = (space.used, space.deadline);
            (out.d_spc_softlimit, out.d_spc_hardlimit) = (space.soft, space.hard);
            (out.d_ino_count, out.d_ino_timer) = (inodes.used, inodes.deadline);
            (out.d_ino_softlimit, out.d_ino_hardlimit) = (inodes.soft, inodes.hard);
        }),
    )
}

unsafe extern "C" fn get_next<T: Operations>(
    raw: *mut bindings::super_block,
    owner: *mut bindings::kqid,
    out: *mut bindings::qc_dqblk,
) -> c_int {
    // SAFETY: `quotactl` keeps the superblock active, and `owner` and `out` are ours to change.
    unsafe {
        let (kind, from) = ((*owner).type_ as QuotaType, bindings::quota_id(*owner));
        match T::next_quota(SuperBlock::from_raw(raw), kind, from) {
            Ok(Some(id)) => bindings::set_quota_id(owner, id),
            Ok(None) => return ENOENT.to_errno(),
            Err(error) => return error.to_errno(),
        }
        get::<T>(raw, *owner, out)
    }
}

unsafe extern "C" fn set<T: Operations>(
    raw: *mut bindings::super_block,
    owner: bindings::kqid,
    request: *mut bindings::qc_dqblk,
) -> c_int {
    const SPACE: u32 = bindings::QC_SPC_SOFT | bindings::QC_SPC_HARD | bindings::QC_SPC_TIMER;
    const INODES: u32 = bindings::QC_INO_SOFT | bindings::QC_INO_HARD | bindings::QC_INO_TIMER;
    // SAFETY: `quotactl` keeps the superblock active, and the request is valid.
    let (super_block, id, request) = unsafe {
        (
            SuperBlock::<T>::from_raw(raw),
            bindings::quota_id(owner),
            &*request,
        )
    };
    let has = |field: u32| request.d_fieldmask as u32 & field != 0;
    // What is used is always right, so it cannot be set.
    if has(!(SPACE | INODES)) {
        return EINVAL.to_errno();
    }
    let changes = [
        QuotaChange {
            soft: has(bindings::QC_SPC_SOFT).then_some(request.d_spc_softlimit),
            hard: has(bindings::QC_SPC_HARD).then_some(request.d_spc_hardlimit),
            deadline: has(bindings::QC_SPC_TIMER).then_some(request.d_spc_timer),
        },
        QuotaChange {
            soft: has(bindings::QC_INO_SOFT).then_some(request.d_ino_softlimit),
            hard: has(bindings::QC_INO_HARD).then_some(request.d_ino_hardlimit),
            deadline: has(bindings::QC_INO_TIMER).then_some(request.d_ino_timer),
        },
    ];
    to_status(T::set_quota(
        super_block,
        owner.type_ as QuotaType,
        id,
        &changes,
    ))
}
