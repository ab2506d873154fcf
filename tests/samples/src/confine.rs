//! Has the kernel refuse this process, and those that it starts, what many users' kernels refuse.

use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET, BPF_W, sock_filter};

#[derive(Clone, Copy, PartialEq)]
pub enum Way {
    /// `userfaultfd` is told only of faults in user mode.
    Unprivileged,
    /// There is no `userfaultfd`.
    Container,
    /// Nor is there `PAGEMAP_SCAN`.
    OldKernel,
}

pub fn confine(way: Way) {
    const USER_MODE_ONLY: u32 = 1;
    const USERFAULTFD_IOC_NEW: u32 = 0xAA00;
    const PAGEMAP_SCAN: u32 = 0xC060_6610;
    let step = |code: u32, k, jt, jf| sock_filter { code: code as u16, jt, jf, k };
    // The number of the system call, or the low word of an argument.
    let load = |argument: Option<u32>| step(BPF_LD | BPF_W | BPF_ABS, argument.map_or(0, |index| 16 + 8 * index), 0, 0);
    let mut steps = [
        load(None),
        step(BPF_JMP | BPF_JEQ, libc::SYS_userfaultfd as u32, 0, 2),
        load(Some(0)),
        step(BPF_JMP | BPF_JSET, if way == Way::Unprivileged { USER_MODE_ONLY } else { 0 }, 5, 4),
        step(BPF_JMP | BPF_JEQ, libc::SYS_ioctl as u32, 0, 4),
        load(Some(1)),
        step(BPF_JMP | BPF_JEQ, USERFAULTFD_IOC_NEW, 1, 0),
        step(BPF_JMP | BPF_JEQ, if way == Way::OldKernel { PAGEMAP_SCAN } else { USERFAULTFD_IOC_NEW }, 0, 1),
        step(BPF_RET, libc::SECCOMP_RET_ERRNO | libc::EPERM as u32, 0, 0),
        step(BPF_RET, libc::SECCOMP_RET_ALLOW, 0, 0),
    ];
    let filter = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
    // SAFETY: the filter outlives the call that copies it, and the others take no pointers.
    unsafe {
        assert_eq!(libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0), 0);
        assert_eq!(libc::prctl(libc::PR_SET_SECCOMP, libc::SECCOMP_MODE_FILTER, &raw const filter), 0);
        assert_eq!(libc::syscall(libc::SYS_userfaultfd, 0), -1);
    }
}
