// Package relay passes on the traffic that the rules allow, and refuses the rest. Every table in it has a
// bound, because the container chooses what goes into it.
package relay

import (
	"context"
	"encoding/json"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"sdme/lib/allow"
	"sdme/lib/gateway"
	"sdme/sdme-gateway/internal/link"
	"sdme/sdme-gateway/internal/names"
	"sdme/sdme-gateway/internal/packet"
)

const (
	maxConnections = 16384
	maxFlows       = 2048
	maxLookups     = 256
)

type server struct {
	sockets  *link.Sockets
	resolver *names.Resolver
	standIns names.StandIns
	log      *logbook
	lookups  chan struct{}

	mu    sync.Mutex
	rules allow.List
	// open has the connections and flows that are being relayed, so that new rules can end them.
	open map[*passage]bool
	// openings has the TCP connections, by their SYN. dialed has those that wait for the container's side.
	openings map[openingKey]bool
	dialed   map[packet.Flow]chan *net.TCPConn
	flows    map[packet.Flow]*flow
}

// passage is a connection or flow that the rules have allowed.
type passage struct {
	allow.Destination
	end func()
}

// Serve runs until ctx ends.
func Serve(ctx context.Context, sockets *link.Sockets, rules allow.List, resolver *names.Resolver) error {
	s := &server{
		sockets: sockets, resolver: resolver, rules: rules, log: openLog(sockets.Log),
		lookups: make(chan struct{}, maxLookups), open: map[*passage]bool{}, openings: map[openingKey]bool{},
		dialed: map[packet.Flow]chan *net.TCPConn{}, flows: map[packet.Flow]*flow{},
	}
	defer s.log.save()
	for _, c := range s.log.list() { // clients may still have the stand-ins of an earlier gateway
		if c.Allowed && allow.IsHostName(c.Host) {
			s.standIns.Address(c.Host)
		}
	}
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	go func() { fail(s.readSYNs(ctx)) }()
	go func() { fail(accept(sockets.Control, s.control)) }()
	for i := range sockets.TCP {
		go func() { fail(accept(sockets.TCP[i], s.handOver)) }()
		go func() { fail(s.readDatagrams(ctx, sockets.UDP[i])) }()
	}
	for _, proxy := range sockets.Proxies {
		go func() { fail(accept(proxy, func(conn net.Conn) { s.relayToProxy(ctx, conn.(*net.TCPConn)) })) }()
	}
	<-ctx.Done()
	if err := context.Cause(ctx); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}

// accept calls handle for each connection, one after another.
func accept(socket *os.File, handle func(net.Conn)) error {
	listener, err := net.FileListener(socket)
	if err != nil {
		return err
	}
	for {
		if conn, err := listener.Accept(); err == nil {
			handle(conn)
		} else {
			time.Sleep(50 * time.Millisecond) // out of descriptors, until some close
		}
	}
}

func (s *server) control(conn net.Conn) {
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(5 * time.Second)) // this fails only on a closed connection
	var request gateway.Request
	if json.NewDecoder(conn).Decode(&request) != nil {
		return
	}
	if rules, err := allow.ParseList(request.Allow); err != nil {
		return
	} else if len(rules) > 0 {
		s.setRules(rules)
	}
	_ = json.NewEncoder(conn).Encode(s.log.list()) // a client that has gone needs no answer
}

func (s *server) setRules(rules allow.List) {
	var ended []*passage
	s.mu.Lock()
	s.rules = rules
	for p := range s.open {
		if !rules.Allows(p.Destination) {
			ended = append(ended, p)
		}
	}
	s.mu.Unlock()
	for _, p := range ended {
		p.end()
	}
}

func (s *server) currentRules() allow.List {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.rules
}

// admit records a passage. It fails if the rules have changed since its destination was checked, or if
// there are too many.
func (s *server) admit(p *passage) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if !s.rules.Allows(p.Destination) || len(s.open) >= maxConnections+maxFlows {
		return false
	}
	s.open[p] = true
	return true
}

func (s *server) release(p *passage) {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.open, p)
}

// send writes an IP packet into the gateway's namespace. Like any packet, it may be lost.
func (s *server) send(to netip.Addr, data []byte) {
	socket, address := s.sockets.Raw[len(s.sockets.Raw)-1], unix.Sockaddr(&unix.SockaddrInet6{Addr: to.As16()})
	if to.Is4() {
		socket, address = s.sockets.Raw[0], &unix.SockaddrInet4{Addr: to.As4()}
	}
	_ = unix.Sendto(int(socket.Fd()), data, unix.MSG_DONTWAIT, address)
}

// isUnicastFromContainer reports whether a flow can be answered.
func isUnicastFromContainer(f packet.Flow) bool {
	from, to := f.From.Addr(), f.To.Addr()
	return (from == link.IPv4.Container || from == link.IPv6.Container) && !to.IsMulticast() &&
		to != netip.AddrFrom4([4]byte{255, 255, 255, 255})
}

func isNameServer(to netip.AddrPort) bool {
	return to.Port() == 53 && (to.Addr() == link.IPv4.Gateway || to.Addr() == link.IPv6.Gateway)
}
