package network

import (
	"container/list"
	"errors"
	"net"
	"net/netip"
	"sync"
	"time"
)

const (
	flowIdleTime = 90 * time.Second
	maxDatagram  = 64 << 10
)

// flow is the socket that stands for one UDP client inside the namespace.
type flow struct {
	client netip.AddrPort
	server net.Conn
}

// flowTable holds at most maxFlows flows, with the most recently used one first.
type flowTable struct {
	mu       sync.Mutex
	order    list.List
	byClient map[netip.AddrPort]*list.Element
}

// use returns a client's flow, if it has one, and marks it as used.
func (t *flowTable) use(client netip.AddrPort) *flow {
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
	socket, flows := l.udp.(*net.UDPConn), &flowTable{byClient: map[netip.AddrPort]*list.Element{}}
	for buf := make([]byte, maxDatagram); ; {
		n, client, err := socket.ReadFromUDPAddrPort(buf)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil {
			continue
		}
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
		_, _ = f.server.Write(buf[:n]) // datagrams may be lost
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
		_, _ = socket.WriteToUDPAddrPort(reply[:n], f.client) // datagrams may be lost
	}
}
