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

// Listener holds a port of the host.
type Listener struct {
	port Port
	tcp  net.Listener
	udp  net.PacketConn
}

// Listen takes the port, or says who cannot have it and why.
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
		l.udp, err = net.ListenPacket(protocol, address)
	}
	switch {
	case errors.Is(err, syscall.EADDRINUSE):
		return nil, fault.Errorf("the host's port %d/%s is taken", p.Host, p.Protocol).Hint("see by what: ss -lp%cn sport = %d", p.Protocol[0], p.Host)
	case errors.Is(err, syscall.EADDRNOTAVAIL):
		return nil, fault.Errorf("cannot publish port %d: %s is not an address of the host", p.Host, p.Address).Hint("see: ip address")
	}
	return l, err
}

// Close gives the port up.
func (l *Listener) Close() error {
	if l.tcp != nil {
		return l.tcp.Close()
	}
	return l.udp.Close()
}

// Target runs fn in the namespace that a port leads to, wherever that is now.
type Target func(fn func() error) error

// dial connects to the namespace's own address. What listens only on its
// loopback stays private, and no client seems to come from there.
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
	for {
		client, err := l.tcp.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			time.Sleep(50 * time.Millisecond) // out of descriptors, until some close
			continue
		}
		go func() {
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

// relay passes on an EOF as an EOF, and a failure as the end of both directions.
func relay(to, from net.Conn) {
	_, err := io.Copy(to, from)
	if half, ok := to.(*net.TCPConn); ok && err == nil && half.CloseWrite() == nil {
		return
	}
	to.Close()
	from.Close()
}

func (l *Listener) forwardDatagrams(target Target) {
	const idle, maxDatagram = 90 * time.Second, 64 << 10
	var flows sync.Map // a client's address to its own socket inside
	for buf := make([]byte, maxDatagram); ; {
		n, client, err := l.udp.ReadFrom(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		flow, _ := flows.Load(client.String())
		server, known := flow.(net.Conn)
		if !known {
			if server, err = l.dial(target); err != nil {
				continue
			}
			flows.Store(client.String(), server)
			go func() {
				defer server.Close()
				defer flows.Delete(client.String())
				for reply := make([]byte, maxDatagram); ; {
					n, err := server.Read(reply)
					if err != nil {
						return
					}
					_ = server.SetReadDeadline(time.Now().Add(idle))
					_, _ = l.udp.WriteTo(reply[:n], client) // datagrams may be lost
				}
			}()
		}
		_ = server.SetReadDeadline(time.Now().Add(idle))
		_, _ = server.Write(buf[:n]) // likewise
	}
}
