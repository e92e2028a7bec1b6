// SPDX-License-Identifier: GPL-2.0
/*
 * Lets several superblocks claim one device, as a volume and its snapshots do.
 *
 * In these kernels fs_holder_ops takes the device's holder to be its only
 * superblock. So the block layer gets operations of our own, which pass each
 * event on to the superblocks in a list.
 */

struct claim {
	struct list_head link;
	struct super_block *sb;
	struct block_device *bdev;
	/* Rises along the list, so that a walk can go on after unlocking it. */
	u64 serial;
};

static LIST_HEAD(claims);
static DEFINE_MUTEX(claims_lock);
static u64 last_serial;

/* The next superblock on the device after *serial, with an active reference. */
static struct super_block *next_claimant(struct block_device *bdev, u64 *serial)
{
	struct claim *claim;

	guard(mutex)(&claims_lock);
	list_for_each_entry(claim, &claims, link) {
		if (claim->bdev == bdev && claim->serial > *serial &&
		    atomic_inc_not_zero(&claim->sb->s_active)) {
			*serial = claim->serial;
			return claim->sb;
		}
	}
	return NULL;
}

/* The caller holds s_umount, so a mount that was under way has ended. */
static bool is_mounted(const struct super_block *sb)
{
	return sb->s_root && (sb->s_flags & SB_ACTIVE);
}

/*
 * Calls visit on each superblock, and returns the first error. The block layer
 * passes bd_holder_lock for us to release. While it is held a claim exists, and
 * so the module is still in use.
 */
static int visit_claimants(struct block_device *bdev, int (*visit)(struct super_block *))
{
	struct super_block *sb;
	u64 serial = 0;
	int error = 0;

	__module_get(THIS_MODULE);
	mutex_unlock(&bdev->bd_holder_lock);
	while (!error && (sb = next_claimant(bdev, &serial))) {
		error = visit(sb);
		deactivate_super(sb);
	}
	module_put(THIS_MODULE);
	return error;
}

static int sync_claimant(struct super_block *sb)
{
	guard(rwsem_read)(&sb->s_umount);
	if (is_mounted(sb))
		sync_filesystem(sb);
	return 0;
}

static int shut_claimant_down(struct super_block *sb)
{
	guard(rwsem_read)(&sb->s_umount);
	if (is_mounted(sb)) {
		shrink_dcache_sb(sb);
		sb->s_op->shutdown(sb);
	}
	return 0;
}

static int sync_and_shut_claimant_down(struct super_block *sb)
{
	sync_claimant(sb);
	return shut_claimant_down(sb);
}

/* The others are read-only views, which need no freezing. */
static bool is_main(struct super_block *sb)
{
	guard(rwsem_read)(&sb->s_umount);
	return is_mounted(sb) && sb->s_dev == sb->s_bdev->bd_dev;
}

#define FOR_DEVICE (FREEZE_HOLDER_USERSPACE | FREEZE_MAY_NEST)

static int freeze_claimant(struct super_block *sb)
{
	if (!is_main(sb))
		return 0;
	return freeze_super(sb, FOR_DEVICE NO_OWNER) ?: sync_blockdev(sb->s_bdev);
}

static int thaw_claimant(struct super_block *sb)
{
	return is_main(sb) ? thaw_super(sb, FOR_DEVICE NO_OWNER) : 0;
}

static void device_died(struct block_device *bdev, bool surprise)
{
	visit_claimants(bdev, surprise ? shut_claimant_down : sync_and_shut_claimant_down);
}

static void sync_device(struct block_device *bdev) { visit_claimants(bdev, sync_claimant); }
static int freeze_device(struct block_device *bdev) { return visit_claimants(bdev, freeze_claimant); }
static int thaw_device(struct block_device *bdev) { return visit_claimants(bdev, thaw_claimant); }

static const struct blk_holder_ops claim_operations = {
	.mark_dead = device_died,
	.sync = sync_device,
	.freeze = freeze_device,
	.thaw = thaw_device,
};

void fs_helper_fs_bdev_file_release(struct file *file, struct super_block *sb)
{
	struct claim *claim, *next;

	mutex_lock(&claims_lock);
	list_for_each_entry_safe(claim, next, &claims, link) {
		if (claim->sb == sb) {
			list_del(&claim->link);
			kfree(claim);
		}
	}
	mutex_unlock(&claims_lock);
	bdev_fput(file);
}

struct file *fs_helper_fs_bdev_file_open_by_dev(dev_t dev, blk_mode_t mode, void *holder, struct super_block *sb)
{
	struct claim *claim = kmalloc(sizeof(*claim), GFP_KERNEL);
	struct file *file;

	if (!claim)
		return ERR_PTR(-ENOMEM);
	file = bdev_file_open_by_dev(dev, mode, holder, &claim_operations);
	if (IS_ERR(file)) {
		kfree(claim);
		return file;
	}
	claim->sb = sb;
	claim->bdev = file_bdev(file);
	mutex_lock(&claims_lock);
	claim->serial = ++last_serial;
	list_add_tail(&claim->link, &claims);
	mutex_unlock(&claims_lock);
	return file;
}
