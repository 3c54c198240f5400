// Package gateway starts, stops and queries the service that is the only way out of a filtered network.
//
// The container's veth ends in a second network namespace that has no other interface. "sdme-gateway
// connect" sets both up, opens the sockets, and queues them on a socket pair. systemd keeps the other end
// of that pair for the service, so "sdme-gateway serve" finds the same sockets after each restart.
package gateway

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"golang.org/x/sys/unix"

	"sdme/lib/fault"
	"sdme/lib/host"
	"sdme/lib/mount"
	"sdme/lib/toolset"
)

// These are the addresses in a filtered network. They are the same for every container, and the host
// never sees them.
const (
	NameServer = "198.18.0.1"
	// ResolvConf is the content of /etc/resolv.conf behind a gateway.
	ResolvConf = "nameserver " + NameServer + "\n"
)

// These files are in a gateway's directory.
const (
	SettingsFile = "settings.json"
	LogFile      = "log.json"
	ControlFile  = "control"
)

// Settings are what a gateway reads from its directory when it starts.
type Settings struct {
	Allow []string
	// Proxies are addresses on the container's loopback that lead to the same address on the host's.
	Proxies []netip.AddrPort
}

// Gateway is one instance of the service.
type Gateway struct {
	Host *host.Host
	Unit string
	// Dir holds its settings, its log and its control socket.
	Dir string
}

// Unit is the name of a container's gateway.
func Unit(container string) string { return "sdme-gateway@" + container + ".service" }

// FindTool returns the path of sdme-gateway.
func FindTool() (string, error) {
	tool, found := toolset.Find("gateway")
	if !found {
		return "", fault.Errorf("a filtered network needs sdme-gateway, which is not installed").
			Hint("%s", toolset.HowToInstall("gateway"))
	}
	return tool, nil
}

// Share makes what the service needs visible to the service manager, and returns its path for the host's
// resolv.conf. It shares that file's whole directory, because the file is replaced when the network changes.
func Share(h *host.Host) (resolvConf string, err error) {
	const path = "/etc/resolv.conf"
	tool, err := FindTool()
	if err != nil {
		return "", err
	}
	if err := h.Share(tool); err != nil {
		return "", err
	}
	real, err := filepath.EvalSymlinks(path)
	if err != nil || h.Inside(real) == real {
		return path, nil //nolint:nilerr // the host may get the file later
	}
	return h.Inside(real), h.Share(filepath.Dir(real))
}

// NewNamespace creates a network namespace, which lasts as long as the file or anything in it.
func NewNamespace() (namespace *os.File, err error) {
	err = mount.OnOwnThread(func() error {
		if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
			return os.NewSyscallError("make a network namespace", err)
		}
		namespace, err = os.Open("/proc/thread-self/ns/net")
		return err
	})
	return namespace, err
}

// Configure stores the settings for the next start of the service.
func (g Gateway) Configure(s Settings) error {
	content, err := json.Marshal(s)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(g.Dir, 0o700); err != nil {
		return err
	}
	// Each start writes the file again, so it needs no sync.
	path := filepath.Join(g.Dir, SettingsFile)
	if err := os.WriteFile(path+".new", content, 0o600); err != nil {
		return err
	}
	return os.Rename(path+".new", path)
}

// SetRules replaces the rules of the service, if it is running. It ends the connections that they forbid.
func (g Gateway) SetRules(ctx context.Context, rules []string) error {
	if _, err := g.call(ctx, Request{Allow: rules}); !errors.Is(err, errNotRunning) {
		return err
	}
	return nil
}

// Start connects a network namespace to a new gateway. The service reads the host's name servers from
// resolvConf. Start does not wait for it, because packets queue until it runs.
func (g Gateway) Start(ctx context.Context, namespace *os.File, resolvConf string) error {
	tool, err := FindTool()
	if err != nil {
		return err
	}
	if err := g.Stop(ctx); err != nil { // one that a killed unit has left
		return err
	}
	sockets, err := g.connect(ctx, tool, namespace)
	if err != nil {
		return err
	}
	defer sockets.Close()
	bus, err := g.Host.Bus(ctx)
	if err != nil {
		return err
	}
	argv := []string{g.Host.Inside(tool), "serve", resolvConf}
	return bus.StartTransient(ctx, g.Unit, service(argv, sockets))
}

func (g Gateway) connect(ctx context.Context, tool string, namespace *os.File) (sockets *os.File, err error) {
	dir, err := os.Open(g.Dir)
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, os.NewSyscallError("socketpair", err)
	}
	sockets, theirs := os.NewFile(uintptr(pair[0]), "sockets"), os.NewFile(uintptr(pair[1]), "sockets")
	defer theirs.Close()
	cmd := exec.CommandContext(ctx, tool, "connect")
	cmd.ExtraFiles = []*os.File{namespace, dir, theirs}
	if out, err := cmd.CombinedOutput(); err != nil {
		sockets.Close()
		return nil, fmt.Errorf("cannot set up the gateway: %s", cmp.Or(strings.TrimSpace(string(out)), err.Error()))
	}
	return sockets, nil
}

// Stop stops the service, if it is running.
func (g Gateway) Stop(ctx context.Context) error {
	bus, err := g.Host.Bus(ctx)
	if errors.Is(err, host.ErrDown) {
		return nil
	} else if err != nil {
		return err
	}
	if unit, err := bus.Unit(ctx, g.Unit); err != nil || unit.Load == "" {
		return err
	}
	return bus.StopAndWait(ctx, g.Unit)
}

// Check fails unless the service answers.
func (g Gateway) Check(ctx context.Context) error {
	_, err := g.call(ctx, Request{})
	return err
}
