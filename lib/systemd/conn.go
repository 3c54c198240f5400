// Package systemd talks to a service manager, the host's or a container's, over D-Bus.
package systemd

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"

	"sdme/lib/mount"
	"sdme/lib/tree"
)

const (
	service     = "org.freedesktop.systemd1"
	managerPath = "/org/freedesktop/systemd1"
	manager     = service + ".Manager"
	properties  = "org.freedesktop.DBus.Properties"
)

// Conn is a connection to a system bus.
type Conn struct{ bus *dbus.Conn }

// Dial connects to the system bus of the machine at root. uid is the host's ID for that machine's root
// user, which is not 0 in a user namespace.
func Dial(ctx context.Context, root *tree.Root, uid int) (*Conn, error) {
	socket, err := connect(root, uid)
	if err != nil {
		return nil, err
	}
	// The handshake takes no context, but ends when its socket is closed.
	defer context.AfterFunc(ctx, func() { socket.Close() })()
	bus, err := dbus.DialUnix(socket, dbus.WithSignalHandler(dbus.NewSequentialSignalHandler()))
	if err == nil {
		err = bus.Auth([]dbus.Auth{dbus.AuthExternal("0")})
	}
	if err == nil {
		err = bus.Hello()
	}
	if err != nil {
		socket.Close()
		if ctx.Err() != nil {
			return nil, context.Cause(ctx)
		}
		return nil, err
	}
	return &Conn{bus: bus}, nil
}

func connect(root *tree.Root, uid int) (socket *net.UnixConn, err error) {
	handle, err := root.Open("/run/dbus/system_bus_socket", unix.O_PATH)
	if err != nil {
		return nil, err
	}
	defer handle.Close()
	dial := func() (err error) {
		socket, err = net.DialUnix("unix", nil, &net.UnixAddr{Name: tree.FDPath(handle), Net: "unix"})
		return err
	}
	if uid == 0 {
		err = dial()
		return socket, err
	}
	err = mount.OnOwnThread(func() error {
		// The bus sees the effective IDs of the connecting thread. The raw calls
		// change this thread alone.
		for _, call := range []uintptr{unix.SYS_SETRESGID, unix.SYS_SETRESUID} {
			if _, _, errno := unix.RawSyscall(call, ^uintptr(0), uintptr(uid), ^uintptr(0)); errno != 0 {
				return os.NewSyscallError("become the container's root", errno)
			}
		}
		return dial()
	})
	return socket, err
}

// Close ends the connection.
func (c *Conn) Close() error { return c.bus.Close() }

func (c *Conn) call(ctx context.Context, method string, args ...any) *dbus.Call {
	return c.bus.Object(service, managerPath).CallWithContext(ctx, manager+"."+method, 0, args...)
}

func (c *Conn) get(ctx context.Context, path dbus.ObjectPath, iface, property string, into any) error {
	return c.bus.Object(service, path).CallWithContext(ctx, properties+".Get", 0, iface, property).Store(into)
}

// SystemState is what systemctl is-system-running prints.
func (c *Conn) SystemState(ctx context.Context) (state string, err error) {
	err = c.get(ctx, managerPath, manager, "SystemState", &state)
	return state, err
}

// Clients counts the connections that the bus has.
func (c *Conn) Clients(ctx context.Context) (count int, err error) {
	var names []string
	err = c.bus.BusObject().CallWithContext(ctx, "org.freedesktop.DBus.ListNames", 0).Store(&names)
	for _, name := range names {
		if strings.HasPrefix(name, ":") {
			count++
		}
	}
	return count, err
}

// Reload makes the manager read all unit files again, which is slow.
func (c *Conn) Reload(ctx context.Context) error { return c.call(ctx, "Reload").Err }

// ForgetMachine takes a machine off systemd-machined's list.
func (c *Conn) ForgetMachine(ctx context.Context, name string) error {
	const machined = "org.freedesktop.machine1"
	return unlessGone(c.bus.Object(machined, "/org/freedesktop/machine1").CallWithContext(ctx,
		machined+".Manager.UnregisterMachine", 0, name).Err)
}

// ReconfigureLink tells systemd-networkd to configure an interface again.
func (c *Conn) ReconfigureLink(ctx context.Context, index int) error {
	const networkd = "org.freedesktop.network1"
	return c.bus.Object(networkd, "/org/freedesktop/network1").CallWithContext(ctx, networkd+".Manager.ReconfigureLink",
		dbus.FlagNoAutoStart, int32(index)).Err
}

// unitPath returns a unit's object path on the bus. Accessing that path loads the unit.
func unitPath(unit string) dbus.ObjectPath {
	var path strings.Builder
	for i, b := range []byte(unit) {
		if 'a' <= b && b <= 'z' || 'A' <= b && b <= 'Z' || i > 0 && '0' <= b && b <= '9' {
			path.WriteByte(b)
		} else {
			fmt.Fprintf(&path, "_%02x", b)
		}
	}
	return dbus.ObjectPath(managerPath + "/unit/" + path.String())
}

// unlessGone drops the error for a unit, process or machine that is not there.
func unlessGone(err error) error {
	var failed dbus.Error
	if errors.As(err, &failed) && strings.Contains(failed.Name, ".NoSuch") {
		return nil
	}
	return err
}
