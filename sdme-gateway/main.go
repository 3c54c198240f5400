// Command sdme-gateway is the only way out of a filtered network. sdme runs it, and users do not.
package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"syscall"

	"golang.org/x/sys/unix"

	"sdme/lib/allow"
	"sdme/lib/fault"
	"sdme/lib/gateway"
	"sdme/lib/systemd"
	"sdme/lib/toolset"
	"sdme/lib/tree"
	"sdme/sdme-gateway/internal/link"
	"sdme/sdme-gateway/internal/names"
	"sdme/sdme-gateway/internal/relay"
)

const usage = `Run by sdme and its units, not by people.

Usage: sdme-gateway connect             set up a filtered network
       sdme-gateway serve RESOLV.CONF   relay what its rules allow

connect takes the container's network namespace, the gateway's directory and one
end of a socket pair as descriptors 3 to 5. serve takes the other end as stdin.

Examples:
  sdme-gateway serve /etc/resolv.conf
`

func main() {
	var err error
	switch args := os.Args[1:]; {
	case len(args) == 1 && args[0] == "connect":
		err = connect(os.NewFile(3, "namespace"), os.NewFile(4, "directory"), os.NewFile(5, "queue"))
	case len(args) == 2 && args[0] == "serve":
		err = serve(args[1])
	case !toolset.Answer(args, usage):
		fmt.Fprint(os.Stderr, usage)
		os.Exit(fault.WrongUsage)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(fault.Failure)
	}
}

func readSettings(dir *os.File) (s gateway.Settings, err error) {
	content, err := os.ReadFile(filepath.Join(tree.FDPath(dir), gateway.SettingsFile))
	if err == nil {
		err = json.Unmarshal(content, &s)
	}
	return s, err
}

func connect(container, dir, queue *os.File) error {
	settings, err := readSettings(dir)
	if err != nil {
		return err
	}
	sockets, err := link.Connect(container, dir, settings.Proxies)
	if err != nil {
		return err
	}
	return sockets.Enqueue(queue)
}

func serve(resolvConf string) error {
	ctx, stop := signal.NotifyContext(context.Background(), unix.SIGTERM)
	defer stop()
	// systemd 252 closes a service's stdin when it restarts that.
	queue := os.Stdin
	if os.Getenv("LISTEN_FDS") != "" {
		queue = os.NewFile(3, "queue")
	} else if err := systemd.StoreFile(queue); err != nil {
		return err
	}
	sockets, err := link.Peek(queue)
	if err != nil {
		return err
	}
	settings, err := readSettings(sockets.Dir)
	if err != nil {
		return err
	}
	rules, err := allow.ParseList(settings.Allow)
	if err != nil {
		return err
	}
	// The host's resolv.conf may be in a directory that only root can enter.
	resolver := names.NewResolver(resolvConf)
	if err := errors.Join(sockets.Dir.Close(), queue.Close(), dropPrivileges()); err != nil {
		return fmt.Errorf("cannot drop privileges: %w", err)
	}
	return relay.Serve(ctx, sockets, rules, resolver)
}

// dropPrivileges makes every thread the user nobody, with no way to regain a capability.
func dropPrivileges() error {
	const nobody = 65534
	for capability := range uintptr(64) {
		if has, _ := unix.PrctlRetInt(unix.PR_CAPBSET_READ, capability, 0, 0, 0); has != 1 {
			continue
		}
		if _, _, errno := syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_CAPBSET_DROP, capability, 0); errno != 0 {
			return errno
		}
	}
	if err := errors.Join(syscall.Setgroups(nil), syscall.Setgid(nobody)); err != nil {
		return err
	}
	if err := syscall.Setuid(nobody); err != nil {
		return err
	}
	return unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0) // so that nobody's other processes cannot trace it
}
