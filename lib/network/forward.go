package network

import (
	"errors"
	"io"
	"net"
	"net/netip"
	"strconv"
	"sync"
	"syscall"
	"time"

	"sdme/lib/fault"
)

// These bound what strangers can make the relay of one port hold.
const (
	maxConnections = 16384
	// maxFlows is the number of UDP clients that have a socket. The one that has been silent for
	// longest makes room for a new one.
	maxFlows = 1024
)

// Listener is a socket on a published port of the host.
type Listener struct {
	port Port
	tcp  net.Listener
	udp  net.PacketConn
}

// Listen opens the port. If it cannot, the error says why.
func Listen(p Port) (l *Listener, err error) {
	l = &Listener{port: p}
	address, protocol := ":"+strconv.Itoa(int(p.Host)), p.Protocol
	if p.Address.IsValid() {
		address = netip.AddrPortFrom(p.Address, p.Host).String()
	}
	if p.Address.Is4() {
		protocol += "4"
	}
	if p.Protocol == "tcp" {
		l.tcp, err = net.Listen(protocol, address)
	} else {
		if l.udp, err = net.ListenPacket(protocol, address); err == nil {
			reportDestinations(l.udp.(*net.UDPConn))
		}
	}
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fault.Errorf("the host's port %d/%s is taken", p.Host, p.Protocol).
			Hint("see by what: ss -lp%cn sport = %d", p.Protocol[0], p.Host)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return nil, fault.Errorf("cannot publish port %d: %s is not an address of the host", p.Host, p.Address).
			Hint("see: ip address")
	}
	return l, err
}

// Close closes the port.
func (l *Listener) Close() error {
	if l.tcp != nil {
		return l.tcp.Close()
	}
	return l.udp.Close()
}

// Target runs fn in the network namespace that a port currently leads to.
type Target func(fn func() error) error

// dial connects to the namespace's own address, and not to its loopback. So a service that listens
// only on the loopback stays private, and no client appears to come from there.
func (l *Listener) dial(target Target) (conn net.Conn, err error) {
	err = target(func() error {
		to := netip.AddrPortFrom(OwnAddress(), l.port.Container)
		conn, err = net.DialTimeout(l.port.Protocol, to.String(), 10*time.Second)
		return err
	})
	return conn, err
}

// Forward relays until the listener is closed.
func (l *Listener) Forward(target Target) {
	if l.udp != nil {
		l.forwardDatagrams(target)
		return
	}
	// Further clients wait in the kernel's queue until a connection closes.
	open := make(chan struct{}, maxConnections)
	for {
		open <- struct{}{}
		client, err := l.tcp.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			<-open
			time.Sleep(50 * time.Millisecond) // out of descriptors, until some close
			continue
		}
		go func() {
			defer func() { <-open }()
			defer client.Close()
			if server, err := l.dial(target); err == nil {
				defer server.Close()
				var both sync.WaitGroup
				both.Go(func() { relay(server, client) })
				relay(client, server)
				both.Wait()
			}
		}()
	}
}

// relay copies one direction of a connection. It passes on an EOF, and closes both directions after a
// failure.
func relay(to, from net.Conn) {
	_, err := io.Copy(to, from)
	if half, ok := to.(*net.TCPConn); ok && err == nil && half.CloseWrite() == nil {
		return
	}
	to.Close()
	from.Close()
}
