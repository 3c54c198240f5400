// Package seccomp builds and installs system call filters.
package seccomp

import (
	"os"
	"runtime"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Filter is a program in classic BPF.
type Filter []unix.SockFilter

// Install puts the calling thread, and all that it starts, under the filter. It needs CAP_SYS_ADMIN.
func (f Filter) Install() error {
	program := unix.SockFprog{Len: uint16(len(f)), Filter: &f[0]}
	if _, _, errno := unix.Syscall(unix.SYS_SECCOMP, unix.SECCOMP_SET_MODE_FILTER, 0,
		uintptr(unsafe.Pointer(&program))); errno != 0 {
		return os.NewSyscallError("seccomp", errno)
	}
	return nil
}

// These are offsets in struct seccomp_data.
const number, architecture, firstArgument = 0, 4, 16

func load(offset int) unix.SockFilter {
	return unix.SockFilter{Code: unix.BPF_LD | unix.BPF_W | unix.BPF_ABS, K: uint32(offset)}
}

// jump compares with a value, and skips one of two numbers of instructions.
func jump(test uint16, value uint32, ifTrue, ifFalse uint8) unix.SockFilter {
	return unix.SockFilter{Code: unix.BPF_JMP | test | unix.BPF_K, K: value, Jt: ifTrue, Jf: ifFalse}
}

func fail(errno unix.Errno) unix.SockFilter {
	return unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ERRNO | uint32(errno)}
}

var allow = unix.SockFilter{Code: unix.BPF_RET | unix.BPF_K, K: unix.SECCOMP_RET_ALLOW}

// NoSetID is like systemd's RestrictSUIDSGID=. That setting cannot go on an app's unit, because it also
// takes openat2 from the agent. Calls of another architecture, such as those of 32-bit programs, fail.
func NoSetID() Filter {
	// Each call that takes a mode, with the position of that argument.
	modes := [][2]int{
		{unix.SYS_FCHMOD, 1}, {unix.SYS_FCHMODAT, 2}, {unix.SYS_FCHMODAT2, 2}, {unix.SYS_MKDIRAT, 2}, {unix.SYS_MKNODAT,
			2},
		{unix.SYS_OPENAT, 3},
	}
	native := uint32(unix.AUDIT_ARCH_AARCH64)
	if runtime.GOARCH == "amd64" {
		const open, mkdir, creat, chmod, mknod = 2, 83, 85, 90, 133
		native, modes = unix.AUDIT_ARCH_X86_64, append(modes, [][2]int{{open, 2}, {mkdir, 1}, {creat, 1}, {chmod, 1},
			{mknod, 1}}...)
	}
	const x32 = 1 << 30
	f := Filter{
		load(architecture), jump(unix.BPF_JEQ, native, 1, 0), fail(unix.ENOSYS),
		load(number), jump(unix.BPF_JSET, x32, 0, 1), fail(unix.ENOSYS),
		// These two keep their modes where a filter cannot read them.
		jump(unix.BPF_JEQ, unix.SYS_OPENAT2, 1, 0), jump(unix.BPF_JEQ, unix.SYS_IO_URING_SETUP, 0, 1),
		fail(unix.ENOSYS),
	}
	for _, call := range modes {
		check := Filter{load(firstArgument + 8*call[1]), jump(unix.BPF_JSET, unix.S_ISUID|unix.S_ISGID, 0, 1),
			fail(unix.EPERM), allow}
		if call[0] == unix.SYS_OPENAT || call[0] == 2 { // without these flags, the mode may be anything
			const tmpfile = unix.O_TMPFILE &^ unix.O_DIRECTORY
			check = append(Filter{load(firstArgument + 8*(call[1]-1)), jump(unix.BPF_JSET, unix.O_CREAT|tmpfile, 0, 3)},
				check...)
		}
		f = append(append(f, jump(unix.BPF_JEQ, uint32(call[0]), 0, uint8(len(check)))), check...)
	}
	return append(f, allow)
}
