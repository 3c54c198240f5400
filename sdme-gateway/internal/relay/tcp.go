package relay

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/allow"
	"sdme/lib/gateway"
	"sdme/sdme-gateway/internal/packet"
	"sdme/sdme-gateway/internal/splice"
)

const (
	dialTimeout = time.Minute
	// nextAddressAfter is how long one of a name's addresses gets before the next is tried too.
	nextAddressAfter = 250 * time.Millisecond
	handshakeTimeout = 10 * time.Second
)

// openingKey tells a new connection from a SYN that the container has repeated.
type openingKey struct {
	packet.Flow
	sequence uint32
}

func (s *server) readSYNs(ctx context.Context) error {
	for buf := make([]byte, packet.MaxHeaders); ; {
		n, err := s.sockets.SYNs.Read(buf)
		if errors.Is(err, unix.ENETDOWN) {
			continue
		} else if err != nil {
			return err
		}
		o, ok := packet.ParseSYN(buf[:n])
		if !ok || !isUnicastFromContainer(o.Flow) {
			continue
		}
		key := openingKey{o.Flow, o.Sequence}
		s.mu.Lock()
		repeated, full := s.openings[key], len(s.openings) >= maxConnections
		if !full {
			s.openings[key] = true
		}
		s.mu.Unlock()
		if !repeated && full {
			s.send(o.From.Addr(), o.Reset())
		} else if !repeated {
			go s.connect(ctx, o, func() {
				s.mu.Lock()
				defer s.mu.Unlock()
				delete(s.openings, key)
			})
		}
	}
}

// connect lets the container's handshake finish only once the server has accepted. So a connection that
// is refused, by the rules or by the server, fails in connect(2) as it would without a gateway.
func (s *server) connect(ctx context.Context, o packet.Opening, done func()) {
	if isNameServer(o.To) {
		defer done()
		if client := s.finishHandshake(o); client != nil {
			s.answerStream(ctx, client)
		}
		return
	}
	server, d := dial(ctx, s.route(ctx, o.To, "tcp"))
	if server == nil {
		s.send(o.From.Addr(), o.Reset())
		done()
	} else if client := s.finishHandshake(o); client == nil {
		abort(server)
		done()
	} else {
		s.join(client, server, d, done)
	}
}

// finishHandshake sends a SYN to the gateway's own listener, and returns the connection that results.
func (s *server) finishHandshake(o packet.Opening) *net.TCPConn {
	accepted := make(chan *net.TCPConn, 1)
	s.mu.Lock()
	s.dialed[o.Flow] = accepted
	s.mu.Unlock()
	// The listener drops a SYN while its queue is full.
	for range handshakeTimeout / time.Second {
		s.send(o.To.Addr(), o.Again())
		select {
		case client := <-accepted:
			return client
		case <-time.After(time.Second):
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.dialed[o.Flow] == accepted {
		delete(s.dialed, o.Flow)
	}
	if len(accepted) > 0 {
		return <-accepted
	}
	return nil
}

// handOver gives an accepted connection to whoever waits for it.
func (s *server) handOver(conn net.Conn) {
	client := conn.(*net.TCPConn)
	f := packet.Flow{From: conn.RemoteAddr().(*net.TCPAddr).AddrPort(), To: conn.LocalAddr().(*net.TCPAddr).AddrPort()}
	s.mu.Lock()
	defer s.mu.Unlock()
	if accepted := s.dialed[f]; accepted != nil {
		delete(s.dialed, f)
		accepted <- client
	} else {
		abort(client)
	}
}

// dial connects to the first of the destinations that accepts, and returns nil if none does.
func dial(ctx context.Context, destinations []allow.Destination) (*net.TCPConn, allow.Destination) {
	type result struct {
		conn *net.TCPConn
		to   allow.Destination
	}
	ctx, cancel := context.WithTimeout(ctx, dialTimeout)
	defer cancel()
	attempt := func(d allow.Destination) result {
		conn, _ := new(net.Dialer).DialTCP(ctx, "tcp", netip.AddrPort{}, netip.AddrPortFrom(d.Address, d.Port))
		return result{conn, d}
	}
	if len(destinations) == 1 {
		return attempt(destinations[0]).conn, destinations[0]
	}
	results, over := make(chan result), make(chan struct{})
	defer close(over)
	for running := 0; running > 0 || len(destinations) > 0; {
		var next <-chan time.Time
		if len(destinations) > 0 {
			go func(d allow.Destination) {
				r := attempt(d)
				select {
				case results <- r:
				case <-over:
					abort(r.conn)
				}
			}(destinations[0])
			destinations, running, next = destinations[1:], running+1, time.After(nextAddressAfter)
		}
		select {
		case r := <-results:
			if running--; r.conn != nil {
				return r.conn, r.to
			}
		case <-next:
		}
	}
	return nil, allow.Destination{}
}

// relayToProxy connects a client on the container's loopback to the same address on the host's.
func (s *server) relayToProxy(ctx context.Context, client *net.TCPConn) {
	to := client.LocalAddr().(*net.TCPAddr).AddrPort()
	allowed, needed := check(s.currentRules(), allow.HostName, []netip.Addr{to.Addr()}, to.Port())
	s.log.add(gateway.Connection{
		Host: allow.HostName, Port: to.Port(), Protocol: "tcp", Allowed: len(allowed) > 0, Flag: flag(needed)}, 1)
	if server, d := dial(ctx, allowed); server != nil {
		s.join(client, server, d, func() {})
	} else {
		abort(client)
	}
}

// join starts to copy between two connections, and calls done when both directions have ended.
func (s *server) join(client, server *net.TCPConn, d allow.Destination, done func()) {
	p := &passage{d, func() { abort(client); abort(server) }}
	if !s.admit(p) {
		p.end()
		done()
		return
	}
	_ = client.SetKeepAlive(false) // nothing lies between it and the gateway
	var ended atomic.Int32
	direction := func(to, from *net.TCPConn) {
		if err := splice.Copy(to, from); err != nil || to.CloseWrite() != nil {
			p.end()
		}
		if ended.Add(1) == 2 {
			client.Close()
			server.Close()
			s.release(p)
			done()
		}
	}
	// New goroutines have small stacks, which matters with thousands of idle connections.
	go direction(server, client)
	go direction(client, server)
}

// abort closes a connection with a reset, so that its peer does not take it for complete.
func abort(conn *net.TCPConn) {
	if conn != nil {
		_ = conn.SetLinger(0) // it may be closed already
		conn.Close()
	}
}
