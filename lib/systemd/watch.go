package systemd

import (
	"context"
	"errors"
	"os"
	"time"

	"github.com/godbus/dbus/v5"
	"golang.org/x/sys/unix"
)

// ErrDisconnected means that the bus went away during a wait.
var ErrDisconnected = errors.New("the connection to systemd was lost")

var errWaitOver = errors.New("the wait is over")

// Watch follows one unit through its D-Bus signals. Create it before acting on the unit, so that no
// signal is missed.
type Watch struct {
	conn    *Conn
	unit    string
	rules   []string
	signals chan *dbus.Signal
}

// Watch starts to follow a unit.
func (c *Conn) Watch(unit string) *Watch {
	w := &Watch{conn: c, unit: unit, signals: make(chan *dbus.Signal, 16), rules: []string{
		"type='signal',sender='" + service + "',member='PropertiesChanged',path='" + string(unitPath(unit)) + "'",
		"type='signal',sender='" + service + "',member='JobRemoved',arg2='" + unit + "'",
	}}
	c.bus.Signal(w.signals)
	// The bus keeps the order of messages, so these need no round trips of their own.
	w.match("AddMatch")
	c.bus.Object(service, managerPath).Go(manager+".Subscribe", dbus.FlagNoReplyExpected, nil)
	return w
}

func (w *Watch) match(method string) {
	for _, rule := range w.rules {
		w.conn.bus.BusObject().Go("org.freedesktop.DBus."+method, dbus.FlagNoReplyExpected, nil, rule)
	}
}

// Close ends the watch.
func (w *Watch) Close() {
	w.match("RemoveMatch")
	w.conn.bus.RemoveSignal(w.signals)
}

func (w *Watch) next(ctx context.Context) (*dbus.Signal, error) {
	select {
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	case signal, ok := <-w.signals:
		if !ok {
			return nil, ErrDisconnected
		}
		return signal, nil
	}
}

// Start queues the unit's start.
func (w *Watch) Start(ctx context.Context) error {
	return w.conn.Start(ctx, w.unit)
}

// Stop queues the unit's stop.
func (w *Watch) Stop(ctx context.Context) error {
	return unlessGone(w.conn.call(ctx, "StopUnit", w.unit, "replace").Err)
}

// Until waits for the unit to be in a state that done accepts, and returns it.
func (w *Watch) Until(ctx context.Context, done func(Unit) bool) (Unit, error) {
	return w.until(ctx, ctx, done)
}

// Within is like Until, but returns the unit as it is after a timeout. A slow answer from systemd is
// still waited for, so the result is always the unit's real state.
func (w *Watch) Within(ctx context.Context, timeout time.Duration, done func(Unit) bool) (Unit, error) {
	waiting, cancel := context.WithTimeoutCause(ctx, timeout, errWaitOver)
	defer cancel()
	unit, err := w.until(ctx, waiting, done)
	if errors.Is(err, errWaitOver) {
		err = nil
	}
	return unit, err
}

func (w *Watch) until(ctx, waiting context.Context, done func(Unit) bool) (Unit, error) {
	for {
		unit, err := w.conn.Unit(ctx, w.unit)
		if err != nil || done(unit) {
			return unit, err
		}
		if _, err := w.next(waiting); err != nil {
			return unit, err
		}
		for len(w.signals) > 0 {
			<-w.signals
		}
	}
}

// Exit waits for a service to be over, and returns the exit code of its main
// process as a shell would give it.
func (w *Watch) Exit(ctx context.Context) (int, error) {
	const exited = 1 // CLD_EXITED; otherwise the status is a signal
	var code, status int32
	for {
		signal, err := w.next(ctx)
		if err != nil {
			return 0, err
		}
		var iface, active string
		var changed map[string]dbus.Variant
		var invalidated []string
		if signal.Path != unitPath(w.unit) || dbus.Store(signal.Body, &iface, &changed, &invalidated) != nil {
			if len(signal.Body) == 4 && signal.Body[2] == w.unit && signal.Body[3] == "dependency" {
				return 0, errors.New("systemd did not start the command")
			}
			continue
		}
		// The service's own properties are sent ahead of the unit's.
		if v, ok := changed["ExecMainCode"]; ok {
			code, _ = v.Value().(int32)
			status, _ = changed["ExecMainStatus"].Value().(int32)
		}
		active, _ = changed["ActiveState"].Value().(string)
		switch {
		case active == "failed" && code == 0:
			return 0, errors.New("systemd could not start the command")
		case code == 0 || active != "inactive" && active != "failed":
		case code == exited:
			return int(status), nil
		default:
			return 128 + int(status), nil
		}
	}
}

// StartAndWait starts a unit, and returns its state once the start job has finished or failed.
func (c *Conn) StartAndWait(ctx context.Context, unit string) (Unit, error) {
	w := c.Watch(unit)
	defer w.Close()
	if err := w.Start(ctx); err != nil {
		return Unit{}, err
	}
	return w.Until(ctx, func(u Unit) bool { return u.JobID == 0 })
}

// StopAndWait stops a unit, and leaves it inactive even if it had failed.
func (c *Conn) StopAndWait(ctx context.Context, unit string) error {
	w := c.Watch(unit)
	defer w.Close()
	if err := w.Stop(ctx); err != nil {
		return err
	}
	if last, err := w.Until(ctx, Unit.Down); err != nil || last.Active != "failed" {
		return err
	}
	return c.ResetFailed(ctx, unit)
}

// Ready tells the manager that the calling service has started.
func Ready() error { return notify("READY=1", nil) }

// StoreFile has the manager keep a file, and pass it to the calling service as descriptor 3 after a restart.
func StoreFile(f *os.File) error { return notify("FDSTORE=1\nFDPOLL=0", unix.UnixRights(int(f.Fd()))) }

func notify(message string, rights []byte) error {
	socket, err := unix.Socket(unix.AF_UNIX, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return os.NewSyscallError("socket", err)
	}
	defer unix.Close(socket)
	manager := &unix.SockaddrUnix{Name: os.Getenv("NOTIFY_SOCKET")}
	return os.NewSyscallError("notify systemd", unix.Sendmsg(socket, []byte(message), rights, manager, 0))
}
