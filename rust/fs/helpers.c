// SPDX-License-Identifier: GPL-2.0
/* The helpers for inodes, files and the page cache. ../helpers.c includes this. */

/* Inodes */
bool fs_helper_inode_is_new(struct inode *inode) { return inode_state_read_once(inode) & I_NEW; }
bool fs_helper_is_sync(const struct inode *inode) { return IS_SYNC(inode); }
bool fs_helper_is_dirsync(const struct inode *inode) { return IS_DIRSYNC(inode); }
bool fs_helper_is_immutable(const struct inode *inode) { return IS_IMMUTABLE(inode); }
unsigned int fs_helper_inode_write_hint(const struct inode *inode) { return READ_ONCE(inode->i_write_hint); }
loff_t fs_helper_i_size_read(const struct inode *inode) { return i_size_read(inode); }
void fs_helper_i_size_write(struct inode *inode, loff_t size) { i_size_write(inode, size); }
uid_t fs_helper_i_uid_read(const struct inode *inode) { return i_uid_read(inode); }
gid_t fs_helper_i_gid_read(const struct inode *inode) { return i_gid_read(inode); }
void fs_helper_i_uid_write(struct inode *inode, uid_t uid) { i_uid_write(inode, uid); }
void fs_helper_i_gid_write(struct inode *inode, gid_t gid) { i_gid_write(inode, gid); }
struct timespec64 fs_helper_inode_get_atime(const struct inode *inode) { return inode_get_atime(inode); }
struct timespec64 fs_helper_inode_get_mtime(const struct inode *inode) { return inode_get_mtime(inode); }
struct timespec64 fs_helper_inode_get_ctime(const struct inode *inode) { return inode_get_ctime(inode); }
void fs_helper_inode_set_atime_to_ts(struct inode *inode, struct timespec64 ts) { inode_set_atime_to_ts(inode, ts); }
void fs_helper_inode_set_mtime_to_ts(struct inode *inode, struct timespec64 ts) { inode_set_mtime_to_ts(inode, ts); }
u32 fs_helper_new_encode_dev(dev_t dev) { return new_encode_dev(dev); }
dev_t fs_helper_new_decode_dev(u32 dev) { return new_decode_dev(dev); }
void fs_helper_mark_inode_dirty(struct inode *inode) { mark_inode_dirty(inode); }
char *fs_helper_inode_path(struct inode *inode, char *buffer, int size) { struct dentry *name = d_find_any_alias(inode); char *path = name ? dentry_path_raw(name, buffer, size) : NULL; dput(name); return IS_ERR(path) ? NULL : path; }
struct posix_acl *fs_helper_posix_acl_dup(struct posix_acl *acl) { return posix_acl_dup(acl); }
void fs_helper_posix_acl_release(struct posix_acl *acl) { posix_acl_release(acl); }
int fs_helper_security_inode_init_security(struct inode *inode, struct inode *dir, const struct qstr *name, initxattrs set, void *data) { return security_inode_init_security(inode, dir, name, set, data); }

/* Files */
struct dentry *fs_helper_dget(struct dentry *dentry) { return dget(dentry); }
int fs_helper_finish_open_simple(struct file *file, int error) { return finish_open_simple(file, error); }
u64 fs_helper_file_parent_number(struct file *file) { return d_parent_ino(file_dentry(file)); }
bool fs_helper_file_owner_or_capable(struct file *file) { return inode_owner_or_capable(file_mnt_idmap(file), file_inode(file)); }
void fs_helper_file_accessed(struct file *file) { file_accessed(file); }
ssize_t fs_helper_generic_write_sync(struct kiocb *iocb, ssize_t count) { return generic_write_sync(iocb, count); }
size_t fs_helper_take_from_iter(void *to, size_t count, struct iov_iter *from) { return copy_from_iter(to, count, from); }
void fs_helper_give_back_to_iter(struct iov_iter *iter, size_t count) { iov_iter_revert(iter, count); }
bool fs_helper_iov_iter_extract_will_pin(const struct iov_iter *iter) { return iov_iter_extract_will_pin(iter); }
bool fs_helper_is_sync_kiocb(struct kiocb *iocb) { return is_sync_kiocb(iocb); }
void fs_helper_complete_request(struct kiocb *iocb, long result) { iocb->ki_complete(iocb, result); }
void fs_helper_hold_file(struct file *file) { get_file(file); }
bool fs_helper_dir_emit(struct dir_context *ctx, const char *name, int len, u64 ino, unsigned int type) { return dir_emit(ctx, name, len, ino, type); }
bool fs_helper_dir_emit_dots(struct file *file, struct dir_context *ctx) { return dir_emit_dots(file, ctx); }
bool fs_helper_in_compat_syscall(void) { return in_compat_syscall(); }
vm_fault_t fs_helper_vmf_fs_error(int error) { return vmf_fs_error(error); }

/* The page cache */
CONSTANT(xa_mark_t, PAGECACHE_TAG_WRITEBACK);
struct folio *fs_helper_page_folio(struct page *page) { return page_folio(page); }
struct folio *fs_helper___filemap_get_folio(struct address_space *mapping, pgoff_t index, fgf_t flags, gfp_t gfp) { return __filemap_get_folio(mapping, index, flags, gfp); }
struct address_space *fs_helper_folio_owner(struct folio *folio) { return folio->mapping; }
loff_t fs_helper_folio_pos(struct folio *folio) { return folio_pos(folio); }
unsigned long fs_helper_folio_nr_pages(struct folio *folio) { return folio_nr_pages(folio); }
fgf_t fs_helper_fgf_set_order(size_t size) { return fgf_set_order(size); }
void fs_helper_mapping_set_folio_order_range(struct address_space *mapping, unsigned int min, unsigned int max) { mapping_set_folio_order_range(mapping, min, max); }
void fs_helper_folio_get(struct folio *folio) { folio_get(folio); }
void fs_helper_folio_put(struct folio *folio) { folio_put(folio); }
void fs_helper_folio_lock(struct folio *folio) { folio_lock(folio); }
bool fs_helper_folio_test_uptodate(struct folio *folio) { return folio_test_uptodate(folio); }
bool fs_helper_folio_test_dirty(struct folio *folio) { return folio_test_dirty(folio); }
bool fs_helper_folio_test_writeback(struct folio *folio) { return folio_test_writeback(folio); }
bool fs_helper_folio_maybe_dma_pinned(struct folio *folio) { return folio_maybe_dma_pinned(folio); }
bool fs_helper_folio_mapped(struct folio *folio) { return folio_mapped(folio); }
int fs_helper_folio_mkclean(struct folio *folio) { return folio_mkclean(folio); }
void fs_helper_folio_mark_uptodate(struct folio *folio) { folio_mark_uptodate(folio); }
void fs_helper_folio_start_writeback(struct folio *folio) { folio_start_writeback(folio); }
void fs_helper_folio_attach_private(struct folio *folio, void *data) { folio_attach_private(folio, data); }
void *fs_helper_folio_get_private(struct folio *folio) { return folio_get_private(folio); }
void *fs_helper_folio_detach_private(struct folio *folio) { return folio_detach_private(folio); }
void fs_helper_folio_zero_segment(struct folio *folio, size_t start, size_t end) { folio_zero_segment(folio, start, end); }
void fs_helper_copy_bytes(void *to, const void *from, size_t len) { if (len == PAGE_SIZE && PAGE_ALIGNED(to) && PAGE_ALIGNED(from)) copy_page(to, (void *)from); else memcpy(to, from, len); }
void fs_helper_memcpy_from_folio(char *to, struct folio *folio, size_t offset, size_t len) { if (folio_test_highmem(folio)) memcpy_from_folio(to, folio, offset, len); else fs_helper_copy_bytes(to, folio_address(folio) + offset, len); }
void fs_helper_memcpy_to_folio(struct folio *folio, size_t offset, const char *from, size_t len) { if (folio_test_highmem(folio)) memcpy_to_folio(folio, offset, from, len); else fs_helper_copy_bytes(folio_address(folio) + offset, from, len); flush_dcache_folio(folio); }
void *fs_helper_kmap_local_folio(struct folio *folio, size_t offset) { return kmap_local_folio(folio, offset); }
void fs_helper_kunmap_local(void *address) { kunmap_local(address); }
struct folio *fs_helper_readahead_folio(struct readahead_control *control) { return readahead_folio(control); }
unsigned int fs_helper_readahead_count(struct readahead_control *control) { return readahead_count(control); }
void fs_helper_mapping_set_error(struct address_space *mapping, int error) { mapping_set_error(mapping, error); }
ssize_t fs_helper_splice_copy_file_range(struct file *source, loff_t from, struct file *target, loff_t to, size_t length) { return splice_copy_file_range(source, from, target, to, length); }
