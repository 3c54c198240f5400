// Package terminal relays between our standard streams and a command's own. The
// command never holds a descriptor of ours, which it could reopen or keep.
package terminal

import (
	"errors"
	"os"
	"os/signal"
	"path"
	"strings"

	"golang.org/x/sys/unix"
	"golang.org/x/term"

	"sdme/lib/tree"
)

// Is reports whether f is a terminal.
func Is(f *os.File) bool {
	is := false
	control(f, func(fd int) { is = term.IsTerminal(fd) })
	return is
}

// Width is the number of columns of f, or 80.
func Width(f *os.File) (columns int) {
	control(f, func(fd int) { columns, _, _ = term.GetSize(fd) })
	if columns <= 0 {
		return 80
	}
	return columns
}

// control runs fn with f's descriptor. Unlike Fd, it leaves f's blocking mode alone.
func control(f *os.File, fn func(fd int)) {
	if raw, err := f.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { fn(int(fd)) }) // fails only on a closed file
	}
}

// pty is a pseudo-terminal of the devpts in some root.
type pty struct{ master, slave *os.File }

func openPTY(root *tree.Root, owner int) (*pty, error) {
	// Opening whatever a container has put there could open a device of the host.
	handle, err := root.Open("/dev/pts/ptmx", unix.O_PATH)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	var fs unix.Statfs_t
	if err := unix.Fstatfs(int(handle.Fd()), &fs); err != nil || fs.Type != unix.DEVPTS_SUPER_MAGIC {
		return nil, errors.New("/dev/pts is not a devpts filesystem")
	}
	master, err := unix.Open(tree.FDPath(handle), unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, os.NewSyscallError("open ptmx", err)
	}
	p := &pty{master: os.NewFile(uintptr(master), "ptmx")}
	err = unix.IoctlSetPointerInt(master, unix.TIOCSPTLCK, 0)
	slave, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(master), unix.TIOCGPTPEER,
		unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC)
	if err == nil && errno != 0 {
		err = errno
	}
	if err != nil {
		p.master.Close()
		return nil, os.NewSyscallError("make a terminal", err)
	}
	p.slave = os.NewFile(slave, "pts")
	if err := p.slave.Chown(owner, -1); err != nil {
		p.master.Close()
		p.slave.Close()
		return nil, err
	}
	return p, nil
}

// OpenPTY opens a new pseudo-terminal in a root's /dev/pts, which belongs to the given user ID.
func OpenPTY(root *tree.Root, owner int) (master, slave *os.File, err error) {
	p, err := openPTY(root, owner)
	if err != nil {
		return nil, nil, err
	}
	return p.master, p.slave, nil
}

// CopySize gives a terminal the window size of another.
func CopySize(to, from *os.File) {
	control(from, func(source int) {
		if size, err := unix.IoctlGetWinsize(source, unix.TIOCGWINSZ); err == nil {
			control(to, func(fd int) { _ = unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, size) }) // the old size will do
		}
	})
}

// SendsSignals reports whether a terminal turns Ctrl-C into SIGINT.
func SendsSignals(f *os.File) (does bool) {
	control(f, func(fd int) {
		modes, err := unix.IoctlGetTermios(fd, unix.TCGETS)
		does = err == nil && modes.Lflag&unix.ISIG != 0
	})
	return does
}

// follow copies our terminal's window size whenever it changes, until stop is called.
func (p *pty) follow() (stop func()) {
	resize := func() {
		size := &unix.Winsize{Row: 24, Col: 80}
		for _, fd := range []int{1, 0, 2} {
			if ours, err := unix.IoctlGetWinsize(fd, unix.TIOCGWINSZ); err == nil {
				size = ours
				break
			}
		}
		control(p.master, func(fd int) { _ = unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, size) }) // the old size will do
	}
	changes := make(chan os.Signal, 1)
	signal.Notify(changes, unix.SIGWINCH)
	resize()
	go func() {
		for range changes {
			resize()
		}
	}()
	return func() {
		signal.Stop(changes)
		close(changes)
	}
}

// TypeFor returns our terminal's type if a tree has a description of it, and else one that nearly every
// terminal can act as.
func TypeFor(root *tree.Root) string {
	ours := os.Getenv("TERM")
	for _, name := range []string{ours, "xterm-256color"} {
		for _, dir := range []string{"/etc", "/lib", "/usr/lib", "/usr/share", "/usr/local/share",
			"/run/current-system/sw/share"} {
			if name != "" && !strings.Contains(name, "/") && root.Exists(path.Join(dir, "terminfo", name[:1], name)) {
				return name
			}
		}
		if ours == "" || ours == "dumb" {
			break
		}
	}
	if ours == "dumb" {
		return ours
	}
	return "xterm"
}
