package seccomp

import (
	"encoding/base64"
	"encoding/binary"
	"errors"
	"os"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Of returns the filters of a process, the oldest first. The calling goroutine must be locked to its thread.
// The kernel refuses a caller that has a filter itself, or lacks CAP_SYS_ADMIN.
func Of(pid int) (filters []Filter, err error) {
	if err := unix.PtraceSeize(pid); err != nil {
		return nil, os.NewSyscallError("trace the process", err)
	}
	if err := unix.PtraceInterrupt(pid); err != nil {
		return nil, os.NewSyscallError("stop the process", err)
	}
	if _, err := unix.Wait4(pid, nil, unix.WALL, nil); err != nil {
		return nil, os.NewSyscallError("wait for the process", err)
	}
	defer unix.PtraceDetach(pid) //nolint:errcheck // the end of the thread detaches too
	for {
		f := make(Filter, unix.BPF_MAXINSNS)
		length, _, errno := unix.Syscall6(unix.SYS_PTRACE, unix.PTRACE_SECCOMP_GET_FILTER, uintptr(pid),
			uintptr(len(filters)), uintptr(unsafe.Pointer(&f[0])), 0, 0)
		if errno == unix.ENOENT {
			return filters, nil
		} else if errno != 0 {
			return nil, os.NewSyscallError("read a filter", errno)
		}
		filters = append(filters, f[:length])
	}
}

// MarshalText returns the instructions as base64.
func (f Filter) MarshalText() ([]byte, error) {
	raw, err := binary.Append(nil, binary.NativeEndian, []unix.SockFilter(f))
	return base64.StdEncoding.AppendEncode(nil, raw), err
}

// UnmarshalText undoes MarshalText.
func (f *Filter) UnmarshalText(text []byte) error {
	raw, err := base64.StdEncoding.AppendDecode(nil, text)
	if err != nil {
		return err
	} else if len(raw) == 0 || len(raw)%unix.SizeofSockFilter != 0 {
		return errors.New("the filter is cut short")
	}
	*f = make(Filter, len(raw)/unix.SizeofSockFilter)
	_, err = binary.Decode(raw, binary.NativeEndian, []unix.SockFilter(*f))
	return err
}
