// SPDX-License-Identifier: GPL-2.0
/*
 * Symbols for the kernel's inline functions and macros, which Rust cannot call.
 * Rust sees fs_helper_NAME as NAME.
 */

#include "bindings.h"
#include "compat/helpers.c"
#include "fs/helpers.c"
#include "fs/features.c"

/* Superblocks */
blk_mode_t fs_helper_sb_open_mode(unsigned int flags) { return sb_open_mode(flags); }
void fs_helper_sb_start_pagefault(struct super_block *sb) { sb_start_pagefault(sb); }
void fs_helper_sb_end_pagefault(struct super_block *sb) { sb_end_pagefault(sb); }
void fs_helper_sb_start_intwrite(struct super_block *sb) { sb_start_intwrite(sb); }
void fs_helper_sb_end_intwrite(struct super_block *sb) { sb_end_intwrite(sb); }
bool fs_helper_dev_is_anonymous(dev_t dev) { return MAJOR(dev) == UNNAMED_MAJOR; }
struct backing_dev_info *fs_helper_bdi_get(struct backing_dev_info *bdi) { return bdi_get(bdi); }

/* Block devices */
void fs_helper_invalidate_kernel_vmap_range(void *address, int len) { invalidate_kernel_vmap_range(address, len); }
loff_t fs_helper_bdev_nr_bytes(struct block_device *bdev) { return bdev_nr_bytes(bdev); }
bool fs_helper_bdev_read_only(struct block_device *bdev) { return bdev_read_only(bdev); }
/* A freeze counts itself before it looks for claims: it sees ours, or we see it. */
bool fs_helper_bdev_is_frozen(struct block_device *bdev) { smp_mb(); return atomic_read(&bdev->bd_fsfreeze_count) > 0; }
bool fs_helper_bdev_is_zoned(struct block_device *bdev) { return bdev_is_zoned(bdev); }
unsigned int fs_helper_bdev_logical_block_size(struct block_device *bdev) { return bdev_logical_block_size(bdev); }
unsigned int fs_helper_bdev_max_discard_sectors(struct block_device *bdev) { return bdev_max_discard_sectors(bdev); }
unsigned int fs_helper_bdev_max_open_zones(struct block_device *bdev) { return bdev_max_open_zones(bdev); }
unsigned int fs_helper_bdev_max_active_zones(struct block_device *bdev) { return bdev_max_active_zones(bdev); }
unsigned short fs_helper_bdev_max_write_streams(struct block_device *bdev) { return bdev_max_write_streams(bdev); }

/* Control groups. A null one is the root. */
#ifdef CONFIG_BLK_CGROUP
static void *unless_root(struct cgroup_subsys_state *css) { if (css->parent) return css; css_put(css); return NULL; }
void *fs_helper_get_task_io_group(void) { return unless_root(task_get_css(current, io_cgrp_id)); }
void *fs_helper_get_writeback_io_group(struct writeback_control *control) { struct cgroup_subsys_state *css = wbc_blkcg_css(control); if (!css) return NULL; css_get(css); return unless_root(css); }
void fs_helper_get_io_group(void *css) { css_get(css); }
void fs_helper_put_io_group(void *css) { css_put(css); }
void fs_helper_act_for_io_group(void *css) { kthread_associate_blkcg(css); }
#else
void *fs_helper_get_task_io_group(void) { return NULL; }
void *fs_helper_get_writeback_io_group(struct writeback_control *control) { return NULL; }
void fs_helper_get_io_group(void *css) { }
void fs_helper_put_io_group(void *css) { }
void fs_helper_act_for_io_group(void *css) { }
#endif

void fs_helper_flush_as_io_group(struct block_device *bdev, void *css)
{
#ifdef CONFIG_BLK_DEV_THROTTLING
	struct bio bio;

	if (!READ_ONCE(bdev_get_queue(bdev)->td))
		return;
	bio_init(&bio, bdev, NULL, 0, REQ_OP_WRITE | REQ_PREFLUSH);
	bio_associate_blkg_from_css(&bio, css);
	submit_bio_wait(&bio);
	bio_uninit(&bio);
#endif
}

/* Modules */
bool fs_helper_module_is_live(struct module *module) { return !module || module_is_live(module); }

/* The kernel log */
void fs_helper_ratelimit_state_init(struct ratelimit_state *state, int interval, int burst) { ratelimit_state_init(state, interval, burst); }

/* Tasks and locks */
unsigned int fs_helper_memalloc_nofs_save(void) { return memalloc_nofs_save(); }
void fs_helper_memalloc_nofs_restore(unsigned int flags) { memalloc_nofs_restore(flags); }
bool fs_helper_fatal_signal_pending(struct task_struct *task) { return fatal_signal_pending(task); }
bool fs_helper_in_kernel_thread(void) { return current->flags & PF_KTHREAD; }
u32 fs_helper_process_id(void) { return current->tgid; }
u32 fs_helper_process_user(void) { return from_kuid_munged(&init_user_ns, current_fsuid()); }
void fs_helper_process_name(char *name, size_t size) { char whole[TASK_COMM_LEN]; rcu_read_lock(); get_task_comm(whole, current->group_leader); rcu_read_unlock(); strscpy_pad(name, whole, size); }
void fs_helper_cond_resched(void) { cond_resched(); }
void fs_helper_set_freezable(void) { set_freezable(); }
bool fs_helper_capable(int capability) { return capable(capability); }
bool fs_helper_process_in_group(u32 group) { return in_group_p(make_kgid(&init_user_ns, group)); }
void fs_helper_set_current_state(unsigned int state) { set_current_state(state); }
struct workqueue_struct *fs_helper_alloc_workqueue(const char *name, unsigned int flags, int max_active) { return alloc_workqueue("%s", flags, max_active, name); }
void fs_helper_run_work(struct workqueue_struct *queue, struct work_struct *work, work_func_t function, size_t level) { static struct lock_class_key keys[5] __maybe_unused; INIT_WORK_ONSTACK_KEY(work, function, &keys[level % ARRAY_SIZE(keys)]); queue_work(queue, work); flush_work(work); destroy_work_on_stack(work); }
unsigned long fs_helper_totalram_pages(void) { return totalram_pages(); }
void fs_helper_ask_for_page(void) { free_page(__get_free_page(GFP_KERNEL)); }
unsigned int fs_helper_reclaim_limits(void) { return current->flags & (PF_MEMALLOC_NOIO | PF_MEMALLOC_NOFS); }
unsigned int fs_helper_memalloc_flags_save(unsigned int flags) { return memalloc_flags_save(flags); }
void fs_helper_memalloc_flags_restore(unsigned int flags) { memalloc_flags_restore(flags); }
void fs_helper_memalloc_retry_wait(gfp_t gfp) { memalloc_retry_wait(gfp); }
