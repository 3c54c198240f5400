package relay

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"sdme/sdme-gateway/internal/link"
	"sdme/sdme-gateway/internal/packet"
)

const (
	flowIdleTime = 2 * time.Minute
	// maxQueued is how many bytes may wait for one flow's destination to be looked up.
	maxQueued = 16 << 10
)

// flow is the traffic between one UDP socket in the container and one destination. The server's lock
// protects its fields.
type flow struct {
	// server is nil until the destination is known. Meanwhile, datagrams wait in queue.
	server *net.UDPConn
	queue  [][]byte
	queued int
	used   time.Time
}

// buffers are shared by the flows, which need one only while they read.
var buffers = sync.Pool{New: func() any { return new([link.MTU]byte) }}

func (s *server) readDatagrams(ctx context.Context, socket *os.File) error {
	conn, err := net.FilePacketConn(socket)
	if err != nil {
		return err
	}
	queries := make(chan struct{}, maxLookups)
	for buf, control := make([]byte, link.MTU), make([]byte, 128); ; {
		n, controlLength, _, from, err := conn.(*net.UDPConn).ReadMsgUDPAddrPort(buf, control)
		if err != nil {
			return err
		}
		f := packet.Flow{From: from, To: originalDestination(control[:controlLength])}
		switch {
		case !f.To.IsValid() || !isUnicastFromContainer(f):
		case !isNameServer(f.To):
			s.forward(ctx, f, buf[:n])
		case len(queries) < maxLookups && n <= 1024:
			queries <- struct{}{}
			go func(query []byte) {
				defer func() { <-queries }()
				if reply := s.answer(ctx, query, false); reply != nil {
					s.send(f.From.Addr(), f.Reply(reply))
				}
			}(slices.Clone(buf[:n]))
		}
	}
}

func originalDestination(control []byte) netip.AddrPort {
	messages, _ := unix.ParseSocketControlMessage(control) // without one, the result is not valid
	for _, m := range messages {
		switch to, _ := unix.ParseOrigDstAddr(&m); to := to.(type) {
		case *unix.SockaddrInet4:
			return netip.AddrPortFrom(netip.AddrFrom4(to.Addr), uint16(to.Port))
		case *unix.SockaddrInet6:
			return netip.AddrPortFrom(netip.AddrFrom16(to.Addr), uint16(to.Port))
		}
	}
	return netip.AddrPort{}
}

func (s *server) forward(ctx context.Context, key packet.Flow, datagram []byte) {
	s.mu.Lock()
	f := s.flows[key]
	if f == nil && (len(s.flows) < maxFlows || s.dropOldestFlow()) {
		f = &flow{}
		s.flows[key] = f
		go s.serveFlow(ctx, key, f)
	}
	var server *net.UDPConn
	if f != nil {
		if f.used, server = time.Now(), f.server; server == nil && f.queued < maxQueued {
			f.queue, f.queued = append(f.queue, slices.Clone(datagram)), f.queued+len(datagram)+64
		}
	}
	s.mu.Unlock()
	if server != nil {
		_, _ = server.Write(datagram) // datagrams may be lost
	}
}

// dropOldestFlow makes room for a flow, unless all of them still wait for their destination.
func (s *server) dropOldestFlow() bool {
	var oldest *flow
	var oldestKey packet.Flow
	for key, f := range s.flows {
		if f.server != nil && (oldest == nil || f.used.Before(oldest.used)) {
			oldest, oldestKey = f, key
		}
	}
	if oldest != nil {
		delete(s.flows, oldestKey)
		oldest.server.Close()
	}
	return oldest != nil
}

func (s *server) serveFlow(ctx context.Context, key packet.Flow, f *flow) {
	refused := true
	for _, d := range s.route(ctx, key.To, "udp") {
		server, err := net.DialUDP("udp", nil, net.UDPAddrFromAddrPort(netip.AddrPortFrom(d.Address, d.Port)))
		if err != nil {
			continue
		}
		if p := (&passage{d, func() { server.Close() }}); s.admit(p) {
			refused = errors.Is(s.relayReplies(key, f, server), unix.ECONNREFUSED)
			s.release(p)
		}
		server.Close()
		break
	}
	s.mu.Lock()
	if s.flows[key] == f {
		delete(s.flows, key)
	}
	s.mu.Unlock()
	if refused {
		s.send(key.From.Addr(), key.Unreachable())
	}
}

// relayReplies sends what has been queued, and then passes on the replies until the flow is idle.
func (s *server) relayReplies(key packet.Flow, f *flow, server *net.UDPConn) error {
	raw, err := server.SyscallConn()
	if err != nil {
		return err
	}
	s.mu.Lock()
	for _, datagram := range f.queue {
		_, _ = server.Write(datagram) // datagrams may be lost
	}
	f.server, f.queue = server, nil
	s.mu.Unlock()
	var failed error
	relayOne := func(fd uintptr) (done bool) {
		buf := buffers.Get().(*[link.MTU]byte)
		defer buffers.Put(buf)
		var n int
		if n, failed = unix.Read(int(fd), buf[:]); failed == nil {
			s.send(key.From.Addr(), key.Reply(buf[:n]))
		}
		return failed != unix.EAGAIN
	}
	for replied := false; failed == nil || failed == unix.EAGAIN; replied = err == nil {
		s.mu.Lock()
		if replied {
			f.used = time.Now()
		}
		deadline := f.used.Add(flowIdleTime)
		s.mu.Unlock()
		if time.Now().After(deadline) || server.SetReadDeadline(deadline) != nil {
			return nil
		}
		if err = raw.Read(relayOne); err != nil && !errors.Is(err, os.ErrDeadlineExceeded) {
			return err
		}
	}
	return failed
}
