package network

import (
	"os"
	"unsafe"

	"golang.org/x/sys/unix"

	"sdme/lib/name"
)

// HardwareAddress derives a locally administered MAC address from a seed.
func HardwareAddress(seed string) []byte {
	address := name.Hash(seed)
	address[0] = address[0]&^1 | 2
	return address[:6]
}

// linkRequest is struct ifreq with a hardware address. Its start is also the
// bare name that the bridge calls take.
type linkRequest struct {
	name    [unix.IFNAMSIZ]byte
	family  uint16
	address [22]byte
}

func ioctl(call uintptr, link string, address []byte) error {
	socket, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(socket)
	var request linkRequest
	if copy(request.name[:], link); address != nil {
		request.family = unix.ARPHRD_ETHER
		copy(request.address[:], address)
	}
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(socket), call,
		uintptr(unsafe.Pointer(&request))); errno != 0 {
		return errno
	}
	return nil
}

// WithBridge creates a zone's bridge if necessary, and keeps it from being removed while join runs.
func WithBridge(bridge string, join func() error) error {
	return withZoneLock(func() error {
		err := ioctl(unix.SIOCBRADDBR, bridge, nil)
		// By default a bridge uses the lowest MAC address among its ports, so its address would change
		// whenever a container comes or goes.
		if err == nil {
			err = ioctl(unix.SIOCSIFHWADDR, bridge, HardwareAddress(bridge))
		}
		if err != nil && err != unix.EEXIST {
			return os.NewSyscallError("make the bridge "+bridge, err)
		}
		return join()
	})
}

// DropBridge removes a zone's bridge if nothing is on it.
func DropBridge(bridge string) error {
	return withZoneLock(func() error {
		if ports, err := os.ReadDir("/sys/class/net/" + bridge + "/brif"); err != nil || len(ports) > 0 {
			return nil
		}
		err := ioctl(unix.SIOCSIFFLAGS, bridge, nil) // clearing the flags sets it down
		if err == nil {
			err = ioctl(unix.SIOCBRDELBR, bridge, nil)
		}
		return os.NewSyscallError("remove the bridge "+bridge, err)
	})
}

// withZoneLock holds the lock under which nspawn creates and removes zones' bridges. That way neither
// nspawn nor sdme removes a bridge that the other is joining.
func withZoneLock(fn func() error) error {
	for {
		f, err := os.OpenFile("/run/systemd/nspawn-network-zone", os.O_RDWR|os.O_CREATE, 0o600)
		if err != nil {
			return err
		}
		var st unix.Stat_t
		if err = unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLKW, &unix.Flock_t{Type: unix.F_WRLCK}); err == nil {
			err = unix.Fstat(int(f.Fd()), &st)
		}
		if err == nil && st.Nlink > 0 { // nspawn deletes the file when it releases the lock
			defer f.Close()
			return fn()
		}
		if f.Close(); err != nil && err != unix.EINTR {
			return err
		}
	}
}
