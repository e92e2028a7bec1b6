// SPDX-License-Identifier: GPL-2.0

//! The files in `/sys/fs/ssdfs_rs`. All of a device's but the two lists hold one number.

use super::{OpenDevice, Pace};
use crate::engine::counters::Counter;
use crate::engine::{Census, Fault, Space};
use crate::linux::sysfs::{Directory, Files, Lines};
use crate::platform::{relax, Arc};
use kernel::prelude::*;

/// The erase blocks that are looked at under one hold of the mapping table's lock.
const PEBS_AT_ONCE: u32 = 1024;

/// A file's name, and where in a `T` its number is.
type Field<T, N> = (&'static str, fn(&T) -> N);

const CENSUS: &[Field<Census, u32>] = &[
    ("pebs_clean", |census| census.clean),
    ("pebs_used", |census| census.used),
    ("pebs_dead", |census| census.dead),
    ("pebs_migrating", |census| census.migrating),
    ("pebs_reserved", |census| census.reserved),
    ("pebs_bad", |census| census.bad),
    ("erases_min", |census| census.min_erases),
    ("erases_max", |census| census.max_erases),
    ("erases_mean", |census| census.mean_erases),
];

const SPACE: &[Field<Space, u64>] = &[
    ("space_capacity_bytes", |space| space.capacity),
    ("space_available_bytes", Space::available),
    ("space_stored_bytes", |space| space.stored),
    ("space_pending_bytes", |space| space.pending),
    ("space_reserved_bytes", |space| space.reserved),
    ("space_preallocated_bytes", |space| space.promised),
];

const STATE: &[Field<OpenDevice, u64>] = &[
    ("pebs", |volume| volume.admin().geometry().pebs.into()),
    ("peb_bytes", |volume| volume.admin().geometry().peb_size),
    ("peb_shift_bytes", |volume| volume.admin().geometry().shift),
    ("peb_stride_bytes", |volume| {
        volume.admin().geometry().stride
    }),
    ("needed_bytes", |volume| volume.admin().needed_size()),
    ("failed", |volume| volume.engine.failure().is_some().into()),
    ("needs_check", |volume| {
        volume.admin().health().needs_check.into()
    }),
    ("parity_bytes", |volume| {
        volume.admin().health().parity_bytes
    }),
    ("parity_width_bytes", |volume| {
        volume.admin().layout().parity_bytes()
    }),
    ("programmed_bytes", |volume| {
        volume.admin().wear().programmed_bytes
    }),
    ("history_seconds", |volume| {
        volume.admin().wear().history_seconds
    }),
    ("history_bytes", |volume| {
        volume.admin().wear().history_bytes
    }),
    ("exposed_pebs", |volume| {
        volume.admin().exposed_pebs().into()
    }),
];

/// Makes `features` in `parent`, with a file for each that this kernel can give, named as ext4's are.
pub(crate) fn publish_features(parent: &Directory) -> Result<Files<()>> {
    let mut files = parent.child(c"features")?.about(Arc::new(())?.0);
    let features = [
        ("encryption", cfg!(CONFIG_FS_ENCRYPTION)),
        ("verity", cfg!(CONFIG_FS_VERITY)),
        ("quota", cfg!(CONFIG_QUOTACTL)),
        ("casefold", cfg!(CONFIG_UNICODE)),
    ];
    for (name, _) in features.into_iter().filter(|it| it.1) {
        files.add_list(name, |(), lines| {
            (lines.push(format_args!("supported")).then_some(())).ok_or(EINVAL)
        })?;
    }
    Ok(files)
}

/// Fills `directory`.
pub(crate) fn publish(directory: Directory, volume: &Arc<OpenDevice>) -> Result<Files<OpenDevice>> {
    let mut files = directory.about(volume.0.clone());
    for &counter in Counter::ALL {
        files.add(
            counter.name(),
            move |volume| volume.admin().counters()[counter],
            None,
        )?;
    }
    for &(name, field) in CENSUS {
        files.add(
            name,
            move |volume| field(&volume.admin().census()).into(),
            None,
        )?;
    }
    for &(name, field) in SPACE {
        files.add(name, move |volume| field(&volume.admin().space()), None)?;
    }
    for &(name, field) in STATE {
        files.add(name, field, None)?;
    }
    for &fault in Fault::ALL {
        let count = move |volume: &OpenDevice| volume.admin().health().count(fault);
        files.add(format_args!("faults_{}", fault.name()), count, None)?;
    }
    files.add(
        "gc_budget",
        |volume| volume.background.pace().budget.into(),
        Some(set_budget),
    )?;
    files.add_list("migration_pairs", list_pairs)?;
    files.add_list("incidents", list_incidents)?;
    Ok(files)
}

/// Gives the time, the kind and the detail of each, oldest first.
fn list_incidents(volume: &OpenDevice, lines: &mut Lines<'_>) -> Result {
    for it in volume.admin().health().recent() {
        lines.push(format_args!(
            "{} {} {}",
            it.time,
            it.fault.name(),
            it.detail
        ));
    }
    Ok(())
}

/// Gives the source and the destination of each pair, for as many as there is room.
fn list_pairs(volume: &OpenDevice, lines: &mut Lines<'_>) -> Result {
    let admin = volume.admin();
    for first in (0..admin.geometry().pebs).step_by(PEBS_AT_ONCE as usize) {
        let pebs = first..first.saturating_add(PEBS_AT_ONCE);
        for (source, status) in pebs.clone().zip(admin.pebs(pebs)?) {
            let Some(destination) = status.migrates_to else {
                continue;
            };
            if !lines.push(format_args!("{source} {}", destination.0)) {
                return Ok(());
            }
        }
        relax();
    }
    Ok(())
}

fn set_budget(volume: &OpenDevice, budget: u64) -> Result {
    let budget = Some(budget.try_into()?)
        .filter(|it| Pace::BUDGETS.contains(it))
        .ok_or(EINVAL)?;
    volume.background.set_pace(Pace {
        budget,
        ..volume.background.pace()
    });
    Ok(())
}
