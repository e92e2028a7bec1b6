// SPDX-License-Identifier: GPL-2.0

//! Extended attributes, which include ACLs and security labels.

use super::directory::SET_GROUP_ID;
use super::inode::check_editable;
use crate::acl::{self, Acl};
use crate::caller::Caller;
use crate::convert::{now, require, Result};
use crate::mount::Mount;
use fuser::Errno;
use ssdfs_core::format::inode::Ino;
use ssdfs_core::{Attributes, Error, XattrMode};

fn is_acl(name: &[u8]) -> bool {
    name == acl::ACCESS || name == acl::DEFAULT
}

impl Mount {
    /// Whether the mount has attributes of this kind.
    fn offers(&self, name: &[u8]) -> bool {
        let settings = &self.options.settings;
        settings.acls && is_acl(name)
            || settings.user_xattrs && name.starts_with(b"user.")
            || name.starts_with(b"trusted.")
            || name.starts_with(b"security.")
    }

    /// The ACL of this name, if the inode has one and the mount applies them.
    pub(super) fn acl(&self, ino: Ino, name: &[u8]) -> Result<Option<Acl>> {
        if !self.offers(name) {
            return Ok(None);
        }
        match self.reader().xattr(self.view, ino, name) {
            Err(Error::NoAttribute) => Ok(None),
            value => Ok(Some(Acl::decode(&value?)?)),
        }
    }

    pub(super) fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Vec<u8>> {
        require(self.offers(name), Errno::EOPNOTSUPP)?;
        Ok(self.reader().xattr(self.view, ino, name)?[..].into())
    }

    /// The names, each followed by NUL.
    pub(super) fn list_xattrs(&self, caller: Caller<'_>, ino: Ino) -> Result<Vec<u8>> {
        let is_shown = |name: &[u8]| {
            self.offers(name) && (!name.starts_with(b"trusted.") || caller.is_administrator())
        };
        let all = self.reader().list_xattrs(self.view, ino)?;
        let names = all.split_inclusive(|byte| *byte == 0);
        let shown = names.filter(|name| is_shown(&name[..name.len() - 1]));
        Ok(shown.flatten().copied().collect())
    }

    /// Sets an attribute, or with `None` removes it. An access ACL sets the mode too.
    pub(super) fn set_xattr(
        &self,
        caller: Caller<'_>,
        (ino, name): (Ino, &[u8]),
        mut value: Option<&[u8]>,
        mode: XattrMode,
    ) -> Result<()> {
        require(self.offers(name), Errno::EOPNOTSUPP)?;
        let mode = if is_acl(name) { XattrMode::Any } else { mode };
        self.change(|engine| {
            let node = self.nodes.get(ino)?;
            let _changing = node.lock();
            let inode = self.inode(ino)?;
            check_editable(&inode)?;
            let mut attributes = Attributes {
                ctime: Some(now()),
                ..Attributes::default()
            };
            if let Some(encoded) = value.filter(|_| name == acl::ACCESS) {
                let list = Acl::decode(encoded)?;
                let mut permissions = inode.permissions & !0o777 | list.mode();
                if permissions & SET_GROUP_ID != 0 && !caller.keeps_setgid(inode.gid) {
                    permissions &= !SET_GROUP_ID;
                }
                attributes.permissions = Some(permissions);
                value = value.filter(|_| list.is_extended());
            }
            self.with_space(|| engine.set_xattr(ino, name, value, mode, &attributes))?;
            self.publish(&[&inode])
        })
    }
}
