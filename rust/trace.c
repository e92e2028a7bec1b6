// SPDX-License-Identifier: GPL-2.0
/* Defines the trace events, and symbols for them. Only C's macros can do either. */

#include "bindings.h"

#define CREATE_TRACE_POINTS
#include <trace/events/ssdfs_rs.h>

void fs_helper_trace_commit(dev_t dev, u64 version, u32 pieces, u64 bytes) { trace_ssdfs_rs_commit(dev, version, pieces, bytes); }
void fs_helper_trace_migration(dev_t dev, u32 victim, bool levelling, u64 bytes) { trace_ssdfs_rs_migration(dev, victim, levelling, bytes); }
void fs_helper_trace_checkpoint(dev_t dev, u64 number, bool closing, u64 bytes) { trace_ssdfs_rs_checkpoint(dev, number, closing, bytes); }
