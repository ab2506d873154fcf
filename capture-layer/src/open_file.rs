//! Recognising a descriptor that comes back to the process.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd};

/// Tells the open file behind a descriptor from others, however often that is duplicated.
pub struct File {
    inode: (u64, u64),
    /// Kept where many files have one inode, as those of a device node do.
    duplicate: Option<OwnedFd>,
}

impl File {
    pub fn of(descriptor: i32) -> Option<Self> {
        /// Past those that a program expects to be given next.
        const LOWEST_DUPLICATE: i32 = 512;
        const ANON_INODE_FS_MAGIC: u32 = 0x0904_1934;
        // SAFETY: all zeros is either structure, the calls only write to those, and a new descriptor is nobody else's.
        unsafe {
            let (mut file, mut system): (libc::stat64, libc::statfs64) = (std::mem::zeroed(), std::mem::zeroed());
            (libc::fstat64(descriptor, &raw mut file) == 0).then_some(())?;
            libc::fstatfs64(descriptor, &raw mut system);
            let is_common = file.st_mode & libc::S_IFMT == libc::S_IFCHR || system.f_type as u32 == ANON_INODE_FS_MAGIC;
            let duplicate = match is_common.then(|| libc::fcntl(descriptor, libc::F_DUPFD_CLOEXEC, LOWEST_DUPLICATE)) {
                Some(..0) => return None,
                made => made.map(|made| OwnedFd::from_raw_fd(made)),
            };
            Some(Self { inode: (file.st_dev, file.st_ino), duplicate })
        }
    }

    /// False if the kernel does not tell. The import then counts as another process's, which is only slower.
    pub fn is(&self, other: &Self) -> bool {
        let both = self.duplicate.as_ref().zip(other.duplicate.as_ref());
        self.inode == other.inode && both.is_none_or(|(one, other)| are_one_file(one.as_fd(), other.as_fd()))
    }
}

fn are_one_file(one: BorrowedFd<'_>, other: BorrowedFd<'_>) -> bool {
    const F_DUPFD_QUERY: i32 = 1027;
    const KCMP_FILE: usize = 0;
    let (own, one, other) = (std::process::id() as usize, one.as_raw_fd(), other.as_raw_fd());
    // SAFETY: both calls take only numbers. The first needs Linux 6.10, and a container may refuse the second.
    unsafe {
        libc::fcntl(one, F_DUPFD_QUERY, other) == 1
            || libc::syscall(libc::SYS_kcmp, own, own, KCMP_FILE, one as usize, other as usize) == 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn duplicates_are_one_file_and_two_opens_of_a_device_are_not() {
        let open = || std::fs::File::open("/dev/null").unwrap();
        let (first, second) = (open(), open());
        let [one, copy, other] =
            [&first, &first.try_clone().unwrap(), &second].map(|it| File::of(it.as_raw_fd()).unwrap());
        assert!(one.is(&copy) && !one.is(&other));
    }
}
