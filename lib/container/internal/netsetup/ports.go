package netsetup

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"sdme/lib/network"
	"sdme/lib/pid1"
	"sdme/lib/tree"
)

// Request is what a running forwarder can be asked.
type Request byte

// Both are answered with the ports that it holds. Reload first reads the container's ports again.
const (
	List   Request = 'l'
	Reload Request = 'r'
)

type answer struct {
	Ports []network.Port
	Error string
}

// ErrNoForwarder means that nothing takes requests on a container's socket.
var ErrNoForwarder = errors.New("it was started by an older sdme, which cannot change ports")

// atSocket calls fn with a name for the socket that is short enough for a socket address.
func atSocket(path string, fn func(address string) error) error {
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	defer dir.Close()
	return fn(tree.FDPath(dir) + "/" + filepath.Base(path))
}

// AskForwarder sends a request, and returns the ports that the forwarder then holds.
func AskForwarder(socket string, request Request) ([]network.Port, error) {
	var conn net.Conn
	if atSocket(socket, func(address string) (err error) { conn, err = net.Dial("unix", address); return err }) != nil {
		return nil, ErrNoForwarder
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	if _, err := conn.Write([]byte{byte(request)}); err != nil {
		return nil, err
	}
	var got answer
	if err := json.NewDecoder(conn).Decode(&got); err != nil || got.Error == "" {
		return got.Ports, err
	}
	return got.Ports, errors.New(got.Error)
}

// forwarder holds a container's published ports.
type forwarder struct {
	Network
	listeners map[network.Port]*network.Listener
}

// ForwardPorts listens on the published ports, calls ready, and relays until ctx ends. On a request
// to reload, it changes over to the ports that current returns.
func (c Network) ForwardPorts(
	ctx context.Context, socket string, current func() ([]network.Port, error), ready func() error,
) error {
	f := &forwarder{c, map[network.Port]*network.Listener{}}
	defer f.hold(context.WithoutCancel(ctx), nil) //nolint:errcheck // only opening a port can fail
	if err := f.hold(ctx, c.Ports); err != nil {
		return err
	}
	var requests *net.UnixListener
	err := atSocket(socket, func(address string) (err error) {
		_ = os.Remove(address) // left by the last run
		requests, err = net.ListenUnix("unix", &net.UnixAddr{Name: address})
		return err
	})
	if err != nil { // a container must start even if the disk is full
		c.Notes.Warnf("its ports cannot be changed while it runs: %v", err)
	} else {
		requests.SetUnlinkOnClose(false)
		context.AfterFunc(ctx, func() { requests.Close() })
	}
	if err := ready(); err != nil {
		return err
	}
	for requests != nil {
		conn, err := requests.Accept()
		if err != nil {
			break
		}
		f.answer(ctx, conn, current)
	}
	<-ctx.Done()
	return nil
}

func (f *forwarder) answer(ctx context.Context, conn net.Conn, current func() ([]network.Port, error)) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	request := make([]byte, 1)
	_, err := conn.Read(request)
	if err == nil && Request(request[0]) == Reload {
		var ports []network.Port
		if ports, err = current(); err == nil {
			err = f.hold(ctx, ports)
		}
	}
	reply := answer{Ports: slices.Collect(maps.Keys(f.listeners))}
	if err != nil {
		reply.Error = err.Error()
	}
	_ = json.NewEncoder(conn).Encode(reply) // a client that has gone needs no answer
}

// hold opens and closes listeners until there is one for each of the ports. Connections that are open
// stay open.
func (f *forwarder) hold(ctx context.Context, ports []network.Port) error {
	var closed []network.Port
	for port, listener := range f.listeners {
		if !slices.Contains(ports, port) {
			listener.Close()
			delete(f.listeners, port)
			closed = append(closed, port)
		}
	}
	f.withdraw(ctx, closed)
	_ = network.ForgetFlows(closed) // a host without connection tracking has none
	for _, port := range ports {
		if f.listeners[port] != nil {
			continue
		}
		listener, err := network.Listen(port)
		if err != nil {
			return err
		}
		f.listeners[port] = listener
		go listener.Forward(func(fn func() error) error {
			return pid1.With(ctx, f.Host, f.Name, func(l *pid1.Leader) error {
				return network.Inside(l.Path("ns/net"),
					fn)
			})
		})
	}
	return nil
}

// withdraw deletes the NAT rules of ports that are no longer published, or that a killed nspawn has
// left. They would misdirect the traffic of the next user of the port.
func (f *forwarder) withdraw(ctx context.Context, ports []network.Port) {
	settings := f.Spec.Network
	settings.Ports = ports
	for _, family := range []string{"ip", "ip6"} {
		if len(settings.TranslatedPorts()) == 0 {
			return
		}
		// There may be no such map.
		present, _ := exec.CommandContext(ctx, "nft", "list", "map", family, "io.systemd.nat",
			"map_port_ipport").Output()
		var elements []string
		for _, port := range settings.TranslatedPorts() {
			if element := fmt.Sprintf("%s . %d", port.Protocol, port.Host); bytes.Contains(present,
				[]byte(element+" ")) {
				elements = append(elements, element)
			}
		}
		for batch := range slices.Chunk(elements, 1000) {
			// nspawn may be deleting them too.
			_ = exec.CommandContext(ctx, "nft", "delete", "element", family, "io.systemd.nat", "map_port_ipport",
				"{ "+strings.Join(batch, ", ")+" }").Run()
		}
	}
}
