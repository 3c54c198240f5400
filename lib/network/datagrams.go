package network

import (
	"container/list"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const (
	flowIdleTime = 90 * time.Second
	maxDatagram  = 64 << 10
)

// flow is the socket that stands for one UDP client inside the namespace.
type flow struct {
	client caller
	server net.Conn
}

// caller is a client, with the address of the host that it sends to. That is kept as the control message
// which makes an answer come from there.
type caller struct {
	netip.AddrPort
	replyFrom string
}

// reportDestinations makes a socket tell the address that each datagram was sent to.
func reportDestinations(socket *net.UDPConn) {
	if raw, err := socket.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) { // only the option of the socket's own family is accepted
			if unix.SetsockoptInt(int(fd), unix.IPPROTO_IPV6, unix.IPV6_RECVPKTINFO, 1) != nil {
				_ = unix.SetsockoptInt(int(fd), unix.IPPROTO_IP, unix.IP_PKTINFO, 1)
			}
		})
	}
}

// replyFrom turns the control message of a datagram into that for its answer.
func replyFrom(control []byte) string {
	messages, _ := unix.ParseSocketControlMessage(control) // without one, routing picks the address
	for _, m := range messages {
		if m.Header.Level == unix.IPPROTO_IP && len(m.Data) >= unix.SizeofInet4Pktinfo {
			return string(unix.PktInfo4(&unix.Inet4Pktinfo{Spec_dst: [4]byte(m.Data[4:])}))
		} else if m.Header.Level == unix.IPPROTO_IPV6 && len(m.Data) >= unix.SizeofInet6Pktinfo {
			return string(unix.PktInfo6(&unix.Inet6Pktinfo{Addr: [16]byte(m.Data)}))
		}
	}
	return ""
}

// flowTable holds at most maxFlows flows, with the most recently used one first.
type flowTable struct {
	mu       sync.Mutex
	order    list.List
	byClient map[caller]*list.Element
}

// use returns a client's flow, if it has one, and marks it as used.
func (t *flowTable) use(client caller) *flow {
	t.mu.Lock()
	defer t.mu.Unlock()
	element := t.byClient[client]
	if element == nil {
		return nil
	}
	t.order.MoveToFront(element)
	f := element.Value.(*flow)
	_ = f.server.SetReadDeadline(time.Now().Add(flowIdleTime)) // a closed flow is about to be removed
	return f
}

func (t *flowTable) add(f *flow) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.order.Len() == maxFlows {
		oldest := t.order.Remove(t.order.Back()).(*flow)
		delete(t.byClient, oldest.client)
		oldest.server.Close()
	}
	t.byClient[f.client] = t.order.PushFront(f)
}

func (t *flowTable) remove(f *flow) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if element := t.byClient[f.client]; element != nil && element.Value == f {
		t.order.Remove(element)
		delete(t.byClient, f.client)
	}
	f.server.Close()
}

func (l *Listener) forwardDatagrams(target Target) {
	socket, flows := l.udp.(*net.UDPConn), &flowTable{byClient: map[caller]*list.Element{}}
	for buf, control := make([]byte, maxDatagram), make([]byte, 128); ; {
		n, controlSize, _, from, err := socket.ReadMsgUDPAddrPort(buf, control)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
		client := caller{from, replyFrom(control[:controlSize])}
		f := flows.use(client)
		if f == nil {
			server, err := l.dial(target)
			if err != nil {
				continue
			}
			f = &flow{client, server}
			flows.add(f)
			flows.use(client)
			go relayReplies(socket, flows, f)
		}
		if _, err := f.server.Write(buf[:n]); err != nil { // the container may have a new network by now
			flows.remove(f)
		}
	}
}

func relayReplies(socket *net.UDPConn, flows *flowTable, f *flow) {
	defer flows.remove(f)
	for reply := make([]byte, maxDatagram); ; {
		n, err := f.server.Read(reply)
		if err != nil {
			return
		}
		flows.use(f.client)
		if _, _, err := socket.WriteMsgUDPAddrPort(reply[:n], []byte(f.client.replyFrom),
			f.client.AddrPort); err != nil {
			// no answer can come from a broadcast address
			_, _ = socket.WriteToUDPAddrPort(reply[:n], f.client.AddrPort)
		}
	}
}
