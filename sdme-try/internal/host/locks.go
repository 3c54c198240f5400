package host

import (
	"errors"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/tree"
)

// recordLocks are the files that dpkg, rpm and the account tools lock with fcntl.
var recordLocks = []string{"/var/lib/dpkg/lock-frontend", "/var/lib/dpkg/lock", "/var/lib/rpm/.rpm.lock",
	"/usr/lib/sysimage/rpm/.rpm.lock", "/etc/.pwd.lock"}

const (
	apkLock = "/lib/apk/db/lock"
	// pacman holds its lock by creating this file. Ours has a mark, so that one which a killed sdme has
	// left is known.
	pacmanLock, pacmanMark = "/var/lib/pacman/db.lck", "held by sdme\n"
)

// lockPackageManagers keeps the host's package managers and account tools from running.
func lockPackageManagers() (release func(), err error) {
	var files []*os.File
	ownsPacman := false
	release = func() {
		for _, f := range files {
			f.Close()
		}
		if ownsPacman {
			os.Remove(pacmanLock)
		}
	}
	busy := func(path string, err error) (func(), error) {
		release()
		if errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) || errors.Is(err, os.ErrExist) {
			return nil, fault.Errorf("a package manager or account tool holds %s", path).
				Hint("wait for it to finish, and run this again")
		}
		return nil, err
	}
	for _, path := range append([]string{apkLock}, recordLocks...) {
		f, err := os.OpenFile(path, os.O_RDWR, 0)
		if tree.Absent(err) || errors.Is(err, unix.EROFS) {
			continue
		} else if err != nil {
			return busy(path, err)
		}
		info, _ := f.Stat()
		// Two of these paths can lead to one file.
		again := slices.ContainsFunc(files, func(held *os.File) bool {
			other, _ := held.Stat()
			return os.SameFile(info, other)
		})
		if files = append(files, f); again {
			continue
		} else if path == apkLock {
			err = unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB)
		} else {
			err = unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
		}
		if err != nil {
			return busy(path, err)
		}
	}
	if content, _ := os.ReadFile(pacmanLock); string(content) == pacmanMark {
		os.Remove(pacmanLock)
	}
	f, err := os.OpenFile(pacmanLock, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if tree.Absent(err) || errors.Is(err, unix.EROFS) {
		return release, nil
	} else if err == nil {
		files, ownsPacman = append(files, f), true
		_, err = f.WriteString(pacmanMark)
	}
	if err != nil {
		return busy(pacmanLock, err)
	}
	return release, nil
}
