/* SPDX-License-Identifier: GPL-2.0 */
/* The trace events. Their bytes include headers, padding and parity. */

#undef TRACE_SYSTEM
#define TRACE_SYSTEM ssdfs_rs

#if !defined(_TRACE_SSDFS_RS_H) || defined(TRACE_HEADER_MULTI_READ)
#define _TRACE_SSDFS_RS_H

#include <linux/tracepoint.h>

TRACE_EVENT(ssdfs_rs_commit,
	TP_PROTO(dev_t dev, u64 version, u32 pieces, u64 bytes),
	TP_ARGS(dev, version, pieces, bytes),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, pieces)
		__field(u64, version)
		__field(u64, bytes)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->pieces = pieces;
		__entry->version = version;
		__entry->bytes = bytes;
	),
	TP_printk("dev=%d:%d version=%llu pieces=%u bytes=%llu",
		  MAJOR(__entry->dev), MINOR(__entry->dev),
		  __entry->version, __entry->pieces, __entry->bytes)
);

TRACE_EVENT(ssdfs_rs_migration,
	TP_PROTO(dev_t dev, u32 victim, bool levelling, u64 bytes),
	TP_ARGS(dev, victim, levelling, bytes),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(u32, victim)
		__field(u64, bytes)
		__field(bool, levelling)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->victim = victim;
		__entry->bytes = bytes;
		__entry->levelling = levelling;
	),
	TP_printk("dev=%d:%d victim=%u levelling=%d bytes=%llu",
		  MAJOR(__entry->dev), MINOR(__entry->dev),
		  __entry->victim, __entry->levelling, __entry->bytes)
);

TRACE_EVENT(ssdfs_rs_checkpoint,
	TP_PROTO(dev_t dev, u64 number, bool closing, u64 bytes),
	TP_ARGS(dev, number, closing, bytes),
	TP_STRUCT__entry(
		__field(dev_t, dev)
		__field(bool, closing)
		__field(u64, number)
		__field(u64, bytes)
	),
	TP_fast_assign(
		__entry->dev = dev;
		__entry->closing = closing;
		__entry->number = number;
		__entry->bytes = bytes;
	),
	TP_printk("dev=%d:%d number=%llu closing=%d bytes=%llu",
		  MAJOR(__entry->dev), MINOR(__entry->dev),
		  __entry->number, __entry->closing, __entry->bytes)
);

#endif

#include <trace/define_trace.h>
