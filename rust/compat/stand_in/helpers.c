// SPDX-License-Identifier: GPL-2.0
/* The C side of the stand-in: the module's entry points, and inline functions. */

#include "../../bindings.h"
#include <linux/delay.h>
#include <linux/seq_file.h>
#include <linux/uio.h>

CONSTANT(gfp_t, GFP_KERNEL);
CONSTANT(gfp_t, GFP_NOWAIT);
CONSTANT(gfp_t, __GFP_NOWARN);
CONSTANT(gfp_t, __GFP_ZERO);
CONSTANT(size_t, PAGE_SHIFT);

/* The macro module! defines these. */
int stand_in_init(void);
void stand_in_exit(void);

static int __init start(void) { return stand_in_init(); }
static void __exit stop(void) { stand_in_exit(); }
module_init(start);
module_exit(stop);

/* objtool knows by this name that it does not return. */
__noreturn void rust_helper_BUG(void) { BUG(); }
void fs_helper_log_info(const char *line) { printk(KERN_INFO KBUILD_MODNAME ": %s", line); }
void fs_helper_log_error(const char *line) { printk(KERN_ERR KBUILD_MODNAME ": %s", line); }

void *fs_helper_kvmalloc(size_t size, gfp_t gfp) { return kvmalloc(size, gfp); }
void *fs_helper_kmalloc(size_t size, gfp_t gfp) { return kmalloc(size, gfp); }

void fs_helper_mutex_init(struct mutex *mutex, const char *name, struct lock_class_key *class) { __mutex_init(mutex, name, class); }
void fs_helper_mutex_lock(struct mutex *mutex) { mutex_lock(mutex); }
bool fs_helper_mutex_try_lock(struct mutex *mutex) { return mutex_trylock(mutex); }
void fs_helper_init_completion(struct completion *completion) { init_completion(completion); }
void fs_helper_wake_up_all(struct wait_queue_head *queue) { wake_up_all(queue); }

/* Joins the queue before it unlocks, so that no wake-up is missed. */
void fs_helper_wait_unlocked(struct wait_queue_head *queue, struct mutex *mutex)
{
	DEFINE_WAIT(wait);

	prepare_to_wait(queue, &wait, TASK_UNINTERRUPTIBLE);
	mutex_unlock(mutex);
	schedule();
	finish_wait(queue, &wait);
	mutex_lock(mutex);
}

void fs_helper_queue_new_work(struct workqueue_struct *queue, struct work_struct *work, work_func_t run)
{
	INIT_WORK(work, run);
	queue_work(queue, work);
}

struct task_struct *fs_helper_current_task(void) { return current; }
void fs_helper_get_task_struct(struct task_struct *task) { get_task_struct(task); }
void fs_helper_put_task_struct(struct task_struct *task) { put_task_struct(task); }
unsigned int fs_helper_possible_cpu_ids(void) { return nr_cpu_ids; }

unsigned long fs_helper_msecs_to_jiffies(unsigned int time) { return msecs_to_jiffies(time); }
void fs_helper_fsleep(unsigned long microseconds) { fsleep(microseconds); }

bool fs_helper_read_user(void *to, unsigned long from, size_t length) { return !copy_from_user(to, (void __user *)from, length); }
bool fs_helper_write_user(unsigned long to, const void *from, size_t length) { return !copy_to_user((void __user *)to, from, length); }
long fs_helper_read_user_string(char *to, unsigned long from, long room) { return strncpy_from_user(to, (char __user *)from, room); }
size_t fs_helper_iov_iter_count(const struct iov_iter *iter) { return iov_iter_count(iter); }
size_t fs_helper_copy_to_iter(const void *from, size_t length, struct iov_iter *iter) { return copy_to_iter(from, length, iter); }
